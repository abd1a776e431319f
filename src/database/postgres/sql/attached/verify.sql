-- Follows parts.sql, while the table is locked. A snapshot from before that lock shows the old definition, although
-- statements get the new one, and no rows at all after a rewrite. So it also tells whether the snapshot is too old.
SELECT jsonb_build_array((TABLE definition),
  (SELECT oid FROM target) IS DISTINCT FROM to_regclass(format('%I.%I', $1, $2)) OR EXISTS (
    SELECT FROM family, LATERAL (SELECT oid, relfilenode FROM pg_class WHERE oid = member OFFSET 0) c
    WHERE nullif(relfilenode, 0) IS DISTINCT FROM pg_relation_filenode(oid)
  ) OR EXISTS (
    SELECT FROM (
      SELECT ended FROM family, LATERAL (
        SELECT xmax FROM pg_attribute WHERE attrelid = member AND attnum > 0
        UNION ALL SELECT xmax FROM pg_inherits WHERE inhrelid = member) own(ended)
      UNION ALL
      SELECT ended FROM types t, LATERAL (
        SELECT xmax FROM pg_enum WHERE enumtypid = t.oid
        UNION ALL SELECT xmax FROM pg_attribute WHERE attrelid = typrelid) own(ended)
    ) versions, LATERAL (SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint) horizon(next)
    -- The 64-bit form of a transaction's id is the nearest one that ends in its 32 bits.
    WHERE CASE WHEN ended <> 0 THEN NOT pg_visible_in_snapshot(
      greatest(next + ((ended::text::bigint - next + 2147483648) & 4294967295) - 2147483648, 3)::text::xid8,
      pg_current_snapshot()) END))
