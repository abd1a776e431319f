-- Finds code of ordinary roles that could run where nobody has called it: with a superuser's rights, or while rows
-- that its owner may not read are at hand.

CREATE OR REPLACE FUNCTION shoal.calls_in(expression pg_catalog.pg_node_tree) RETURNS SETOF oid LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
  SELECT call[1]::oid FROM regexp_matches(expression::text, ':(?:op)?funcid (\d+)', 'g') call;
END;

-- The functions that a table's shards call by themselves.
CREATE OR REPLACE FUNCTION shoal.stored_calls(relation regclass) RETURNS SETOF oid LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN QUERY SELECT DISTINCT shoal.calls_in(expression) FROM (
    SELECT conbin FROM pg_constraint WHERE conrelid = relation
    UNION ALL SELECT indexprs FROM pg_index WHERE indrelid = relation
    UNION ALL SELECT indpred FROM pg_index WHERE indrelid = relation
    UNION ALL SELECT adbin FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
      WHERE adrelid = relation AND attgenerated <> '') stored(expression);
END $$;

-- The domains whose checks call more than the workers could, with each type whose input runs those.
CREATE OR REPLACE FUNCTION shoal.input_hooks() RETURNS TABLE (type oid, domain oid, function oid)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$ BEGIN
  RETURN QUERY WITH RECURSIVE hooked(holder, checked, called) AS (
    SELECT contypid, contypid, call FROM pg_constraint, shoal.calls_in(conbin) call
    WHERE contypid >= 16384 AND NOT shoal.is_portable(call)
    UNION
    SELECT next, checked, called FROM hooked, LATERAL (
      SELECT CASE classid WHEN 'pg_type'::regclass THEN objid ELSE (SELECT reltype FROM pg_class WHERE oid = objid) END
      FROM pg_depend WHERE (refclassid, refobjid) = ('pg_type'::regclass, holder)
        AND classid IN ('pg_type'::regclass, 'pg_class'::regclass) OFFSET 0) holders(next)
    WHERE next <> 0)
  TABLE hooked;
END $$;

-- The types whose values may run a user's code on their way to text and back.
CREATE OR REPLACE FUNCTION shoal.hooked_types() RETURNS oid[] LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN ARRAY(SELECT type FROM shoal.input_hooks() UNION
    SELECT type FROM pg_cast, unnest(ARRAY[castsource, casttarget]) type
    WHERE oid >= 16384 AND castfunc <> 0 AND 'text'::regtype IN (castsource, casttarget) AND type >= 16384
      AND NOT shoal.in_extension('pg_cast', oid));
END $$;

-- Ordinary roles' functions and operators with the name of one of PostgreSQL's. Normalized text spells those without a
-- schema, so they could take one's place.
CREATE OR REPLACE FUNCTION shoal.namesakes() RETURNS TABLE (name text, owner oid, schema oid) LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE superusers oid[] := ARRAY(SELECT oid FROM pg_roles WHERE rolsuper);
BEGIN
  RETURN QUERY SELECT oid::regprocedure::text, proowner, pronamespace FROM pg_proc p
    WHERE oid >= 16384 AND proowner <> ALL (superusers)
      AND EXISTS (SELECT FROM pg_proc WHERE proname = p.proname AND pronamespace = 11 OFFSET 0)
    UNION ALL SELECT oid::regoperator::text, oprowner, oprnamespace FROM pg_operator o
    WHERE oid >= 16384 AND oprowner <> ALL (superusers)
      AND EXISTS (SELECT FROM pg_operator WHERE oprname = o.oprname AND oprnamespace = 11 OFFSET 0);
END $$;

-- Fails if the client has such an object on its search path, which is given with the implicit schemas, or a type or a
-- collation that comes before PostgreSQL's. A table has a type of its own name.
CREATE OR REPLACE FUNCTION shoal.check_names(path name[]) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  schemas oid[] := ARRAY(SELECT to_regnamespace(quote_ident(name)) FROM unnest(path) name);
  earlier oid[] := schemas[:array_position(schemas, 'pg_catalog'::regnamespace::oid) - 1];
BEGIN
  PERFORM shoal.refuse(
    format('%s has the name of one of PostgreSQL''s own, and could change what a view or a policy shows', name),
    'Rename it, or give it to a superuser.')
  FROM (
    SELECT name, owner FROM shoal.namesakes() WHERE schema = ANY (schemas)
    UNION ALL SELECT own.* FROM pg_depend, LATERAL (
      SELECT typname, typowner FROM pg_type t
      WHERE t.oid = CASE classid WHEN 'pg_type'::regclass THEN objid
          WHEN 'pg_class'::regclass THEN (SELECT reltype FROM pg_class WHERE oid = objid) END
        AND EXISTS (SELECT FROM pg_type WHERE typname = t.typname AND typnamespace = 11 OFFSET 0)
      UNION ALL SELECT collname, collowner FROM pg_collation c WHERE (c.tableoid, c.oid) = (classid, objid)
        AND EXISTS (SELECT FROM pg_collation WHERE collname = c.collname AND collnamespace = 11 OFFSET 0)
      OFFSET 0) own
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = ANY (earlier) OFFSET 0
  ) objects(name, owner)
  WHERE pg_has_role(session_user, owner, 'MEMBER') AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user);
END $$;

-- Fails if reading a constant or a parameter of these types runs the client's code, in the middle of parsing.
CREATE OR REPLACE FUNCTION shoal.check_inputs(constants jsonb, parameters jsonb) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.refuse(format('the check of domain %s cannot run beside rows that may not be read', domain::regtype))
  FROM (SELECT oid FROM pg_type WHERE typname = ANY (ARRAY(SELECT jsonb_array_elements_text(constants)::name))
        UNION SELECT jsonb_array_elements_text(parameters)::oid) given(type)
    JOIN shoal.input_hooks() USING (type) JOIN pg_type d ON d.oid = domain JOIN pg_proc f ON f.oid = function
  WHERE type >= 16384
    AND (pg_has_role(session_user, d.typowner, 'MEMBER') OR pg_has_role(session_user, f.proowner, 'MEMBER'))
    AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user);
END $$;
