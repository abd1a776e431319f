-- Attaching: the functions that users call, and the catalog's record of an attached table.
--
-- The catalog cannot reach the workers, so a call only leaves a request, which the coordinator takes up when the
-- statement has run.

-- The right to execute shoal.attach_table stands for the right to do all of this.
CREATE OR REPLACE FUNCTION shoal.check_may_attach() RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF NOT has_function_privilege(shoal.acting_role(), 'shoal.attach_table'::regproc, 'EXECUTE') THEN
    RAISE insufficient_privilege USING MESSAGE = 'permission denied to attach tables',
      HINT = 'A superuser can GRANT EXECUTE ON FUNCTION shoal.attach_table.';
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.request(request jsonb) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.check_may_attach();
  IF NOT shoal.is_on('shoal.driving') THEN
    PERFORM shoal.refuse('the call has to stand in the statement that the client sends');
  END IF;
  PERFORM shoal.add_to_list('shoal.requests', request);
END $$;

-- Anyone can set that variable, so the privileges are checked here.
CREATE OR REPLACE FUNCTION shoal.take_requests() RETURNS jsonb LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE requests jsonb := shoal.take_list('shoal.requests');
BEGIN
  IF requests = '[]' THEN
    RETURN requests;
  END IF;
  PERFORM shoal.check_may_attach();
  IF requests @? '$[*].load' AND NOT pg_has_role('pg_read_server_files', 'USAGE') THEN
    RAISE insufficient_privilege USING MESSAGE =
      'must be superuser or have privileges of the pg_read_server_files role to load partitions from a file';
  END IF;
  RETURN requests;
END $$;

-- The schema, if there is one, and the name.
CREATE OR REPLACE FUNCTION shoal.split_name(given text) RETURNS text[] LANGUAGE plpgsql IMMUTABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE parts text[] := parse_ident(given)::name[];
BEGIN
  IF parts IS NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = 'a name must be given';
  ELSIF cardinality(parts) > 2 THEN
    RAISE syntax_error USING MESSAGE = format('improper qualified name (too many dotted names): %s', given);
  END IF;
  RETURN ARRAY[parts[cardinality(parts) - 1], parts[cardinality(parts)]];
END $$;

-- The schemas of a search path, also those that the catalog does not have yet.
CREATE OR REPLACE FUNCTION shoal.schemas_in(path text) RETURNS text[] LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT ARRAY(
    SELECT CASE name WHEN '$user' THEN current_user::text ELSE name END
    FROM regexp_matches(path, '"((?:[^"]|"")*)"|([^\s,]+)', 'g') item,
      coalesce(replace(item[1], '""', '"'), lower(item[2])) name WHERE name <> '' AND name !~ '^pg_')
$$;

-- All that a name may mean to the caller: a table of the catalog, or one in any of these schemas on the workers.
CREATE OR REPLACE FUNCTION shoal.meanings(given text) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE parts text[] := shoal.split_name(given);
BEGIN
  RETURN jsonb_build_object('name', parts[2], 'in_catalog', to_regclass(given)::oid::bigint, 'schemas',
    CASE WHEN parts[1] IS NULL THEN shoal.schemas_in(current_setting('search_path')) ELSE parts[1:1] END);
END $$;

CREATE OR REPLACE FUNCTION shoal.attach_table(table_name text, distribution_column text DEFAULT NULL,
  distribution_type text DEFAULT NULL, partitions jsonb DEFAULT NULL, colocate_with regclass DEFAULT NULL,
  workers text[] DEFAULT NULL, prefer text DEFAULT NULL, as_name text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.request(jsonb_build_object('table', jsonb_build_object('table', shoal.meanings(table_name),
    'as_name', CASE WHEN as_name IS NOT NULL THEN shoal.split_name(as_name) END,
    'arguments', jsonb_build_object('distribution_column', distribution_column, 'distribution_type', distribution_type,
      'partitions', partitions, 'colocate_with', colocate_with::oid::bigint, 'workers', workers, 'prefer', prefer))));
END $$;
REVOKE ALL ON FUNCTION shoal.attach_table FROM PUBLIC;

CREATE OR REPLACE FUNCTION shoal.attach_schema(schema_name text, distribution_column text DEFAULT NULL,
  reference_tables text[] DEFAULT '{}', except_tables text[] DEFAULT '{}', workers text[] DEFAULT NULL,
  prefer text DEFAULT NULL, as_name text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE source text[] := shoal.split_name(schema_name); target text[] := shoal.split_name(coalesce(as_name, schema_name));
BEGIN
  IF coalesce(source[1], target[1]) IS NOT NULL THEN
    RAISE syntax_error USING MESSAGE = 'the name of a schema cannot be qualified';
  END IF;
  PERFORM shoal.request(jsonb_build_object('schema', jsonb_build_object('schema', source[2], 'as_name', target[2],
    'reference_tables', coalesce(reference_tables, '{}'), 'except_tables', coalesce(except_tables, '{}'),
    'arguments', jsonb_build_object('distribution_column', distribution_column, 'workers', workers, 'prefer', prefer))));
END $$;

-- What LOAD PARTITIONS stands for.
CREATE OR REPLACE FUNCTION shoal.load_partitions(table_name text, location text) RETURNS void
LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.request(jsonb_build_object('load',
    jsonb_build_object('table', shoal.meanings(table_name), 'location', location)));
END $$;

CREATE OR REPLACE FUNCTION shoal.check_attached(table_name regclass) RETURNS void LANGUAGE plpgsql STRICT AS $$ BEGIN
  PERFORM shoal.request(jsonb_build_object('check', table_name::oid::bigint));
END $$;

-- What the coordinator needs to know in order to attach a table again, or to check it.
CREATE OR REPLACE FUNCTION shoal.attached_tables() RETURNS jsonb LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.check_may_attach();
  RETURN to_jsonb(ARRAY(
    SELECT jsonb_build_object('oid', c.oid::bigint, 'name', ARRAY[nspname, relname],
      'source', ARRAY[attachment ->> 'schema', shard_name], 'declaration', attachment -> 'declaration',
      'placements', ARRAY(SELECT jsonb_agg(node ORDER BY replica) FROM shoal.placements WHERE relation = t.relation
                          GROUP BY shard ORDER BY shard))
    FROM shoal.tables t JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = relnamespace
    WHERE attachment IS NOT NULL ORDER BY storage));
END $$;

-- As catalog::attachment has it. A routine counts only while no other has its name.
CREATE OR REPLACE FUNCTION shoal.attachment_of(relation regclass, attachment jsonb) RETURNS jsonb LANGUAGE plpgsql STABLE
STRICT SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE types oid[] := ARRAY(SELECT shoal.types_of(relation));
  members oid[] := ARRAY(
    SELECT objid FROM pg_depend WHERE deptype = 'e' AND refclassid = 'pg_extension'::regclass AND refobjid = ANY (ARRAY(
      SELECT refobjid FROM pg_depend WHERE classid = 'pg_type'::regclass AND objid = ANY (types) AND deptype = 'e')));
BEGIN
  RETURN attachment - 'declaration' || jsonb_build_object('objects', ARRAY(
    SELECT format_type(type, -1) FROM pg_type, unnest(ARRAY[oid, typarray]) type WHERE oid = ANY (types)
    UNION SELECT attcollation::regcollation::text FROM pg_attribute WHERE attrelid = relation AND attcollation >= 16384
    UNION SELECT shoal.spell(pronamespace, proname) FROM pg_proc p WHERE oid = ANY (members) AND NOT EXISTS (
      SELECT FROM pg_proc WHERE (proname, pronamespace) = (p.proname, p.pronamespace) AND oid <> ALL (members))
    UNION SELECT oprnamespace::regnamespace || '.' || oprname FROM pg_operator o WHERE oid = ANY (members)
      AND NOT EXISTS (SELECT FROM pg_operator WHERE (oprname, oprnamespace) = (o.oprname, o.oprnamespace)
                      AND NOT shoal.in_extension('pg_operator', oid))));
END $$;

-- Each value in the canonical text of a column's type, with its rank among them.
CREATE OR REPLACE FUNCTION shoal.rank_keys(shell regclass, key_column name, keys jsonb) RETURNS jsonb
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(jsonb_object_agg(keys ->> (number::integer - 1), jsonb_build_array(value, rank)), '{}')
  FROM shoal.ranked_keys(shell, key_column, ARRAY(SELECT jsonb_array_elements_text(keys)))
$$;

CREATE OR REPLACE FUNCTION shoal.place_attached(shell regclass, placements jsonb) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  DELETE FROM shoal.placements WHERE relation = shell;
  INSERT INTO shoal.placements (relation, shard, replica, node) SELECT shell, shard - 1, replica - 1, node
  FROM jsonb_array_elements(placements) WITH ORDINALITY s(nodes, shard),
    jsonb_array_elements_text(nodes) WITH ORDINALITY r(node, replica);
END $$;

-- Makes an empty table the guarded shell of an attached one.
CREATE OR REPLACE FUNCTION shoal.record_attachment(shell regclass, entry jsonb) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE obstacle text := shoal.obstacle(shell, 'reference', NULL, true);
BEGIN
  PERFORM shoal.check_may_attach();
  PERFORM shoal.check_owner(shell);
  PERFORM shoal.check_attachable(entry #>> '{attachment, schema}');
  IF obstacle IS NOT NULL THEN
    PERFORM shoal.refuse(format('table %s cannot be attached: %s', shell, obstacle));
  END IF;
  INSERT INTO shoal.tables (relation, storage, shard_name, method, key_column, scheme, attachment, apart, state, layout,
    labels, features)
  VALUES (shell, shoal.next_id(), entry ->> 'relation', entry ->> 'method', entry ->> 'key_column',
    nullif(entry -> 'scheme', 'null'), entry -> 'attachment', true, 'new', shoal.layout(shell), shoal.labels(shell),
    shoal.features(shell));
  PERFORM shoal.place_attached(shell, entry -> 'placements');
  PERFORM shoal.finish(shell);
END $$;

-- A worker may be its database's superuser, and would read these for anyone who may attach.
CREATE OR REPLACE FUNCTION shoal.check_attachable(schema text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF schema ~ '^(pg_|information_schema$|shoal$|shoal_\d+_\d+$)' IS NOT FALSE THEN
    PERFORM shoal.refuse(format('schema %I belongs to PostgreSQL or to Shoal, and cannot be used for attaching', schema));
  END IF;
END $$;

-- Undoes that, so that the shell can follow a new definition and keep its views and privileges.
CREATE OR REPLACE FUNCTION shoal.release_attachment(shell regclass) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE guard record;
BEGIN
  PERFORM shoal.check_may_attach();
  PERFORM shoal.check_owner(shell);
  EXECUTE format('LOCK TABLE %s', shell);
  DELETE FROM shoal.tables WHERE relation = shell AND attachment IS NOT NULL;
  IF NOT FOUND THEN
    RAISE duplicate_table USING MESSAGE = format('relation %s already exists in the catalog', shell);
  END IF;
  FOR guard IN SELECT * FROM shoal.guards() WHERE stxrelid = shell LOOP
    EXECUTE format('DROP STATISTICS %s.%I', guard.stxnamespace::regnamespace, guard.stxname);
  END LOOP;
  FOR guard IN SELECT * FROM pg_trigger WHERE tgrelid = shell LOOP
    EXECUTE format('DROP TRIGGER %I ON %s', guard.tgname, shell);
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION shoal.refuse_change(shell regclass) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.refuse(format('table %s is attached, and Shoal never changes an attached table', shell),
    'Make the change in the application''s databases.');
END $$;

-- Whatever would have the shards follow a shell first changes its entry.
CREATE OR REPLACE FUNCTION shoal.guard_attachment() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.refuse_change(OLD.relation);
  RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER guard_attachment BEFORE UPDATE ON shoal.tables FOR EACH ROW
WHEN (OLD.attachment IS NOT NULL AND (NEW.state <> 'ready' OR
  (NEW.storage, NEW.layout, NEW.features) IS DISTINCT FROM (OLD.storage, OLD.layout, OLD.features)))
EXECUTE FUNCTION shoal.guard_attachment();
ALTER TABLE shoal.tables ENABLE ALWAYS TRIGGER guard_attachment;
