-- The catalog's side of the workers' column caches.

-- What the workers have last reported.
CREATE UNLOGGED TABLE IF NOT EXISTS shoal.cached_shards (
  storage bigint NOT NULL,
  shard integer NOT NULL,
  node text NOT NULL,
  columns text[] NOT NULL,
  rows bigint NOT NULL,
  bytes bigint NOT NULL,
  hits bigint NOT NULL,
  proof text NOT NULL
);

CREATE OR REPLACE VIEW shoal.cache WITH (security_barrier) AS
  SELECT relation::text AS table_name, shard, node, c.columns, rows, bytes, hits, proof
  FROM shoal.cached_shards c JOIN shoal.tables USING (storage)
  WHERE has_any_column_privilege(relation, 'SELECT') OR pg_has_role('pg_read_all_stats', 'USAGE') ORDER BY 1, 2, 3;
GRANT SELECT ON shoal.cache TO PUBLIC;

CREATE OR REPLACE FUNCTION shoal.check_cacheable(relation regclass, columns text[]) RETURNS void LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE wanted text;
BEGIN
  IF relation IS NULL OR array_position(columns, NULL) IS NOT NULL THEN
    RAISE null_value_not_allowed USING MESSAGE = 'the name of a table or a column cannot be null';
  ELSIF relation NOT IN (SELECT stxrelid FROM shoal.guards()) THEN
    RAISE wrong_object_type USING MESSAGE = format('%s is not a distributed table', relation);
  END IF;
  FOREACH wanted IN ARRAY coalesce(columns, '{}') LOOP
    IF NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation AND attname = wanted AND attnum > 0
      AND NOT attisdropped) THEN
      RAISE undefined_column USING MESSAGE = format('column "%s" of relation %s does not exist', wanted, relation);
    END IF;
  END LOOP;
  IF NOT has_table_privilege(relation, 'SELECT')
    AND (SELECT bool_and(has_column_privilege(relation, name, 'SELECT')) FROM unnest(columns) name) IS NOT TRUE THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', relation);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.cache_table(table_name regclass, columns text[] DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.check_cacheable(table_name, columns);
  IF NOT shoal.is_on('shoal.driving') THEN
    PERFORM shoal.refuse('a table cannot be cached from here', 'Send the call as a statement of its own.');
  END IF;
  PERFORM shoal.add_to_list('shoal.caching', jsonb_build_object('relation', table_name::oid, 'columns', columns));
END $$;

-- The tables that are to be cached, each with its columns. Anybody can set the setting, so rights count here.
CREATE OR REPLACE FUNCTION shoal.take_caching() RETURNS jsonb LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE asked jsonb := shoal.take_list('shoal.caching');
BEGIN
  PERFORM shoal.check_cacheable(relation, columns) FROM jsonb_to_recordset(asked) a(relation oid, columns text[]);
  RETURN to_jsonb(ARRAY(SELECT jsonb_build_array(shoal.describe(relation), columns)
    FROM jsonb_to_recordset(asked) a(relation oid, columns text[])));
END $$;
