-- COPY TO reads a table without a plan, so inside a function it gets past a shell's guards.

-- The names of the functions that may run a COPY TO, and of the tables whose triggers may.
CREATE OR REPLACE FUNCTION shoal.exporters() RETURNS SETOF name LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN QUERY WITH RECURSIVE routines AS MATERIALIZED (
    SELECT oid, proname, prosrc FROM pg_proc
    WHERE oid >= 16384 AND pronamespace NOT IN ('shoal'::regnamespace, 'pg_catalog'::regnamespace)),
  exporters(routine, name) AS (
    SELECT oid, proname FROM routines WHERE CASE WHEN prosrc ILIKE '%copy%' THEN prosrc ~* '\mcopy\M.*\mto\M' END
    UNION
    SELECT next.* FROM exporters e, LATERAL (
      SELECT oid, proname FROM routines
      WHERE CASE WHEN strpos(lower(prosrc), lower(e.name)) > 0 THEN shoal.words(prosrc) @> shoal.words(e.name) END
      UNION ALL
      SELECT p.oid, proname FROM pg_depend JOIN pg_proc p ON p.oid = objid AND p.tableoid = classid
      WHERE refclassid = 'pg_proc'::regclass AND refobjid = e.routine
      UNION ALL
      SELECT 0, relname FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid WHERE tgfoid = e.routine) next)
  SELECT name FROM exporters;
END $$;

-- How often this session has lately read a shell. The count falls only while it is idle.
CREATE OR REPLACE FUNCTION shoal.shell_scans() RETURNS numeric LANGUAGE sql
SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(sum(pg_stat_get_xact_numscans(stxrelid)), 0) FROM shoal.guards()
$$;
