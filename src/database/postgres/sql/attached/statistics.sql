-- Follows family.sql: the statistics that the application's own ANALYZE has left, for each table that holds rows.
-- It has the form of shoal.statistics, which an application's database lacks.
SELECT coalesce(jsonb_agg(jsonb_build_object('rows', size.rows, 'columns', coalesce((
    SELECT jsonb_object_agg(s.attname, jsonb_build_object(
      'distinct', CASE WHEN s.n_distinct < 0 THEN -s.n_distinct * size.rows ELSE s.n_distinct END,
      'null_share', s.null_frac,
      'common', ARRAY(SELECT jsonb_build_array(left(v, 200), f)
                      FROM unnest(s.most_common_vals::text::text[], s.most_common_freqs) u(v, f) WHERE v IS NOT NULL),
      'sample', ARRAY(SELECT left(v, 200) FROM unnest(s.histogram_bounds::text::text[]) v)))
    FROM pg_stats s WHERE s.schemaname = n.nspname AND s.tablename = c.relname AND NOT s.inherited), '{}'))), '[]')
FROM family JOIN pg_class c ON c.oid = member JOIN pg_namespace n ON n.oid = c.relnamespace,
  LATERAL (SELECT CASE WHEN c.reltuples > 0 THEN c.reltuples WHEN c.relkind = 'r'
    THEN coalesce(pg_relation_size(c.oid) / 100, 0) ELSE 1000 END::float8 AS rows) size
WHERE c.relkind <> 'p'
