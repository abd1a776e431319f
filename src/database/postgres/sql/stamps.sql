-- The snapshot, and for each table of $1 its identity and its count of writes. Any role may run it on a standby.
--
-- Statements go by the latest catalog, whatever their snapshot, so files and columns' names are asked of functions
-- that do the same. A crash can lose commits and hand their ids out again; it always resets the statistics.
SELECT json_build_array(pg_current_snapshot()::text, ARRAY(
  SELECT (
    WITH RECURSIVE family(member) AS (
      SELECT to_regclass(name)::oid
      UNION SELECT inhrelid FROM family, LATERAL (SELECT inhrelid FROM pg_inherits WHERE inhparent = member OFFSET 0) i)
    SELECT json_build_array(
      concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
        extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()),
        (SELECT oid FROM pg_database WHERE datname = current_database()),
        string_agg(concat_ws(' ', member, pg_relation_filenode(member), columns, parents, triggers), ' ' ORDER BY member),
        CASE WHEN bool_or(has_users_type) THEN (SELECT sum(hashtextextended(concat(oid, xmax, enumlabel), 0)) FROM pg_enum) END),
      CASE WHEN bool_and(is_marked AND NOT has_other_parent) THEN sum(:writes) END)
    FROM family,
      LATERAL (SELECT relkind FROM pg_class WHERE oid = member OFFSET 0) c,
      LATERAL (
        SELECT bool_or(atttypid >= 16384) AS has_users_type, string_agg(concat_ws(' ', attnum, xmin,
          (pg_identify_object_as_address('pg_class'::regclass, member, attnum)).object_names), ' ' ORDER BY attnum) AS columns
        FROM pg_attribute WHERE attrelid = member AND attnum > 0 AND NOT attisdropped) a,
      -- A write through a parent fires only that parent's trigger.
      LATERAL (
        SELECT string_agg(xmin::text, ' ' ORDER BY inhseqno) AS parents,
          coalesce(bool_or(inhparent NOT IN (TABLE family)), false) AS has_other_parent
        FROM pg_inherits WHERE inhrelid = member) i,
      -- A trigger that was off for a while has a new row.
      LATERAL (
        SELECT string_agg(xmin::text, ' ' ORDER BY tgname) AS triggers,
          count(*) = CASE relkind WHEN 'r' THEN 2 ELSE 1 END AS is_marked
        FROM pg_trigger WHERE tgrelid = member AND tgfoid = :marker
          AND (tgname, tgenabled) IN (('shoal_mark', 'A'), ('shoal_mark_replica', 'R'))) t
    -- The rows of a view, of a foreign table and under a policy can change without a transaction.
    HAVING bool_and(relkind IN ('r', 'p')) AND has_table_privilege(to_regclass(name), 'SELECT')
      AND NOT row_security_active(to_regclass(name)))
  FROM unnest($1) WITH ORDINALITY names(name, position) ORDER BY position))
