-- How a change that was made on one copy of a shard reaches the others.
--
-- Copies share no row ids, so a row is named by its value, in text form. Equal rows can stand in for each other.

-- The changes of a shard that is being copied to another worker.
CREATE TABLE IF NOT EXISTS shoal.change_log (shard name NOT NULL, old text, new text);

-- A transaction's settings say whether its changes are reported to the coordinator, and whose are logged.
CREATE OR REPLACE FUNCTION shoal.report_change() RETURNS trigger LANGUAGE plpgsql
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3
SET bytea_output = hex AS $$ BEGIN
  IF current_setting('shoal.capturing', true) = 'on' THEN
    RAISE INFO USING ERRCODE = 'SH002', MESSAGE = coalesce(NEW::text, ''), DETAIL = coalesce(OLD::text, '');
  END IF;
  IF TG_TABLE_SCHEMA = ANY (string_to_array(current_setting('shoal.logging', true), ' ')) THEN
    INSERT INTO shoal.change_log VALUES (TG_TABLE_SCHEMA, OLD::text, NEW::text);
  END IF;
  RETURN NULL;
END $$;

-- Empties a shard's log, and gives the rows that have gone since the last time, and then those that have come.
CREATE OR REPLACE FUNCTION shoal.take_changes(logged name) RETURNS TABLE (spelled text, comes boolean) LANGUAGE sql AS $$
  WITH taken AS (DELETE FROM shoal.change_log WHERE shard = logged RETURNING old, new)
  SELECT spelled, surplus > 0 FROM (
    SELECT spelled COLLATE "C", sum(sign) AS surplus FROM taken, LATERAL (VALUES (old, -1), (new, 1)) v(spelled, sign)
    WHERE spelled IS NOT NULL GROUP BY 1) net, generate_series(1, abs(surplus))
  ORDER BY 2
$$;

-- Opens a cursor under the snapshot of the query that calls this, which is what STABLE means.
CREATE OR REPLACE FUNCTION shoal.open_statement(turn integer) RETURNS integer LANGUAGE plpgsql STABLE AS $$
DECLARE rows refcursor := 'shoal_rows';
BEGIN
  OPEN rows NO SCROLL FOR EXECUTE current_setting('shoal.statement');
  RETURN turn;
END $$;

-- A condition that an index can serve, and that holds if the stored row t equals the given row g.
CREATE OR REPLACE FUNCTION shoal.indexed_match(shard regclass, keyed_only boolean) RETURNS text
LANGUAGE plpgsql STABLE AS $$ BEGIN
  RETURN (
    SELECT string_agg(format(CASE WHEN attnotnull THEN 't.%1$I = (g.value).%1$I'
      ELSE '(t.%1$I = (g.value).%1$I OR t.%1$I IS NULL AND (g.value).%1$I IS NULL)' END, attname), ' AND ')
    FROM pg_index i JOIN pg_attribute ON attrelid = shard
      AND attnum = ANY (indkey[0:CASE WHEN indisunique THEN indnkeyatts - 1 ELSE 0 END])
    WHERE indrelid = shard AND indpred IS NULL AND indexprs IS NULL
      AND (SELECT amname = 'btree' FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE c.oid = indexrelid)
    GROUP BY indexrelid, indisunique
    HAVING bool_and((SELECT typnamespace = 11 OR typtype = 'e' FROM pg_type WHERE oid = atttypid))
      AND (NOT keyed_only OR indisunique AND bool_and(attnotnull))
    ORDER BY indisunique AND bool_and(attnotnull) DESC, indisunique DESC, indexrelid LIMIT 1);
END $$;

-- A query that gives each row of the text array $1 its position, and the id of a stored row of its own, if any.
CREATE OR REPLACE FUNCTION shoal.pairing(shard regclass, count integer) RETURNS text LANGUAGE plpgsql STABLE AS $$
-- With many rows, an index that is not a key could lead to the whole table for each.
DECLARE indexed text := shoal.indexed_match(shard, count > 10);
BEGIN
  RETURN format('WITH given AS MATERIALIZED (
      SELECT value, value::text COLLATE "C" AS spelled, position, row_number() OVER (PARTITION BY value::text
        COLLATE "C" ORDER BY position) AS turn
      FROM (SELECT text::%1$s AS value, position FROM unnest($1) WITH ORDINALITY u(text, position) OFFSET 0) parsed)
    SELECT position, id FROM given JOIN (
      SELECT t.ctid AS id, g.spelled, row_number() OVER (PARTITION BY g.spelled) AS turn
      FROM %1$s t JOIN given g ON g.turn = 1 AND %2$s) stored USING (spelled, turn)', shard,
    CASE WHEN indexed IS NULL THEN 'ROW(t.*)::text COLLATE "C" = g.spelled'
      ELSE indexed || ' AND (ROW(t.*)::text COLLATE "C" = g.spelled) IS TRUE' END);
END $$;

-- Locks the rows with these values by a clause about t, and gives the positions of those that are there.
CREATE OR REPLACE FUNCTION shoal.lock_rows(shard regclass, olds text[], clause text) RETURNS SETOF integer
LANGUAGE plpgsql
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3 AS $$
DECLARE keyed text := shoal.indexed_match(shard, true);
BEGIN
  -- A row that has changed is locked too, so that it stays as the next try finds it.
  IF keyed IS NOT NULL AND clause !~ 'SKIP' THEN
    EXECUTE format('SELECT count(*) FROM (SELECT FROM %1$s t, (SELECT text::%1$s AS value FROM unnest($1) text
      OFFSET 0) g WHERE %2$s %3$s) locked', shard, keyed, clause) USING olds;
  END IF;
  RETURN QUERY EXECUTE format('WITH pairs AS MATERIALIZED (%s) SELECT position::integer FROM pairs WHERE id IN (
    SELECT ctid FROM %s t WHERE ctid = ANY (ARRAY(SELECT id FROM pairs)) %s)',
    shoal.pairing(shard, cardinality(olds)), shard, clause) USING olds;
END $$;

CREATE OR REPLACE FUNCTION shoal.check_applied(shard regclass, applied bigint, wanted bigint) RETURNS void
LANGUAGE plpgsql AS $$ BEGIN
  IF applied <> wanted THEN
    RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent update',
      DETAIL = format('%s lacks %s of the rows to be changed.', shard, wanted - applied);
  END IF;
END $$;

-- Makes changes of different rows: each old row becomes the new one. No old row inserts, and no new row deletes.
CREATE OR REPLACE FUNCTION shoal.apply_changes(shard regclass, olds text[], news text[]) RETURNS void LANGUAGE plpgsql
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3 AS $$
DECLARE
  deleted text[]; inserted text[]; before text[]; after text[]; names text; fields text; applied bigint;
BEGIN
  SELECT array_agg(old) FILTER (WHERE new IS NULL), array_agg(new) FILTER (WHERE old IS NULL),
    array_agg(old) FILTER (WHERE num_nulls(old, new) = 0), array_agg(new) FILTER (WHERE num_nulls(old, new) = 0)
  INTO deleted, inserted, before, after FROM unnest(olds, news) u(old, new);
  SELECT string_agg(quote_ident(attname), ', '), string_agg(format('(g.value).%I', attname), ', ') INTO names, fields
  FROM pg_attribute WHERE attrelid = shard AND attnum > 0 AND NOT attisdropped AND attgenerated = '';
  IF deleted IS NOT NULL THEN
    EXECUTE format('DELETE FROM %s WHERE ctid = ANY (ARRAY(SELECT id FROM (%s) pairs))', shard,
      shoal.pairing(shard, cardinality(deleted))) USING deleted;
    GET DIAGNOSTICS applied = ROW_COUNT;
    PERFORM shoal.check_applied(shard, applied, cardinality(deleted));
  END IF;
  -- A real update lets a writer that waits for the row go on with its new version.
  IF before IS NOT NULL THEN
    BEGIN
      EXECUTE format('WITH pairs AS MATERIALIZED (%1$s), g AS MATERIALIZED (
          SELECT id, text::%2$s AS value FROM pairs JOIN unnest($2) WITH ORDINALITY u(text, position) USING (position))
        UPDATE %2$s t SET (%3$s) = ROW(%4$s) FROM g WHERE t.ctid = g.id AND t.ctid = ANY (ARRAY(SELECT id FROM g))',
        shoal.pairing(shard, cardinality(before)), shard, names, fields) USING before, after;
      GET DIAGNOSTICS applied = ROW_COUNT;
      PERFORM shoal.check_applied(shard, applied, cardinality(before));
    -- The keys may collide only in the order that this copy has the rows in.
    EXCEPTION WHEN unique_violation OR exclusion_violation THEN
      PERFORM shoal.apply_changes(shard, before, '{}');
      inserted := after || inserted;
    END;
  END IF;
  IF inserted IS NOT NULL THEN
    EXECUTE format('INSERT INTO %1$s (%2$s) SELECT %3$s FROM (SELECT text::%1$s AS value FROM unnest($1) text
      OFFSET 0) g', shard, names, fields) USING inserted;
  END IF;
END $$;
