-- Follows parts.sql. It gives no row if there is no such relation.
,
described_slots AS (
  SELECT owner, jsonb_agg(jsonb_build_object('name', name, 'type', type_name, 'is_array', is_array,
    'modifier', modifier, 'collation', collation_name, 'not_null', not_null) ORDER BY position) AS list
  FROM slots GROUP BY owner)
SELECT jsonb_build_object('definition', (TABLE definition), 'is_table', relkind IN ('r', 'p'),
  'is_readable', has_schema_privilege(relnamespace, 'USAGE') AND has_any_column_privilege(target.oid, 'SELECT'),
  'hides_rows', row_security_active(target.oid), 'key', coalesce((TABLE key), '{}'),
  'indexed', ARRAY(
    SELECT DISTINCT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
      JOIN pg_opclass o ON o.oid = indclass[0] JOIN pg_am am ON am.oid = opcmethod
    WHERE indrelid = target.oid AND indisvalid AND indpred IS NULL AND amname = 'btree' AND opcdefault),
  'blueprint', jsonb_build_object('columns', (SELECT list FROM described_slots WHERE owner = 0),
    'collations', ARRAY(SELECT to_jsonb(c) FROM own_collations c),
    'types', ARRAY(
      SELECT to_jsonb(t) || jsonb_build_object('slots', (SELECT list FROM described_slots WHERE owner = t.oid),
        'has_checks', EXISTS (SELECT FROM pg_constraint WHERE contypid = t.oid AND contype = 'c'),
        'multirange', (SELECT ARRAY[nspname, typname] FROM pg_range JOIN pg_type m ON m.oid = rngmultitypid
                       JOIN pg_namespace n ON n.oid = typnamespace WHERE rngtypid = t.oid))
      FROM own_types t ORDER BY depth DESC)))
FROM target
