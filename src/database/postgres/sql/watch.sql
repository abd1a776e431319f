-- Notes which values a statement adds to a column of a shard, or removes from it. The coordinator takes the notes
-- after each statement, and checks the constraints that span shards against them.
--
-- They are kept in numbered settings, which follow savepoints and leave nothing behind.

CREATE OR REPLACE FUNCTION shoal.note_count() RETURNS integer LANGUAGE sql AS $$
  SELECT coalesce(nullif(current_setting('shoal.notes', true), ''), '0')::integer
$$;

CREATE OR REPLACE FUNCTION shoal.note_keys() RETURNS trigger LANGUAGE plpgsql
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3
SET bytea_output = hex AS $$
DECLARE keys json;
BEGIN
  EXECUTE format('SELECT json_agg(key::text) FILTER (WHERE key IS NOT NULL)
      FROM (SELECT DISTINCT %I FROM noted %s) k(key)',
    TG_ARGV[0], CASE TG_OP WHEN 'UPDATE' THEN format('EXCEPT SELECT %I FROM other', TG_ARGV[0]) END) INTO keys;
  IF keys IS NOT NULL THEN
    PERFORM set_config('shoal.note_' || set_config('shoal.notes', (shoal.note_count() + 1)::text, true),
      json_build_object('schema', TG_TABLE_SCHEMA, 'column', TG_ARGV[0], 'change', TG_ARGV[1], 'keys', keys)::text,
      true);
  END IF;
  RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION shoal.take_notes() RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN
  FOR number IN 1..shoal.note_count() LOOP
    RETURN NEXT current_setting('shoal.note_' || number);
    PERFORM set_config('shoal.note_' || number, '', true);
  END LOOP;
  PERFORM set_config('shoal.notes', '', true);
END $$;

-- Starts or stops noting the values that are 'added' or 'removed'.
CREATE OR REPLACE FUNCTION shoal.watch_keys(schema name, relation name, key_column name, change text, starts boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE watch record; trigger name;
BEGIN
  FOR watch IN SELECT * FROM (VALUES
    ('added', 'INSERT', 'NEW TABLE noted'), ('added', 'UPDATE', 'NEW TABLE noted OLD TABLE other'),
    ('removed', 'DELETE', 'OLD TABLE noted'), ('removed', 'UPDATE', 'OLD TABLE noted NEW TABLE other')
  ) w(kind, event, tables) WHERE kind = change LOOP
    trigger := concat_ws('_', 'shoal', change, lower(watch.event), md5(key_column));
    EXECUTE CASE WHEN starts
      THEN format('CREATE TRIGGER %I AFTER %s ON %I.%I REFERENCING %s EXECUTE FUNCTION shoal.note_keys(%L, %L)',
        trigger, watch.event, schema, relation, watch.tables, key_column, change)
      ELSE format('DROP TRIGGER %I ON %I.%I', trigger, schema, relation) END;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION shoal.all_keys(shard regclass, key_column name) RETURNS SETOF text LANGUAGE plpgsql
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3
SET bytea_output = hex AS $$ BEGIN
  RETURN QUERY EXECUTE format('SELECT key::text FROM (SELECT DISTINCT %I FROM %s) keys(key)', key_column, shard);
END $$;
