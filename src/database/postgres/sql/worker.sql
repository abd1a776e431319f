-- What a worker's database has: its shards' features, and copies of the user's types and functions.

-- The indexes and constraints that each shard has been given.
CREATE TABLE IF NOT EXISTS shoal.shard_features (
  position bigint GENERATED ALWAYS AS IDENTITY,
  shard name NOT NULL,
  apply text NOT NULL,
  undo text NOT NULL
);
CREATE INDEX IF NOT EXISTS shard_features_shard ON shoal.shard_features (shard);

CREATE TABLE IF NOT EXISTS shoal.copies (identity text PRIMARY KEY, definition text NOT NULL);

-- Which type of the catalog each copied type stands for. A name does not tell: it can pass to a new type while
-- shards still hold the old one, and back if that transaction is rolled back.
CREATE TABLE IF NOT EXISTS shoal.copied_types (origin bigint PRIMARY KEY, copy regtype NOT NULL,
  definition text NOT NULL);

CREATE OR REPLACE FUNCTION shoal.create_shard(shard name, relation name, columns text) RETURNS void
LANGUAGE plpgsql AS $$ BEGIN
  EXECUTE format('CREATE SCHEMA %I', shard);
  -- The janitor drops no schema without this mark, whatever its name.
  EXECUTE format('COMMENT ON SCHEMA %I IS %L', shard, 'A shard of Shoal');
  EXECUTE format('CREATE TABLE %I.%I (%s)', shard, relation, columns);
  EXECUTE format($create$CREATE TRIGGER shoal_report AFTER INSERT OR UPDATE OR DELETE ON %I.%I FOR EACH ROW
    WHEN (current_setting('shoal.capturing', true) = 'on' OR current_setting('shoal.logging', true) <> '')
    EXECUTE FUNCTION shoal.report_change()$create$, shard, relation);
  PERFORM shoal.mark_writes(format('%I.%I', shard, relation));
END $$;

-- Takes from a shard all features but these. Each is a pair of format strings, over the schema and the table.
-- What it waits for may be an open cursor of the same client, which no server can see.
CREATE OR REPLACE FUNCTION shoal.trim_shard(schema name, relation name, features jsonb) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '30s' AS $$
DECLARE feature record;
BEGIN
  FOR feature IN SELECT * FROM shoal.shard_features f WHERE f.shard = schema
    AND f.apply NOT IN (SELECT jsonb_array_elements(features) ->> 0) ORDER BY position DESC
  LOOP
    EXECUTE format(feature.undo, schema, relation);
    DELETE FROM shoal.shard_features WHERE shard = schema AND position = feature.position;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION shoal.alter_shard(schema name, relation name, command text) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '30s' AS $$ BEGIN
  EXECUTE format('ALTER TABLE %I.%I %s', schema, relation, command);
END $$;

-- Gives a shard exactly these features.
CREATE OR REPLACE FUNCTION shoal.shape_shard(schema name, relation name, features jsonb) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '30s' AS $$
DECLARE feature record;
BEGIN
  PERFORM shoal.trim_shard(schema, relation, features);
  FOR feature IN SELECT pair ->> 0 AS apply, pair ->> 1 AS undo FROM jsonb_array_elements(features) pair LOOP
    CONTINUE WHEN EXISTS (SELECT FROM shoal.shard_features f WHERE f.shard = schema AND f.apply = feature.apply);
    EXECUTE format(feature.apply, schema, relation);
    INSERT INTO shoal.shard_features (shard, apply, undo) VALUES (schema, feature.apply, feature.undo);
  END LOOP;
END $$;

-- SET CONSTRAINTS for the shards' constraints of these names, or for all.
CREATE OR REPLACE FUNCTION shoal.set_constraints(names name[], defers boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE listed text := CASE WHEN names = '{}' THEN 'ALL' ELSE (
  SELECT string_agg(format('%s.%I', connamespace::regnamespace, conname), ', ') FROM pg_constraint
  WHERE conname = ANY (names) AND condeferrable AND connamespace::regnamespace::text ~ '^shoal_\d') END;
BEGIN
  IF listed IS NOT NULL THEN
    EXECUTE format('SET CONSTRAINTS %s %s', listed, CASE WHEN defers THEN 'DEFERRED' ELSE 'IMMEDIATE' END);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.drop_shard(schema name) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '5s' AS $$
DECLARE tables oid[] := ARRAY(SELECT oid FROM pg_class WHERE relnamespace = to_regnamespace(quote_ident(schema)));
BEGIN
  EXECUTE format('DROP SCHEMA IF EXISTS %I CASCADE', schema);
  DELETE FROM shoal.marks WHERE relation = ANY (tables);
  DELETE FROM shoal.shard_features WHERE shard = schema;
  DELETE FROM shoal.change_log WHERE shard = schema;
END $$;

-- Analyzes the shard first if it has grown much since the last time.
CREATE OR REPLACE FUNCTION shoal.fresh_statistics(shard regclass) RETURNS jsonb LANGUAGE plpgsql AS $$ BEGIN
  IF (SELECT pg_relation_size(oid) / current_setting('block_size')::integer > relpages * 1.2
    OR (relpages > 0 AND NOT EXISTS (
        SELECT FROM pg_statistic WHERE starelid = shard)) FROM pg_class WHERE oid = shard) THEN
    EXECUTE format('ANALYZE (SKIP_LOCKED) %s', shard);
  END IF;
  RETURN shoal.statistics(shard);
END $$;

-- Adds the labels that an enum lacks, unless it has one that it should not.
CREATE OR REPLACE FUNCTION shoal.extend_enum(enum regtype, labels text[]) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE own text[] := ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = enum ORDER BY enumsortorder);
BEGIN
  IF own <> ARRAY(SELECT label FROM unnest(labels) label WHERE label = ANY (own))
    OR (SELECT typtype FROM pg_type WHERE oid = enum) <> 'e' THEN
    RETURN false;
  END IF;
  FOR at IN REVERSE cardinality(labels)..1 LOOP
    EXECUTE format('ALTER TYPE %s ADD VALUE IF NOT EXISTS %L %s', enum, labels[at], 'BEFORE '
      || quote_literal(labels[at + 1]));
  END LOOP;
  RETURN true;
END $$;

-- Frees a type's name. Dropping a type would take the columns of that type with it.
CREATE OR REPLACE FUNCTION shoal.set_type_aside(type regtype) RETURNS void LANGUAGE plpgsql STRICT AS $$
DECLARE aside name := 'shoal_replaced_' || type::oid;
BEGIN
  IF NOT EXISTS (SELECT FROM pg_class c WHERE relkind = 'r' AND oid >= 16384 AND type IN (SELECT shoal.types_of(c.oid)))
  THEN
    EXECUTE format('DROP TYPE %s CASCADE', type);
  ELSIF NOT EXISTS (SELECT FROM pg_type WHERE typname = aside) THEN
    EXECUTE format('ALTER TYPE %s RENAME TO %I', type, aside);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.copy_type(object jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  name text := object ->> 'identity';
  named regtype := to_regtype(name);
  known shoal.copied_types := (
    SELECT c FROM shoal.copied_types c JOIN pg_type t ON t.oid = c.copy WHERE origin = (object ->> 'origin')::bigint);
BEGIN
  IF named = known.copy AND known.definition = object ->> 'definition' THEN
    RETURN;
  -- What was there before Shoal came is not Shoal's to replace.
  ELSIF named IS NOT NULL AND NOT EXISTS (SELECT FROM shoal.copied_types WHERE copy = named) THEN
    RETURN;
  ELSIF known.definition = object ->> 'definition' OR (CASE WHEN known.copy = named AND object ? 'labels'
    THEN shoal.extend_enum(named, ARRAY(SELECT jsonb_array_elements_text(object -> 'labels'))) END)
  THEN
    IF named IS DISTINCT FROM known.copy THEN
      PERFORM shoal.set_type_aside(named);
      EXECUTE format('ALTER TYPE %s RENAME TO %I', known.copy, (parse_ident(name))[2]);
    END IF;
  ELSE
    PERFORM shoal.set_type_aside(known.copy);
    PERFORM shoal.set_type_aside(to_regtype(name));
    EXECUTE object ->> 'definition';
  END IF;
  INSERT INTO shoal.copied_types VALUES ((object ->> 'origin')::bigint, name::regtype, object ->> 'definition')
  ON CONFLICT (origin) DO UPDATE SET (copy, definition) = (excluded.copy, excluded.definition);
END $$;

CREATE OR REPLACE FUNCTION shoal.copy_object(object jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  name text := object ->> 'identity';
  recorded text := (SELECT definition FROM shoal.copies WHERE identity = name);
  existing oid;
BEGIN
  EXECUTE format('CREATE SCHEMA IF NOT EXISTS %s', object ->> 'schema');
  IF object ->> 'kind' = 'type' THEN
    PERFORM shoal.copy_type(object);
    RETURN;
  END IF;
  existing := CASE object ->> 'kind'
    WHEN 'function' THEN to_regprocedure(name)::oid
    WHEN 'collation' THEN to_regcollation(name)::oid END;
  IF existing IS NOT NULL AND coalesce(recorded = object ->> 'definition', true) THEN
    RETURN;
  ELSIF existing IS NULL THEN
    EXECUTE object ->> 'definition';
  ELSIF object ->> 'kind' = 'function' THEN
    BEGIN
      EXECUTE object ->> 'definition';
    EXCEPTION WHEN invalid_function_definition THEN
      EXECUTE format('DROP FUNCTION %s', name);
      EXECUTE object ->> 'definition';
    END;
  ELSE
    EXECUTE format('ALTER COLLATION %s RENAME TO %I', name, 'shoal_replaced_' || existing);
    EXECUTE object ->> 'definition';
  END IF;
  INSERT INTO shoal.copies VALUES (name, object ->> 'definition')
  ON CONFLICT (identity) DO UPDATE SET definition = excluded.definition;
END $$;

-- The bodies of functions have to choose among the same namesakes as in the catalog.
CREATE OR REPLACE FUNCTION shoal.renew_overloads(objects jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE stale text;
BEGIN
  -- An outdated aggregate would keep its functions from being dropped.
  FOR stale IN DELETE FROM shoal.copies WHERE starts_with(definition, 'CREATE OR REPLACE AGGREGATE')
    AND definition NOT IN (SELECT jsonb_array_elements(objects) ->> 'definition') RETURNING identity
  LOOP
    EXECUTE format('DROP ROUTINE IF EXISTS %s', stale);
  END LOOP;
  -- A connection keeps a body's choice until that function is defined anew.
  UPDATE shoal.copies SET definition = definition || ' outdated'
  WHERE starts_with(definition, 'CREATE OR REPLACE FUNCTION') AND EXISTS (
    SELECT FROM jsonb_to_recordset(objects) wanted(identity text) JOIN shoal.copies had
      ON split_part(wanted.identity, '(', 1) = split_part(had.identity, '(', 1)
    WHERE wanted.identity NOT IN (SELECT identity FROM shoal.copies));
  FOR stale IN SELECT identity FROM shoal.copies WHERE starts_with(definition, 'CREATE OR REPLACE FUNCTION')
    EXCEPT SELECT jsonb_array_elements(objects) ->> 'identity'
  LOOP
    BEGIN
      EXECUTE format('DROP FUNCTION IF EXISTS %s', stale);
      DELETE FROM shoal.copies WHERE identity = stale;
    -- A shard that is yet to be dropped has it in an index or a constraint.
    EXCEPTION WHEN dependent_objects_still_exist THEN NULL;
    END;
  END LOOP;
END $$;

-- Brings the user's types, functions, collations and extensions up to date, and tells which could not be.
CREATE OR REPLACE FUNCTION shoal.copy_objects(objects jsonb) RETURNS text LANGUAGE plpgsql
SET check_function_bodies = off SET lock_timeout = '10s' AS $$
DECLARE object jsonb; failures text[]; before integer;
BEGIN
  PERFORM pg_advisory_xact_lock(hashtextextended('shoal.copy_objects', 0));
  PERFORM shoal.renew_overloads(objects);
  -- An object may need a later one, or be dropped with one that is replaced.
  LOOP
    before := cardinality(failures);
    failures := '{}';
    FOR object IN SELECT jsonb_array_elements(objects) LOOP
      BEGIN
        PERFORM shoal.copy_object(object);
      EXCEPTION WHEN lock_not_available THEN RAISE;
      WHEN OTHERS THEN
        -- An outdated function must not go on answering.
        IF object ->> 'kind' = 'function' AND SQLSTATE = '2BP01' THEN RAISE; END IF;
        failures := failures || format('%s: %s', object ->> 'identity', SQLERRM);
      END;
    END LOOP;
    EXIT WHEN cardinality(failures) >= before;
  END LOOP;
  RETURN nullif(array_to_string(failures, '; '), '');
END $$;
