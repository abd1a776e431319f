-- The bounds of range and list distribution: checking those that a user gives, and choosing them otherwise.
--
-- Reading a value can run a user's code, so all of this has the rights of the client's role. A scheme is the JSON
-- form of Ranges or Lists in catalog/scheme.rs.

-- A column's type under its domains.
CREATE OR REPLACE FUNCTION shoal.key_type(relation regclass, key_column name) RETURNS regtype LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  WITH RECURSIVE chain(type, depth) AS (
    SELECT atttypid, 0 FROM pg_attribute WHERE attrelid = relation AND attname = key_column
    UNION ALL SELECT typbasetype, depth + 1 FROM chain JOIN pg_type ON oid = type WHERE typtype = 'd')
  SELECT type FROM chain ORDER BY depth DESC LIMIT 1
$$;

CREATE OR REPLACE FUNCTION shoal.key_collation(relation regclass, key_column name) RETURNS regcollation
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT nullif(attcollation, 0) FROM pg_attribute WHERE attrelid = relation AND attname = key_column
$$;

-- Whether the keys that are equal have one hash, as Type::has_native_equality tells.
CREATE OR REPLACE FUNCTION shoal.is_hashable(relation regclass, key_column name) RETURNS boolean LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT (typtype = 'e' OR oid = ANY ('{bool, int2, int4, int8, float4, float8, numeric, date, time, timestamp,
      timestamptz, interval, text, varchar, bpchar, bytea, uuid}'::regtype[]))
    AND NOT EXISTS (SELECT FROM pg_collation
      WHERE oid = shoal.key_collation(relation, key_column) AND NOT collisdeterministic)
  FROM pg_type WHERE oid = shoal.key_type(relation, key_column)
$$;

-- SQL that reads the text `given` as a key.
CREATE OR REPLACE FUNCTION shoal.as_key(relation regclass, key_column name) RETURNS text LANGUAGE sql STABLE AS $$
  SELECT pg_catalog.concat('given::', pg_catalog.format_type(shoal.key_type(relation, key_column), -1),
    ' COLLATE ' || shoal.key_collation(relation, key_column))
$$;

CREATE OR REPLACE FUNCTION shoal.check_ordered(relation regclass, key_column name, method text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  EXECUTE format('SELECT %s FROM (VALUES (NULL::text)) v(given) ORDER BY 1', shoal.as_key(relation, key_column));
EXCEPTION WHEN undefined_function THEN
  RAISE undefined_object USING MESSAGE = format('%s distribution needs a key that can be sorted, and type %s cannot',
    method, shoal.key_type(relation, key_column));
END $$;

-- Each text as a key in canonical form, with its place among the distinct keys; NULL is last.
CREATE OR REPLACE FUNCTION shoal.ranked_keys(relation regclass, key_column name, texts text[])
RETURNS TABLE (number bigint, value text, rank bigint) LANGUAGE plpgsql AS $$ BEGIN
  RETURN QUERY EXECUTE pg_catalog.format('SELECT number, shoal.literal(key), pg_catalog.dense_rank() OVER (ORDER BY key)
    FROM (SELECT number, %s FROM pg_catalog.unnest($1) WITH ORDINALITY t(given, number)) keys(number, key)',
    shoal.as_key(relation, key_column)) USING texts;
END $$;

-- A query for the keys of enough of a table's rows to tell how they are spread.
CREATE OR REPLACE FUNCTION shoal.sampled_keys(relation regclass, key_column name) RETURNS text LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE total bigint;
BEGIN
  EXECUTE format('SELECT count(*) FROM ONLY %s', relation) INTO total;
  RETURN format('SELECT %I AS key FROM ONLY %s TABLESAMPLE BERNOULLI (%s) REPEATABLE (0)', key_column, relation,
    least(100, 100 * 200000.0 / greatest(total, 1)));
END $$;

-- Split points that cut the values which are usual for a type, at whatever scale, into several ranges.
CREATE OR REPLACE FUNCTION shoal.usual_splits(type regtype) RETURNS text[] LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT CASE
    WHEN type = ANY ('{int2, int4, int8, numeric, float4, float8}'::regtype[]) THEN ARRAY(
      SELECT split::text FROM generate_series(0, 10) power, unnest('{10, 15, 20, 30, 50, 70}'::int8[]) step,
        LATERAL (SELECT step * (10 ^ power)::int8) s(split)
      WHERE split < CASE type WHEN 'int2'::regtype THEN 2 ^ 15 WHEN 'int4'::regtype THEN 2 ^ 31 ELSE 'Infinity' END)
    WHEN type = ANY ('{date, timestamp, timestamptz}'::regtype[])
      THEN ARRAY(SELECT year || '-01-01 00:00+00' FROM generate_series(1990, 2050) year)
    WHEN type = ANY ('{text, varchar, bpchar}'::regtype[])
      THEN string_to_array('123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz', NULL)
    WHEN type = 'uuid'::regtype
      THEN ARRAY(SELECT rpad(lpad(to_hex(head), 2, '0'), 32, '0') FROM generate_series(4, 252, 4) head)
    WHEN type = 'time'::regtype THEN ARRAY(SELECT hour || ':00' FROM generate_series(1, 23) hour)
    WHEN type = 'bool'::regtype THEN '{true}'
    ELSE (shoal.committed_labels(type))[2:]::text[] END
$$;

-- Ranges that start at these split points, dealt to at most so many shards in turn. NULL goes with the last.
CREATE OR REPLACE FUNCTION shoal.ranges(splits text[], shards integer) RETURNS jsonb LANGUAGE sql IMMUTABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT jsonb_build_object('splits', splits, 'nulls', cardinality(splits) % shards,
    'shards', ARRAY(SELECT range % shards FROM generate_series(0, cardinality(splits)) range))
$$;

CREATE OR REPLACE FUNCTION shoal.given_ranges(relation regclass, key_column name, splits text[]) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE rising boolean;
BEGIN
  SELECT coalesce(array_agg(value ORDER BY number), '{}'), bool_and(rank = number AND value IS NOT NULL)
    INTO splits, rising FROM shoal.ranked_keys(relation, key_column, splits);
  IF NOT rising THEN
    RAISE invalid_parameter_value USING MESSAGE = 'each split point must be above the one before, and none NULL';
  END IF;
  RETURN shoal.ranges(splits, cardinality(splits) + 1);
END $$;

-- Ranges with equal shares of the table's rows, or the usual ones of its type if the rows are too few.
CREATE OR REPLACE FUNCTION shoal.chosen_ranges(relation regclass, key_column name, shards integer) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE splits text[];
BEGIN
  -- The rows of one value go to the shard that the middle one of them would.
  EXECUTE format('SELECT ARRAY(SELECT shoal.literal(key) FROM (
      SELECT key, shard > lag(shard) OVER (ORDER BY key) AS starts FROM (
        SELECT key, floor((sum(count(*)) OVER (ORDER BY key) - count(*) / 2.0) * $1 / sum(count(*)) OVER ()) AS shard
        FROM (%s) sample WHERE num_nulls(key) = 0 GROUP BY key) counted) marked
    WHERE starts ORDER BY key)', shoal.sampled_keys(relation, key_column)) INTO splits USING shards;
  IF splits = '{}' AND shards > 1 THEN
    splits := ARRAY(SELECT min(value) FROM shoal.ranked_keys(relation, key_column,
      shoal.usual_splits(shoal.key_type(relation, key_column))) GROUP BY rank ORDER BY rank);
    RAISE NOTICE USING MESSAGE = format('table %s has too few values to choose split points from, so it gets %s',
      relation, CASE splits WHEN '{}' THEN 'a single shard' ELSE 'the usual ones for its type' END),
      HINT = 'Give split_points, or load rows before distributing the table.';
  END IF;
  RETURN shoal.ranges(splits, shards);
END $$;

-- `lists` holds an array of values for each shard. One more shard takes all others.
CREATE OR REPLACE FUNCTION shoal.given_lists(relation regclass, key_column name, lists jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE texts text[]; owners integer[]; repeated text; scheme jsonb;
BEGIN
  IF jsonb_typeof(lists) <> 'array' OR jsonb_path_exists(lists, 'strict $[*] ? (@.type() != "array")') THEN
    RAISE invalid_parameter_value USING MESSAGE = 'value_lists must be a JSON array with an array for each shard',
      HINT = 'For example: ''[["DE", "FR"], ["US", null]]''.';
  END IF;
  SELECT array_agg(given), array_agg(number - 1) INTO texts, owners
    FROM jsonb_array_elements(lists) WITH ORDINALITY l(list, number), jsonb_array_elements_text(list) given;
  WITH listed AS (SELECT value, rank, owners[number] AS shard FROM shoal.ranked_keys(relation, key_column, texts))
  SELECT (SELECT quote_nullable(min(value)) FROM listed GROUP BY rank HAVING count(*) > 1 LIMIT 1), jsonb_build_object(
      'values', ARRAY(SELECT value FROM listed WHERE value IS NOT NULL ORDER BY rank),
      'shards', ARRAY(SELECT shard FROM listed WHERE value IS NOT NULL ORDER BY rank),
      'nulls', coalesce((SELECT min(shard) FROM listed WHERE value IS NULL), jsonb_array_length(lists)),
      'others', jsonb_array_length(lists))
    INTO repeated, scheme;
  IF repeated IS NOT NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = format('the value %s is listed more than once', repeated);
  END IF;
  RETURN scheme;
END $$;

-- The table's most common values, each on the shard that has the fewest rows so far. The hash places all others,
-- or else they take one shard between them.
CREATE OR REPLACE FUNCTION shoal.chosen_lists(relation regclass, key_column name, shards integer) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  loads bigint[] := array_fill(0, ARRAY[shards]);
  texts text[] := '{}'; owners integer[] := '{}'; nulls integer := 0; common record; lightest integer;
BEGIN
  FOR common IN EXECUTE format('SELECT shoal.literal(key) AS value, rows FROM (
      SELECT key, count(*) AS rows FROM (%s) sample GROUP BY key ORDER BY 2 DESC, 1 LIMIT greatest(200, $1)) counted
    ORDER BY rows DESC, key', shoal.sampled_keys(relation, key_column)) USING shards
  LOOP
    -- The lists travel with every query.
    CONTINUE WHEN length(common.value) > 200;
    lightest := (SELECT number FROM unnest(loads) WITH ORDINALITY l(load, number) ORDER BY load, number LIMIT 1);
    loads[lightest] := loads[lightest] + common.rows;
    IF common.value IS NULL THEN
      nulls := lightest - 1;
    ELSE
      texts := texts || common.value;
      owners := owners || lightest - 1;
    END IF;
  END LOOP;
  RETURN (SELECT jsonb_build_object('nulls', nulls,
      'values', coalesce(array_agg(value ORDER BY rank), '{}'),
      'shards', coalesce(array_agg(owners[number] ORDER BY rank), '{}'),
      'others', CASE WHEN NOT shoal.is_hashable(relation, key_column) THEN (
        SELECT number - 1 FROM unnest(loads) WITH ORDINALITY l(load, number) ORDER BY load, number LIMIT 1) END)
    FROM shoal.ranked_keys(relation, key_column, texts));
END $$;

-- The shards that a scheme names.
CREATE OR REPLACE FUNCTION shoal.shards_in(scheme jsonb) RETURNS SETOF integer LANGUAGE sql IMMUTABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT shard::integer FROM jsonb_array_elements_text(
    scheme -> 'shards' || jsonb_build_array(scheme -> 'nulls', scheme -> 'others')) shard WHERE shard IS NOT NULL
$$;

-- The keys that a shard holds, for people to read.
CREATE OR REPLACE FUNCTION shoal.bounds(method text, scheme jsonb, shard integer) RETURNS text LANGUAGE sql IMMUTABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT string_agg(part, ', ' ORDER BY step, number) FROM (
    SELECT 1, number, CASE method WHEN 'list' THEN quote_literal(scheme -> 'values' ->> (number - 1))
      ELSE format('[%s, %s)',
        CASE number WHEN 1 THEN 'MINVALUE' ELSE quote_literal(scheme -> 'splits' ->> (number - 2)) END,
        coalesce(quote_literal(scheme -> 'splits' ->> (number - 1)), 'MAXVALUE')) END
    FROM generate_series(1, jsonb_array_length(scheme -> 'shards')) number
    WHERE scheme -> 'shards' -> (number - 1) = to_jsonb(shard)
    UNION ALL SELECT 2, 0, 'NULL' WHERE scheme -> 'nulls' = to_jsonb(shard)
    UNION ALL SELECT 3, 0, 'others' WHERE scheme -> 'others' = to_jsonb(shard)
    UNION ALL SELECT 3, 0, 'others by hash' WHERE scheme -> 'others' = 'null'
  ) parts(step, number, part)
$$;

-- Bounds are keys of real rows, so they are for those who may read the keys, as statistics are.
CREATE OR REPLACE FUNCTION shoal.shows_bounds(relation regclass, key_column name) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE role oid := quote_ident(shoal.acting_role())::regrole;
BEGIN
  RETURN (SELECT pg_has_role(role, relowner, 'USAGE')
      OR (has_column_privilege(role, relation, attnum, 'SELECT') AND NOT shoal.is_restricted(relation, role))
    FROM pg_class LEFT JOIN pg_attribute ON attrelid = oid AND attname = key_column WHERE oid = relation);
END $$;
