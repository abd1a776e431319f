-- Counts the transactions that have written a table, so that Shoal's cache can tell whether it has changed.
--
-- Each adds a row of its own, so none waits for another, and a snapshot sees the count that goes with its rows.
-- Workers install this themselves. It also stands alone, for an application's database.

CREATE SCHEMA IF NOT EXISTS shoal;
GRANT USAGE ON SCHEMA shoal TO PUBLIC;

-- It is logged because a prepared transaction outlives a crash. `began` tells apart the ids of a restored dump.
CREATE TABLE IF NOT EXISTS shoal.marks (
  relation oid,
  writer xid8,
  began timestamptz,
  writes bigint NOT NULL,
  PRIMARY KEY (relation, writer, began)
);
GRANT SELECT ON shoal.marks TO PUBLIC;

CREATE OR REPLACE FUNCTION shoal.mark_write() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  INSERT INTO shoal.marks VALUES (TG_RELID, pg_current_xact_id(), now(), 1) ON CONFLICT DO NOTHING;
  -- One writer in 64 folds the others' rows into its own. To a serializable one, reading them would be a conflict.
  IF FOUND AND hashtext(pg_current_xact_id()::text) & 63 = 0
    AND current_setting('transaction_isolation') <> 'serializable' THEN
    BEGIN
      WITH folded AS (
        DELETE FROM shoal.marks WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM shoal.marks WHERE relation = TG_RELID AND writer <> pg_current_xact_id()
          FOR UPDATE SKIP LOCKED))
        RETURNING writes)
      UPDATE shoal.marks SET writes = writes + (SELECT coalesce(sum(writes), 0) FROM folded)
      WHERE (relation, writer, began) = (TG_RELID, pg_current_xact_id(), now());
    -- Another has folded them since this one's snapshot.
    EXCEPTION WHEN serialization_failure THEN NULL;
    END;
  END IF;
  RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION shoal.mark_write FROM PUBLIC;

-- Starts counting for a table and for the partitions and children that it has now.
CREATE OR REPLACE FUNCTION shoal.mark_writes(relation regclass) RETURNS void LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  EXECUTE format('CREATE OR REPLACE TRIGGER shoal_mark BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %1$s
    EXECUTE FUNCTION shoal.mark_write(); ALTER TABLE %1$s ENABLE ALWAYS TRIGGER shoal_mark', relation);
  -- Logical replication fires no trigger for a statement.
  IF (SELECT relkind = 'r' FROM pg_class WHERE oid = relation) THEN
    EXECUTE format('CREATE OR REPLACE TRIGGER shoal_mark_replica AFTER INSERT OR UPDATE OR DELETE ON %1$s FOR EACH ROW
      EXECUTE FUNCTION shoal.mark_write(); ALTER TABLE %1$s ENABLE REPLICA TRIGGER shoal_mark_replica', relation);
  END IF;
  PERFORM shoal.mark_writes(inhrelid) FROM pg_inherits WHERE inhparent = relation;
END $$;
