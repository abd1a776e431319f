-- The catalog's tables and views. Their layout is a stored format: see shoal.database.

CREATE TABLE IF NOT EXISTS shoal.workers (
  name text PRIMARY KEY,
  address text NOT NULL,
  -- The id of its database, so that an empty one in its place is noticed.
  database uuid NOT NULL,
  -- Shoal keeps nothing in such a database, and only reads attached tables there.
  read_only boolean NOT NULL,
  -- The fields of profile::Origin, as of its last joining.
  origin jsonb NOT NULL,
  state text NOT NULL DEFAULT 'down',
  -- Its share of the shards is in proportion to this.
  capacity double precision NOT NULL DEFAULT 1,
  -- Its time to get a row and to join one, against the other workers'.
  transfer_cost double precision NOT NULL DEFAULT 1,
  compare_cost double precision NOT NULL DEFAULT 1
);

-- Numbers the sets of shards, and their groups.
CREATE SEQUENCE IF NOT EXISTS shoal.ids AS integer;

-- Not nextval, which would change the client's lastval().
CREATE OR REPLACE FUNCTION shoal.next_id() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE id bigint;
BEGIN
  PERFORM shoal.claim(0);
  id := pg_catalog.setval('shoal.ids', last_value + 1) FROM shoal.ids;
  -- This frees the lock, and leaves the sequence as it is.
  RAISE SQLSTATE 'SH000';
EXCEPTION WHEN SQLSTATE 'SH000' THEN
  RETURN id;
END $$;

CREATE TABLE IF NOT EXISTS shoal.tables (
  relation regclass PRIMARY KEY,
  storage bigint NOT NULL UNIQUE,
  shard_name name NOT NULL,
  method text NOT NULL CHECK (method IN ('hash', 'range', 'list', 'colocated', 'round_robin', 'reference')),
  key_column name,
  -- For 'range' and 'list', the fields of catalog::scheme's Ranges and Lists; for 'colocated', the scheme's name.
  scheme jsonb,
  -- The tables of one group keep their shards of the same number on the same workers.
  colocation bigint NOT NULL DEFAULT shoal.next_id(),
  -- Whether only a table that asks for it joins this one's group.
  apart boolean NOT NULL DEFAULT false,
  -- For an application's table: its schema on the workers, its definition there, and what was declared of it.
  attachment jsonb,
  -- The version of the hash that has placed its rows, for a release that brings another.
  placement_hash integer NOT NULL DEFAULT 1,
  -- Anything but 'ready' lasts only until the coordinator has acted on the statement that set it.
  state text NOT NULL CHECK (state IN ('new', 'truncated', 'altered', 'ready')),
  layout text NOT NULL,
  labels text[] NOT NULL,
  features jsonb NOT NULL,
  -- Its shoal.column_list as the shards have it.
  columns jsonb
);

CREATE TABLE IF NOT EXISTS shoal.placements (
  relation regclass REFERENCES shoal.tables ON DELETE CASCADE,
  shard integer,
  replica integer,
  node text NOT NULL REFERENCES shoal.workers,
  PRIMARY KEY (relation, shard, replica)
);

-- The copies that have missed a write. They are not read until they are rebuilt.
CREATE TABLE IF NOT EXISTS shoal.stale_copies (storage bigint, shard integer, node text, PRIMARY KEY (storage, shard, node));

-- Not a view, since pg_dump forbids its session to read any.
CREATE OR REPLACE FUNCTION shoal.copies()
RETURNS TABLE (relation regclass, storage bigint, shard integer, replica integer, node text, is_stale boolean)
LANGUAGE sql STABLE AS $$
  SELECT t.relation, t.storage, p.shard, p.replica, p.node, s.node IS NOT NULL
  FROM shoal.tables t JOIN shoal.placements p USING (relation)
  LEFT JOIN shoal.stale_copies s ON (s.storage, s.shard, s.node) = (t.storage, p.shard, p.node)
$$;

-- A write that the workers have prepared is committed exactly if its row here is.
CREATE TABLE IF NOT EXISTS shoal.writes (id bigint PRIMARY KEY);

CREATE TABLE IF NOT EXISTS shoal.query_log (
  id bigint PRIMARY KEY,
  query text NOT NULL,
  state text NOT NULL,
  duration_ms double precision NOT NULL,
  bytes_shuffled bigint NOT NULL,
  retries integer NOT NULL,
  redone_ms double precision NOT NULL,
  rows bigint NOT NULL,
  user_name name NOT NULL,
  started timestamptz NOT NULL,
  error text,
  shared boolean NOT NULL,
  -- The session's user. Several may act as one role, and a name can pass to a new one.
  login oid NOT NULL
);

-- The fields of optimize::monitor::Record.
CREATE TABLE IF NOT EXISTS shoal.plan_log (
  signature bigint PRIMARY KEY,
  runs bigint NOT NULL,
  estimated_rows double precision NOT NULL,
  actual_rows double precision NOT NULL,
  exact boolean NOT NULL,
  time_ms double precision NOT NULL,
  learned_rows double precision,
  learned_exactly boolean NOT NULL,
  tables jsonb NOT NULL,
  seen_at double precision NOT NULL
);

CREATE OR REPLACE VIEW shoal.plan_history AS
  SELECT to_hex(signature) AS signature,
    ARRAY(SELECT relation::text FROM shoal.tables t WHERE l.tables ? t.storage::text ORDER BY 1) AS tables,
    runs, round(estimated_rows) AS estimated_rows, actual_rows, exact, learned_rows, time_ms,
    to_timestamp(seen_at) AS last_run
  FROM shoal.plan_log l ORDER BY seen_at;

-- A signature is a hash of constants, which could be guessed from it.
GRANT SELECT ON shoal.plan_history TO pg_read_all_stats;

CREATE OR REPLACE VIEW shoal.nodes AS
  SELECT name, state, address, read_only, (origin -> 'is_standby')::boolean AS standby, capacity, transfer_cost,
    compare_cost
  FROM shoal.workers ORDER BY length(name), name;

CREATE OR REPLACE VIEW shoal.shards AS
  SELECT relation::text AS table_name, shard, node, method, key_column, replica,
    CASE WHEN scheme IS NULL THEN NULL WHEN shoal.shows_bounds(relation, key_column)
      THEN shoal.bounds(method, scheme, shard) END AS bounds, colocation, attachment IS NOT NULL AS attached,
    (storage, shard, node) IN (TABLE shoal.stale_copies) AS stale
  FROM shoal.tables JOIN shoal.placements USING (relation) ORDER BY 1, 2, replica;

CREATE OR REPLACE VIEW shoal.queries WITH (security_barrier) AS
  SELECT id, query, state, duration_ms, bytes_shuffled, retries, redone_ms, rows, user_name, started, error, shared
  FROM shoal.query_log
  WHERE (user_name, login) = (current_user, (SELECT oid FROM pg_roles WHERE rolname = session_user))
    OR pg_has_role('pg_read_all_stats', 'USAGE') ORDER BY id;

GRANT SELECT ON shoal.nodes, shoal.shards, shoal.queries TO PUBLIC;

-- A transaction holds this lock while it works on a set of shards, which keeps the clean-up away.
CREATE OR REPLACE FUNCTION shoal.claim(id bigint, wait boolean DEFAULT true) RETURNS boolean
LANGUAGE plpgsql AS $$ BEGIN
  IF wait THEN
    PERFORM pg_advisory_xact_lock(1399353185, id::integer);
  END IF;
  RETURN pg_try_advisory_xact_lock(1399353185, id::integer);
END $$;

CREATE OR REPLACE FUNCTION shoal.claimed() RETURNS SETOF bigint LANGUAGE sql AS $$
  SELECT objid::bigint FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND classid = 1399353185 AND objsubid = 2
$$;

-- A write has the id of the catalog's transaction that decides it.
CREATE OR REPLACE FUNCTION shoal.begin_write() RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE id bigint := pg_current_xact_id()::text;
BEGIN
  INSERT INTO shoal.writes VALUES (id);
  -- The workers commit on the strength of this row, so it must not be lost in a crash.
  IF current_setting('synchronous_commit') = 'off' THEN
    PERFORM set_config('synchronous_commit', 'local', true);
  END IF;
  RETURN id;
END $$;

-- Gives the id of a write for the workers to prepare, or null if one worker's own commit will do.
CREATE OR REPLACE FUNCTION shoal.before_commit(has_several_branches boolean) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
  -- Deferred triggers may wait for locks, which the commit itself must not: it holds up all readers.
  SET CONSTRAINTS ALL IMMEDIATE;
  RETURN CASE WHEN has_several_branches OR pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL
    THEN shoal.begin_write() END;
END $$;

-- Ids that the workers' shards had reached before the catalog, as after its restoring from a backup. Shards in these
-- ranges are kept.
CREATE TABLE IF NOT EXISTS shoal.unknown_shards (first_id bigint NOT NULL, last_id bigint NOT NULL);

CREATE OR REPLACE FUNCTION shoal.skip_ids(last_id bigint) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.claim(0);
  PERFORM setval('shoal.ids', greatest(last_value, last_id)) FROM shoal.ids;
END $$;

-- What the janitor holds the workers' shards against.
CREATE OR REPLACE FUNCTION shoal.holdings() RETURNS jsonb LANGUAGE sql STABLE AS $$
  SELECT jsonb_build_object('workers', (SELECT count(*) FROM shoal.workers),
    'unknown', ARRAY(SELECT jsonb_build_array(first_id, last_id) FROM shoal.unknown_shards),
    'has_needless_marks', EXISTS (SELECT FROM shoal.stale_copies WHERE storage NOT IN (SELECT storage FROM shoal.tables)),
    'copies', ARRAY(SELECT jsonb_build_array(storage, shard, node) FROM shoal.copies()))
$$;

-- Those of sets of shards that no table has. A set is claimed until the transaction that has made it is visible.
CREATE OR REPLACE FUNCTION shoal.forget_stale_copies() RETURNS void LANGUAGE plpgsql AS $$
DECLARE unclaimed bigint[] := ARRAY(SELECT storage FROM shoal.stale_copies EXCEPT SELECT shoal.claimed());
BEGIN
  DELETE FROM shoal.stale_copies WHERE storage = ANY (unclaimed) AND storage NOT IN (SELECT storage FROM shoal.tables);
END $$;
