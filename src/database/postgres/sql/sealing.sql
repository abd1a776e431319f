-- Has the client's session read a text of Shoal's on a fixed search path. See the coordinator's session/sealing.rs.
--
-- The bodies of seal and unseal resolve their names now. A SET clause would undo what they set.

-- USING, NULLIF and their kind find an extension's = by its name, so a path for them needs its schema. That must not
-- be one in which an ordinary role can put another. The types are those that may be compared.
CREATE OR REPLACE FUNCTION shoal.equality_schemas(path name[], types oid[]) RETURNS text LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE schema pg_namespace; schemas text := ''; operands oid[] := ARRAY(SELECT shoal.parts_of(types));
BEGIN
  operands := operands || ARRAY(SELECT casttarget FROM pg_cast WHERE castsource = ANY (operands) AND castcontext = 'i');
  FOR schema IN SELECT * FROM pg_namespace n WHERE oid IN (SELECT oprnamespace FROM pg_operator o
    WHERE oprname = '=' AND oid >= 16384 AND ARRAY[oprleft, oprright] && operands
      AND (n.nspname = ANY (path) OR shoal.in_extension('pg_operator', o.oid)))
    ORDER BY array_position(path, nspname), oid
  LOOP
    IF EXISTS (SELECT FROM pg_roles r WHERE NOT rolsuper AND CASE WHEN rolname ~ '^pg_' THEN false ELSE
      pg_has_role(oid, schema.nspowner, 'MEMBER') OR has_schema_privilege(oid, schema.oid, 'CREATE')
      OR EXISTS (SELECT FROM pg_operator WHERE (oprnamespace, oprowner) = (schema.oid, r.oid))
      OR EXISTS (SELECT FROM pg_proc WHERE oid >= 16384 AND (pronamespace, proowner) = (schema.oid, r.oid)) END)
    THEN
      PERFORM shoal.refuse(format('a comparison beside hidden rows may need the operator = of schema %I, '
        'in which ordinary roles have or can make functions', schema.nspname),
        'Write the comparison with =, or move the extension to a schema that only superusers use.');
    END IF;
    schemas := schemas || format('%I, ', schema.nspname);
  END LOOP;
  RETURN schemas;
END $$;

CREATE OR REPLACE FUNCTION shoal.seal(compared oid[]) RETURNS void LANGUAGE sql
BEGIN ATOMIC
  SELECT set_config('shoal.own_path', current_setting('search_path'), true),
    set_config('shoal.own_strings', current_setting('standard_conforming_strings'), true);
  SELECT set_config('search_path', concat('pg_catalog, ',
      CASE WHEN compared <> '{}' THEN shoal.equality_schemas(current_schemas(false), compared) END, 'pg_temp'), true),
    set_config('standard_conforming_strings', 'on', true);
END;

-- It is called immutable so that the planner runs it.
CREATE OR REPLACE FUNCTION shoal.unseal() RETURNS text LANGUAGE sql IMMUTABLE
RETURN set_config('search_path', current_setting('shoal.own_path'), true)
  || set_config('standard_conforming_strings', current_setting('shoal.own_strings'), true);

-- Makes pg_temp.shoal_lent(), which gives a query's rows with a role's rights, after a first column of its own. The
-- query is read now, so that the role needs no right on a schema. See lending.rs.
CREATE OR REPLACE FUNCTION shoal.lend(role name, query text, columns text, compared oid[], path name[])
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  creation text := format('CREATE FUNCTION pg_temp.shoal_lent() RETURNS TABLE (is_row boolean %s) SECURITY DEFINER
    BEGIN ATOMIC SELECT true, * FROM (%s) lent; END; ALTER FUNCTION pg_temp.shoal_lent OWNER TO %I', columns, query, role);
  input regclass;
BEGIN
  FOR input IN SELECT oid FROM pg_class WHERE oid IN (SELECT objid FROM pg_depend
    WHERE (refclassid, refobjid, classid) = ('pg_namespace'::regclass, pg_my_temp_schema(), 'pg_class'::regclass))
  LOOP
    EXECUTE format('GRANT SELECT ON %s TO %I', input, role);
  END LOOP;
  PERFORM set_config('search_path', concat('pg_catalog, ', CASE
    WHEN compared IS NULL THEN (SELECT string_agg(quote_ident(name) || ', ', '') FROM unnest(path) name)
    WHEN compared <> '{}' THEN shoal.equality_schemas(path, compared) END, 'pg_temp'), true);
  EXECUTE creation;
  -- For shoal.acting_role.
  PERFORM pg_catalog.set_config('role', role::pg_catalog.text, true);
END $$;
REVOKE ALL ON FUNCTION shoal.lend(name, text, text, oid[], name[]) FROM PUBLIC;

-- The schemas in which the role cannot look up a name, as SQL spells them.
CREATE OR REPLACE FUNCTION shoal.closed_schemas() RETURNS jsonb LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$ BEGIN
  RETURN to_jsonb(ARRAY(SELECT quote_ident(nspname) FROM pg_namespace
    WHERE NOT starts_with(nspname, 'pg_') AND NOT has_schema_privilege(oid, 'USAGE')));
END $$;

-- Prepares "shoal signed" from a text that the coordinator has signed. A view or a policy may name what is in such a
-- schema. The client runs the statement, with its own rights.
CREATE OR REPLACE FUNCTION shoal.prepare_signed(query text, types oid[], signature text, path text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE version integer := current_setting('server_version_num');
  preparation text := format('PREPARE "shoal signed" %s AS %s', '(' || (
    SELECT string_agg(CASE type WHEN 0 THEN 'unknown' ELSE format_type(type, -1) END, ', ') FROM unnest(types) type) || ')',
    query);
BEGIN
  IF signature IS DISTINCT FROM (SELECT encode(sha256(convert_to(query || id, 'UTF8')), 'hex') FROM shoal.database) THEN
    RAISE insufficient_privilege USING MESSAGE = 'only the coordinator may prepare a statement this way';
  -- Before these releases, a plan could keep the policies of the role that had prepared it.
  ELSIF version % 10000 < (CASE version / 10000 WHEN 14 THEN 14 WHEN 15 THEN 9 WHEN 16 THEN 5 WHEN 17 THEN 1 ELSE 0 END) THEN
    PERFORM shoal.refuse('a name in a schema that the role may not use needs a later minor release of PostgreSQL');
  ELSIF EXISTS (SELECT FROM pg_prepared_statements WHERE name = 'shoal signed') THEN
    DEALLOCATE "shoal signed";
  END IF;
  PERFORM set_config('search_path', path, true);
  EXECUTE preparation;
END $$;
