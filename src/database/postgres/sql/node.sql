-- What every node's database has, the catalog included. It runs at each start.

CREATE SCHEMA IF NOT EXISTS shoal;
GRANT USAGE ON SCHEMA shoal TO PUBLIC;

CREATE TABLE IF NOT EXISTS shoal.database (
  only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
  format integer NOT NULL,
  id uuid NOT NULL DEFAULT gen_random_uuid(),
  -- On a worker: the id of the catalog that it serves.
  cluster uuid
);
INSERT INTO shoal.database (format) VALUES (1) ON CONFLICT DO NOTHING;

DO $$ BEGIN
  IF (SELECT format FROM shoal.database) <> 1 THEN
    RAISE object_not_in_prerequisite_state USING MESSAGE = 'this database was set up by a later version of Shoal';
  ELSIF current_setting('server_encoding') <> 'UTF8' THEN
    RAISE object_not_in_prerequisite_state USING MESSAGE = 'Shoal needs a database whose encoding is UTF8';
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.too_many_rows(bigint, anyelement) RETURNS anyelement
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$ BEGIN
  RAISE cardinality_violation USING MESSAGE = 'more than one row returned by a subquery used as an expression';
END $$;

-- These merge the states of PostgreSQL's own statistical aggregates.
CREATE OR REPLACE AGGREGATE shoal.merge_moments(float8[]) (sfunc = float8_combine, stype = float8[],
  initcond = '{0,0,0}');
CREATE OR REPLACE AGGREGATE shoal.merge_co_moments(float8[]) (
  sfunc = float8_regr_combine, stype = float8[], initcond = '{0,0,0,0,0,0}');

CREATE OR REPLACE FUNCTION shoal.statistics(relation regclass) RETURNS jsonb LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = ISO SET TimeZone = UTC AS $$ BEGIN
  RETURN (
    SELECT jsonb_build_object('rows', size.rows, 'columns', coalesce((
      SELECT jsonb_object_agg(s.attname, jsonb_build_object(
        'distinct', CASE WHEN s.n_distinct < 0 THEN -s.n_distinct * size.rows ELSE s.n_distinct END,
        'null_share', s.null_frac,
        'common', ARRAY(SELECT jsonb_build_array(left(v, 200), f)
                        FROM unnest(s.most_common_vals::text::text[], s.most_common_freqs) u(v, f) WHERE v IS NOT NULL),
        'sample', ARRAY(SELECT left(v, 200) FROM unnest(s.histogram_bounds::text::text[]) v)))
      FROM pg_stats s WHERE s.schemaname = n.nspname AND s.tablename = c.relname), '{}'))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace,
      LATERAL (SELECT CASE WHEN c.reltuples > 0 THEN c.reltuples WHEN c.relkind IN ('r', 'm')
        THEN pg_relation_size(c.oid) / 100
                           ELSE 1000 END::float8 AS rows) size
    WHERE c.oid = relation);
END $$;

-- The user's types among these, and those that they are made of.
CREATE OR REPLACE FUNCTION shoal.parts_of(types oid[]) RETURNS SETOF oid LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN QUERY WITH RECURSIVE used(type) AS (
    SELECT type FROM unnest(types) type WHERE type >= 16384
    UNION
    SELECT part FROM used JOIN pg_type t ON t.oid = used.type, LATERAL (
      VALUES (t.typelem), (t.typbasetype)
      UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
      UNION ALL SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid
      UNION ALL SELECT rngtypid FROM pg_range WHERE rngmultitypid = t.oid) parts(part)
    WHERE part >= 16384)
  SELECT type FROM used;
END $$;

-- The same for a table's columns.
CREATE OR REPLACE FUNCTION shoal.types_of(relation regclass) RETURNS SETOF oid LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN QUERY SELECT shoal.parts_of(types) FROM (SELECT array_agg(atttypid) FROM pg_attribute
    WHERE attrelid = relation AND attnum > 0 AND atttypid >= 16384) own(types) WHERE types IS NOT NULL;
END $$;
