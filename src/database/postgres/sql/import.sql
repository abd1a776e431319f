-- Makes a shell, and the types that it needs, from what sql/attached/describe.sql has found on a worker.
--
-- All of it runs with the caller's rights. What a worker says enters a statement only as a quoted name or literal,
-- which is why no default, check or function comes along.

CREATE OR REPLACE FUNCTION shoal.quoted(name jsonb) RETURNS text LANGUAGE sql IMMUTABLE STRICT
SET search_path = pg_catalog, pg_temp AS $$
  SELECT quote_ident(name ->> 0) || '.' || quote_ident(name ->> 1)
$$;

CREATE OR REPLACE FUNCTION shoal.type_in(slot jsonb) RETURNS text LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT format_type((shoal.quoted(slot -> 'type') || CASE WHEN (slot -> 'is_array')::boolean THEN '[]' ELSE '' END)::regtype,
    (slot -> 'modifier')::integer)
$$;

CREATE OR REPLACE FUNCTION shoal.collated_type_in(slot jsonb) RETURNS text LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT concat(shoal.type_in(slot), ' COLLATE ' || shoal.quoted(slot -> 'collation')::regcollation)
$$;

CREATE OR REPLACE FUNCTION shoal.import_schema(schema name) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.check_attachable(schema);
  -- IF NOT EXISTS would ask for the privilege to create one in any case.
  IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = schema) THEN
    EXECUTE format('CREATE SCHEMA %I', schema);
  END IF;
END $$;

-- A type that the catalog has is left as it is, except that an enum gets the labels that it lacks.
CREATE OR REPLACE FUNCTION shoal.import_type(type jsonb) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  name text := format('%I.%I', type ->> 'schema', type ->> 'name');
  labels text[] := ARRAY(SELECT jsonb_array_elements_text(nullif(type -> 'labels', 'null')));
  base jsonb := type #> '{slots, 0}';
BEGIN
  IF type ->> 'kind' = 'other' THEN
    PERFORM shoal.refuse(format('type %s cannot be imported', name),
      'Shoal imports enums, domains, composites, plain ranges and the types of extensions.');
  ELSIF to_regtype(name) IS NOT NULL THEN
    FOR at IN REVERSE cardinality(labels)..1 LOOP
      CONTINUE WHEN (SELECT typtype <> 'e' FROM pg_type WHERE oid = name::regtype)
        OR EXISTS (SELECT FROM pg_enum WHERE enumtypid = name::regtype AND enumlabel = labels[at]);
      EXECUTE format('ALTER TYPE %s ADD VALUE %L %s', name, labels[at], 'BEFORE ' || quote_literal(labels[at + 1]));
    END LOOP;
    RETURN;
  END IF;
  PERFORM shoal.import_schema(type ->> 'schema') WHERE type ->> 'schema' <> 'pg_catalog';
  PERFORM shoal.import_schema(type #>> '{multirange, 0}') WHERE type ->> 'kind' = 'range';
  EXECUTE CASE type ->> 'kind'
    WHEN 'extension' THEN format('CREATE EXTENSION %I SCHEMA %I CASCADE', type ->> 'extension', type ->> 'schema')
    WHEN 'enum' THEN format('CREATE TYPE %s AS ENUM (%s)', name,
      (SELECT string_agg(quote_literal(label), ', ') FROM unnest(labels) label))
    WHEN 'domain' THEN format('CREATE DOMAIN %s AS %s %s', name, shoal.collated_type_in(base),
      CASE WHEN (base -> 'not_null')::boolean THEN 'NOT NULL' END)
    WHEN 'range' THEN format('CREATE TYPE %s AS RANGE (subtype = %s, multirange_type_name = %s%s)', name,
      shoal.type_in(base), shoal.quoted(type -> 'multirange'), ', collation = ' || shoal.quoted(base -> 'collation'))
    ELSE format('CREATE TYPE %s AS (%s)', name, (
      SELECT string_agg(format('%I %s', slot ->> 'name', shoal.collated_type_in(slot)), ', ')
      FROM jsonb_array_elements(nullif(type -> 'slots', 'null')) slot)) END;
  IF type ->> 'kind' = 'domain' AND (type -> 'has_checks')::boolean THEN
    RAISE NOTICE 'domain % is imported without its checks', name
      USING HINT = 'They matter only to casts in queries. To have them, create the domain before attaching.';
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.import_collation(wanted jsonb) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE name text := format('%I.%I', wanted ->> 'schema', wanted ->> 'name');
BEGIN
  IF to_regcollation(name) IS NULL THEN
    PERFORM shoal.import_schema(wanted ->> 'schema');
    EXECUTE format('CREATE COLLATION %s (%s)', name,
      (SELECT string_agg(format('%I = %L', key, value), ', ') FROM jsonb_each_text(wanted -> 'options')));
  END IF;
END $$;

-- Touches only the columns that differ, since views may depend on the others.
CREATE OR REPLACE FUNCTION shoal.import_columns(shell regclass, columns jsonb) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE changes text[] := ARRAY(
  SELECT change FROM (
    SELECT attname::text AS name, attnotnull,
      concat(format_type(atttypid, atttypmod), ' COLLATE ' || nullif(attcollation, 0)::regcollation) AS type
    FROM pg_attribute WHERE attrelid = shell AND attnum > 0 AND NOT attisdropped
  ) had FULL JOIN (
    SELECT slot ->> 'name' AS name, shoal.collated_type_in(slot) AS type, (slot -> 'not_null')::boolean AS not_null, at
    FROM jsonb_array_elements(columns) WITH ORDINALITY s(slot, at)
  ) wanted USING (name), unnest(ARRAY[
    CASE WHEN wanted.type IS NULL THEN format('DROP COLUMN %I', name)
      WHEN had.type IS NULL THEN format('ADD COLUMN %I %s %s', name, wanted.type, CASE WHEN not_null THEN 'NOT NULL' END)
      WHEN had.type <> wanted.type THEN format('ALTER COLUMN %I TYPE %s USING NULL', name, wanted.type) END,
    CASE WHEN attnotnull <> not_null
      THEN format('ALTER COLUMN %I %s NOT NULL', name, CASE WHEN not_null THEN 'SET' ELSE 'DROP' END) END]) change
  WHERE change IS NOT NULL ORDER BY at);
BEGIN
  IF changes <> '{}' THEN
    EXECUTE format('ALTER TABLE %s %s', shell, array_to_string(changes, ', '));
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.set_importing(is_on boolean) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.check_may_attach();
  DELETE FROM shoal.guarding WHERE xact = pg_current_xact_id();
  INSERT INTO shoal.guarding SELECT WHERE is_on;
END $$;

-- `key` is the primary key only if it holds across the shards. The indexes tell the planner where look-ups are cheap.
CREATE OR REPLACE FUNCTION shoal.import_definition(schema name, name name, blueprint jsonb, key jsonb, indexed jsonb)
RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  shell regclass;
  primary_key text := (SELECT 'PRIMARY KEY (' || string_agg(quote_ident(k), ', ') || ')' FROM jsonb_array_elements_text(key) k);
  step text;
BEGIN
  PERFORM shoal.set_importing(true);
  PERFORM shoal.import_schema(schema);
  shell := to_regclass(format('%I.%I', schema, name));
  IF shell IS NULL THEN
    EXECUTE format('CREATE TABLE %I.%I ()', schema, name);
    shell := format('%I.%I', schema, name);
  ELSE
    PERFORM shoal.release_attachment(shell);
  END IF;
  PERFORM shoal.import_collation(it) FROM jsonb_array_elements(blueprint -> 'collations') it;
  PERFORM shoal.import_type(it) FROM jsonb_array_elements(blueprint -> 'types') it;
  FOREACH step IN ARRAY ARRAY(
    SELECT format('DROP INDEX %s', indexrelid::regclass) FROM pg_index WHERE indrelid = shell AND NOT indisprimary
    UNION ALL SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', shell, conname) FROM pg_constraint
    WHERE conrelid = shell AND contype = 'p' AND pg_get_constraintdef(oid) IS DISTINCT FROM primary_key)
  LOOP
    EXECUTE step;
  END LOOP;
  PERFORM shoal.import_columns(shell, blueprint -> 'columns');
  IF primary_key IS NOT NULL AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = shell) THEN
    EXECUTE format('ALTER TABLE %s ADD %s', shell, primary_key);
  END IF;
  FOR step IN SELECT it FROM jsonb_array_elements_text(indexed) it WHERE it IS DISTINCT FROM key ->> 0 LOOP
    EXECUTE format('CREATE INDEX ON %s (%I)', shell, step);
  END LOOP;
  PERFORM shoal.set_importing(false);
  RETURN shell::oid;
END $$;
