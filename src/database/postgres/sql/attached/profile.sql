-- What kind of database this is. Like all in this folder, it is one query that any role may run on a standby.
SELECT jsonb_build_object(
  'origin', jsonb_build_object(
    'database', (SELECT system_identifier FROM pg_control_system()) || '/' || d.oid,
    'timeline', CASE WHEN pg_is_in_recovery()
      THEN (SELECT greatest(timeline_id, min_recovery_end_timeline) FROM pg_control_checkpoint(), pg_control_recovery())
      ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::integer END,
    'server', extract(epoch FROM pg_postmaster_start_time())::text,
    'is_standby', pg_is_in_recovery()),
  'locale', jsonb_build_object('order', coalesce(provided, 'c ' || datcollate),
    'classes', coalesce(provided, 'c ' || datctype), 'text_search', datctype),
  'encoding', current_setting('server_encoding'),
  'postgres_version', current_setting('server_version_num')::integer / 10000,
  'collation_version', fields ->> 'datcollversion',
  'can_write', rolsuper AND NOT pg_is_in_recovery(),
  'connection_limit', CASE WHEN NOT rolsuper THEN nullif(rolconnlimit, -1) END)
FROM pg_database d, pg_roles, to_jsonb(d) later(fields),
  LATERAL (SELECT nullif(fields ->> 'datlocprovider', 'c') || ' '
    || coalesce(fields ->> 'daticulocale', fields ->> 'datlocale') || coalesce(fields ->> 'daticurules', '')) l(provided)
WHERE datname = current_database() AND rolname = current_user
