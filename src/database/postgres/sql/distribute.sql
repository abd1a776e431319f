-- Distributing a table: the functions that users call, and where the shards go.

-- Why a table cannot be distributed in this way, if it cannot.
CREATE OR REPLACE FUNCTION shoal.obstacle(relation regclass, method text, key_column name) RETURNS text
LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT reason FROM (
    SELECT 'row-level security does not reach the shards' FROM pg_class WHERE oid = relation AND relrowsecurity
    UNION ALL SELECT 'it is partitioned or takes part in inheritance' FROM pg_inherits
      WHERE relation IN (inhrelid, inhparent)
    UNION ALL SELECT format('foreign key %I cannot be enforced across shards', conname)
    FROM pg_constraint WHERE contype = 'f' AND relation IN (conrelid, confrelid)
    UNION ALL SELECT format('trigger %I would not fire on the shards', tgname)
    FROM pg_trigger WHERE tgrelid = relation AND tgfoid <> 'shoal.guard_writes'::regproc
    UNION ALL SELECT format('rule %I would not apply on the shards', rulename) FROM pg_rewrite WHERE ev_class = relation
    UNION ALL SELECT format('the workers cannot have type %s', t::regtype) FROM shoal.types_of(relation) t
      WHERE NOT shoal.is_shipped_type(t)
    UNION ALL SELECT format('constraint %I calls %s, which the workers cannot', conname, call[1]::oid::regproc)
    FROM pg_constraint, regexp_matches(conbin::text, ':(?:op)?funcid (\d+)', 'g') call
    WHERE conrelid = relation AND NOT shoal.is_portable(call[1]::oid)
    UNION ALL SELECT format('%I cannot be enforced across shards, since it does not %s', c.relname,
      CASE method WHEN 'hash' THEN format('compare the distribution column %I as its hash does', key_column)
        ELSE 'follow a distribution column' END)
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
    WHERE i.indrelid = relation AND (i.indisunique OR i.indisexclusion) AND method <> 'reference' AND NOT EXISTS (
      SELECT FROM generate_series(0, i.indnkeyatts - 1) k JOIN pg_attribute a ON a.attrelid = relation
        AND a.attnum = i.indkey[k]
        JOIN pg_opclass o ON o.oid = i.indclass[k] LEFT JOIN pg_collation l ON l.oid = i.indcollation[k]
      WHERE i.indisunique AND a.attname = key_column AND l.collisdeterministic IS NOT FALSE
        AND o.opcname ~ '^(bool|int[248]|float[48]|numeric|date|time|timestamp|timestamptz|interval|text|varchar|'
          'bytea|uuid|enum|oid|macaddr)(_pattern)?_ops$|^bpchar_ops$'
        AND (o.opcname <> 'bpchar_ops' OR a.atttypid = 'bpchar'::regtype) AND o.oid < 16384)
  ) reasons(reason) LIMIT 1
$$;

CREATE OR REPLACE FUNCTION shoal.place(new regclass, method text, shards integer, beside regclass) RETURNS void
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  nodes text[] := ARRAY(SELECT name FROM shoal.workers WHERE state = 'up' ORDER BY length(name), name);
  replicas integer := coalesce(nullif(current_setting('shoal.replicas', true), ''), '1');
BEGIN
  shards := coalesce(shards, nullif(nullif(current_setting('shoal.shard_count', true), ''), 'auto')::integer,
    2 * cardinality(nodes));
  IF cardinality(nodes) = 0 THEN
    RAISE object_not_in_prerequisite_state USING MESSAGE = 'no worker is up';
  ELSIF method = 'reference' THEN
    shards := 1;
    replicas := cardinality(nodes);
  ELSIF shards NOT BETWEEN 1 AND 1024 THEN
    RAISE invalid_parameter_value USING MESSAGE = 'the shard count must be from 1 to 1024';
  ELSIF replicas NOT BETWEEN 1 AND cardinality(nodes) THEN
    RAISE invalid_parameter_value
      USING MESSAGE = format('shoal.replicas is %s, but %s workers are up', replicas, cardinality(nodes));
  ELSIF method = 'hash' THEN
    beside := coalesce(beside, (
      SELECT relation FROM shoal.tables t JOIN shoal.placements USING (relation) WHERE t.method = 'hash'
        GROUP BY relation
      HAVING max(shard) + 1 = shards AND max(replica) + 1 = replicas AND bool_and(node = ANY (nodes))
        ORDER BY min(storage) LIMIT 1));
  END IF;
  INSERT INTO shoal.placements
    SELECT new, shard, replica, node FROM shoal.placements WHERE relation = beside
    UNION ALL SELECT new, shard, replica, nodes[1 + (shard + replica) % cardinality(nodes)]
    FROM generate_series(0, shards - 1) shard, generate_series(0, replicas - 1) replica WHERE beside IS NULL;
END $$;

CREATE OR REPLACE FUNCTION shoal.distribute(target regclass, method text, key_column text, shards integer,
beside regclass)
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE described pg_class := (SELECT c FROM pg_class c WHERE oid = target); obstacle text;
BEGIN
  IF described.oid IS NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = 'a table must be given';
  ELSIF described.relkind NOT IN ('r', 'p') THEN
    RAISE wrong_object_type USING MESSAGE = format('%s is not a table', target);
  ELSIF described.oid < 16384 OR described.relnamespace = 'shoal'::regnamespace THEN
    PERFORM shoal.refuse(format('table %s cannot be distributed: it is a system table', target));
  END IF;
  PERFORM shoal.check_owner(target);
  EXECUTE format('LOCK TABLE %s', target);
  obstacle := CASE
    WHEN NOT shoal.is_on('shoal.driving') THEN 'the call has to stand in the statement that the client sends'
    WHEN current_setting('transaction_isolation') <> 'read committed'
      THEN 'an older snapshot could miss some of its rows'
    WHEN described.relkind = 'p' THEN 'it is partitioned'
    WHEN described.relpersistence = 't' THEN 'it is temporary'
    WHEN described.relnatts = 0 THEN 'it has no columns'
    ELSE shoal.obstacle(target, method, key_column) END;
  IF EXISTS (SELECT FROM shoal.tables WHERE relation = target) THEN
    RAISE invalid_table_definition USING MESSAGE = format('table %s is already distributed', target);
  ELSIF (method = 'hash') = (key_column IS NULL) THEN
    RAISE invalid_parameter_value USING MESSAGE = 'hash distribution needs a column, and round robin takes none';
  ELSIF method = 'hash' AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attname = key_column
    AND attnum > 0) THEN
    RAISE undefined_column USING MESSAGE = format('column "%s" of relation "%s" does not exist', key_column,
      described.relname);
  ELSIF beside IS NOT NULL AND NOT EXISTS (SELECT FROM shoal.tables t WHERE relation = beside
    AND t.method = 'hash') THEN
    RAISE invalid_parameter_value USING MESSAGE = format('table %s is not distributed by hash', beside);
  ELSIF obstacle IS NOT NULL THEN
    PERFORM shoal.refuse(format('table %s cannot be distributed: %s', target, obstacle));
  END IF;
  INSERT INTO shoal.tables (relation, storage, shard_name, method, key_column, state, layout, labels, features)
  VALUES (target, nextval('shoal.ids'), described.relname, method, key_column, 'new', shoal.layout(target),
    shoal.labels(target), shoal.features(target));
  PERFORM shoal.place(target, method, shards, beside);
  PERFORM shoal.signal('shards');
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.create_distributed_table(table_name regclass, distribution_column text,
  distribution_type text DEFAULT 'hash', colocate_with text DEFAULT 'default', shard_count integer DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  IF distribution_type IN ('range', 'list') THEN
    PERFORM shoal.refuse(format('%s distribution is not supported yet', distribution_type));
  ELSIF distribution_type IN ('hash', 'round_robin') IS NOT TRUE THEN
    RAISE invalid_parameter_value USING MESSAGE = format('unknown distribution type "%s"', distribution_type),
      HINT = 'Use hash or round_robin.';
  END IF;
  PERFORM shoal.distribute(table_name, distribution_type, distribution_column, shard_count,
    nullif(nullif(colocate_with, 'default'), 'none')::regclass);
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.create_reference_table(table_name regclass) RETURNS void
LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.distribute(table_name, 'reference', NULL, NULL, NULL);
END $$;

CREATE OR REPLACE FUNCTION shoal.shards_of(target regclass) RETURNS jsonb LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN (SELECT jsonb_build_object('storage', storage, 'relation', shard_name, 'method', method,
    'key_column', key_column, 'scheme', encode(convert_to(scheme::text, 'UTF8'), 'hex'), 'placements',
      ARRAY(SELECT jsonb_agg(node ORDER BY replica) FROM shoal.placements WHERE relation = target GROUP BY shard
        ORDER BY shard))
    FROM shoal.tables WHERE relation = target);
END $$;
