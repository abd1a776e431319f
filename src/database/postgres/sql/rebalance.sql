-- Moving shards between workers: the functions that users call, and the catalog's side of each move.

CREATE TABLE IF NOT EXISTS shoal.move_log (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  tables text NOT NULL,
  shard integer NOT NULL,
  source text,
  target text,
  state text NOT NULL DEFAULT 'waiting',
  rows bigint NOT NULL DEFAULT 0,
  pause_ms double precision,
  planned timestamptz NOT NULL DEFAULT now(),
  error text
);

CREATE OR REPLACE VIEW shoal.moves AS SELECT * FROM shoal.move_log ORDER BY id;
GRANT SELECT ON shoal.moves TO PUBLIC;

CREATE OR REPLACE FUNCTION shoal.check_worker(worker text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  IF NOT EXISTS (SELECT FROM shoal.nodes WHERE name = worker) THEN
    RAISE undefined_object USING MESSAGE = format('worker "%s" does not exist', worker);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION shoal.set_capacity(worker text, capacity double precision) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.check_worker(worker);
  IF (capacity BETWEEN 0 AND 1e6) IS NOT TRUE THEN
    RAISE invalid_parameter_value USING MESSAGE = 'a capacity must be from 0 to 1000000';
  END IF;
  UPDATE shoal.workers SET capacity = set_capacity.capacity WHERE name = worker;
END $$;

CREATE OR REPLACE FUNCTION shoal.ask_rebalancing(drained text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  IF NOT shoal.is_on('shoal.driving') THEN
    PERFORM shoal.refuse('shards cannot be moved from here', 'Send the call as a statement of its own.');
  END IF;
  PERFORM shoal.add_to_list('shoal.rebalancing', drained);
END $$;

CREATE OR REPLACE FUNCTION shoal.rebalance() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.ask_rebalancing(NULL);
END $$;

CREATE OR REPLACE FUNCTION shoal.drain(worker text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.check_worker(worker), shoal.ask_rebalancing(worker);
END $$;

-- Forgets a worker that has gone for good.
CREATE OR REPLACE FUNCTION shoal.remove_worker(worker text) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.check_worker(worker);
  IF EXISTS (SELECT FROM shoal.placements WHERE node = worker) THEN
    RAISE dependent_objects_still_exist USING MESSAGE = format('%s still holds shards', worker),
      HINT = 'Call shoal.drain first.';
  ELSIF (SELECT state = 'up' FROM shoal.workers WHERE name = worker) THEN
    RAISE object_in_use USING MESSAGE = format('%s is up', worker), HINT = 'Stop its node first.';
  END IF;
  DELETE FROM shoal.workers WHERE name = worker;
END $$;

REVOKE ALL ON FUNCTION shoal.set_capacity, shoal.rebalance, shoal.drain, shoal.remove_worker FROM PUBLIC;

-- The workers that are to be drained, with null for a rebalance. Anybody can set the setting, so rights count here.
CREATE OR REPLACE FUNCTION shoal.take_rebalancing() RETURNS jsonb LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE asked jsonb := shoal.take_list('shoal.rebalancing');
BEGIN
  RETURN to_jsonb(ARRAY(SELECT drained FROM jsonb_array_elements_text(asked) drained WHERE has_function_privilege(
    CASE WHEN drained IS NULL THEN 'shoal.rebalance()' ELSE 'shoal.drain(text)' END, 'EXECUTE')));
END $$;

CREATE OR REPLACE FUNCTION shoal.cluster_layout() RETURNS jsonb LANGUAGE sql STABLE AS $$
  WITH holders AS (
    SELECT colocation, shard, node, min(replica) AS replica,
      coalesce(array_agg(storage) FILTER (WHERE is_stale), '{}') AS stale
    FROM shoal.copies() JOIN shoal.tables USING (relation, storage) WHERE attachment IS NULL GROUP BY 1, 2, 3
  ), groups AS (
    SELECT colocation, string_agg(relation::text, ', ' ORDER BY storage) AS tables, array_agg(storage) AS storages,
      bool_and(method = 'reference') AS is_reference
    FROM shoal.tables GROUP BY 1)
  SELECT jsonb_build_object(
    'capacities', (SELECT coalesce(jsonb_object_agg(name, capacity), '{}') FROM shoal.workers WHERE NOT read_only),
    'units', ARRAY(
      SELECT jsonb_build_object('group', colocation, 'shard', shard, 'tables', tables, 'storages', storages,
        'is_reference', is_reference,
        'holders', jsonb_agg(jsonb_build_object('node', node, 'stale', stale) ORDER BY replica, node))
      FROM holders JOIN groups USING (colocation)
      GROUP BY colocation, shard, tables, storages, is_reference ORDER BY colocation, shard))
$$;

CREATE OR REPLACE FUNCTION shoal.announce_move(tables text, shard integer, source text, target text) RETURNS bigint
LANGUAGE sql AS $$
  DELETE FROM shoal.move_log WHERE id <= (SELECT max(id) - 10000 FROM shoal.move_log);
  INSERT INTO shoal.move_log (tables, shard, source, target) VALUES ($1, $2, nullif($3, ''), nullif($4, '')) RETURNING id
$$;

-- Changes whenever a table's shards are redefined, or another table joins its group.
CREATE OR REPLACE FUNCTION shoal.version_of(moved bigint) RETURNS text LANGUAGE sql STABLE AS $$
  SELECT t.xmin::text || ' ' || (SELECT array_agg(storage ORDER BY storage)::text FROM shoal.tables WHERE colocation = t.colocation)
  FROM shoal.tables t WHERE storage = moved
$$;

-- Locks a group's tables against DDL, and describes those that need this move. An empty name is no worker.
CREATE OR REPLACE FUNCTION shoal.begin_move(moved bigint, number integer, source text, target text) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE shell regclass;
BEGIN
  FOR shell IN SELECT relation FROM shoal.tables WHERE colocation = moved ORDER BY storage LOOP
    EXECUTE format('LOCK %s IN ROW EXCLUSIVE MODE', shell);
  END LOOP;
  RETURN to_jsonb(ARRAY(
    SELECT shoal.blueprint(t) || jsonb_build_object('version', shoal.version_of(storage)) FROM shoal.tables t
    WHERE colocation = moved AND (
      SELECT CASE WHEN source = target THEN bool_or(node = source AND is_stale)
        ELSE (source = '' OR bool_or(node = source)) AND NOT bool_or(node = target) END
      FROM shoal.copies() c WHERE c.storage = t.storage AND shard = number)
    ORDER BY storage));
END $$;

CREATE OR REPLACE FUNCTION shoal.end_move(moved bigint, version text, number integer, source text, target text)
RETURNS void LANGUAGE plpgsql SET lock_timeout = '200ms' AS $$
DECLARE shell regclass;
BEGIN
  PERFORM FROM shoal.tables WHERE storage = moved FOR NO KEY UPDATE;
  -- The update fails a TRUNCATE whose snapshot has the old placements.
  UPDATE shoal.tables SET storage = storage WHERE storage = moved AND shoal.version_of(moved) = version
    RETURNING relation INTO shell;
  IF shell IS NULL THEN
    RAISE serialization_failure USING MESSAGE = 'a table was changed while its shard was moved';
  ELSIF source = '' THEN
    INSERT INTO shoal.placements SELECT shell, number, max(replica) + 1, target FROM shoal.placements WHERE relation = shell;
  ELSIF target = '' THEN
    DELETE FROM shoal.placements WHERE (relation, shard, node) = (shell, number, source);
  ELSE
    UPDATE shoal.placements SET node = target WHERE (relation, shard, node) = (shell, number, source);
  END IF;
  DELETE FROM shoal.stale_copies WHERE (storage, shard) = (moved, number) AND node IN (source, target);
END $$;

-- The good copies of one shard of each of these sets, once any move that is being committed has ended.
CREATE OR REPLACE FUNCTION shoal.holders(storages bigint[], number integer) RETURNS jsonb LANGUAGE plpgsql AS $$ BEGIN
  PERFORM FROM shoal.tables WHERE storage = ANY (storages) FOR SHARE;
  RETURN to_jsonb(ARRAY(SELECT jsonb_build_array(storage, jsonb_agg(node ORDER BY replica)) FROM shoal.copies()
    WHERE storage = ANY (storages) AND shard = number AND NOT is_stale GROUP BY storage));
END $$;
