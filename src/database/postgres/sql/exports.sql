-- COPY TO reads a table without a plan, so inside a function it gets past a shell's guards.

-- The names of the functions that may run a COPY TO, and of the tables, views and domains that may call those.
CREATE OR REPLACE FUNCTION shoal.exporters() RETURNS SETOF name LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN QUERY WITH RECURSIVE routines AS MATERIALIZED (
    SELECT oid, proname, prosrc FROM pg_proc
    WHERE oid >= 16384 AND pronamespace NOT IN ('shoal'::regnamespace, 'pg_catalog'::regnamespace)),
  exporters(class, object, name) AS (
    SELECT 'pg_proc'::regclass::oid, oid, proname FROM routines
    WHERE CASE WHEN prosrc ILIKE '%copy%' THEN prosrc ~* '\mcopy\M.*\mto\M' END
    UNION
    SELECT next.* FROM exporters e, LATERAL (
      SELECT 'pg_proc'::regclass::oid, oid, proname FROM routines
      WHERE CASE WHEN strpos(lower(prosrc), lower(e.name)) > 0 THEN shoal.words(prosrc) @> shoal.words(e.name) END
      UNION ALL
      -- A rule, a default, a trigger, a policy or a check has no name that a statement would hold, but its owner has.
      SELECT holder.* FROM pg_depend d, LATERAL (
        SELECT tableoid, oid, proname FROM pg_proc WHERE (tableoid, oid) = (d.classid, d.objid)
        UNION ALL
        SELECT tableoid, oid, relname FROM pg_class WHERE oid IN (
          SELECT d.objid WHERE d.classid = 'pg_class'::regclass
          UNION ALL SELECT refobjid FROM pg_depend WHERE (classid, objid) = (d.classid, d.objid)
            AND refclassid = 'pg_class'::regclass AND deptype IN ('a', 'i'))
        UNION ALL
        SELECT tableoid, oid, typname FROM pg_type WHERE typtype = 'd' AND oid IN (
          SELECT d.objid WHERE d.classid = 'pg_type'::regclass
          UNION ALL SELECT contypid FROM pg_constraint WHERE (tableoid, oid) = (d.classid, d.objid))) holder
      WHERE (d.refclassid, d.refobjid) = (e.class, e.object)) next)
  SELECT name FROM exporters;
END $$;

-- How often this session has lately read a shell. The count falls only while it is idle.
CREATE OR REPLACE FUNCTION shoal.shell_scans() RETURNS numeric LANGUAGE sql
SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(sum(pg_stat_get_xact_numscans(stxrelid)), 0) FROM shoal.guards()
$$;
