-- What the coordinator writes down when a statement is about to read it.

CREATE UNLOGGED TABLE IF NOT EXISTS shoal.dataflow_log (
  id bigint PRIMARY KEY,
  graph json NOT NULL,
  saved timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- A graph has its query's constants, so it is for those who may see the query.
CREATE OR REPLACE VIEW shoal.dataflows WITH (security_barrier) AS
  SELECT id, graph FROM shoal.dataflow_log JOIN shoal.queries USING (id);

CREATE UNLOGGED TABLE IF NOT EXISTS shoal.measured_shards (
  storage bigint NOT NULL,
  shard integer NOT NULL,
  node text NOT NULL,
  bytes bigint NOT NULL,
  estimated_rows bigint
);

CREATE OR REPLACE VIEW shoal.shard_sizes WITH (security_barrier) AS
  SELECT relation::text AS table_name, shard, node, bytes, estimated_rows
  FROM shoal.measured_shards JOIN shoal.tables USING (storage) JOIN shoal.placements USING (relation, shard, node)
  WHERE has_any_column_privilege(relation, 'SELECT') OR pg_has_role('pg_read_all_stats', 'USAGE') ORDER BY 1, 2, 3;

GRANT SELECT ON shoal.dataflows, shoal.shard_sizes TO PUBLIC;
