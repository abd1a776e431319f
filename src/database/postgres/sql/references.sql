-- Tables that follow a parent, and the constraints across shards that keep them beside it.
--
-- The reference is a foreign key on the shells, so PostgreSQL itself guards TRUNCATE and DROP. The shards note the
-- keys that a statement changes (watch.sql), and the coordinator checks those.

-- The changes of a column that its shards note. A row outlives its constraint, so that dropping one needs no worker.
CREATE TABLE IF NOT EXISTS shoal.watched_keys (
  relation regclass REFERENCES shoal.tables ON DELETE CASCADE,
  attnum smallint,
  change text CHECK (change IN ('added', 'removed')),
  -- The foreign key or the unique index, which was true of all rows when the table was distributed.
  enforces oid,
  PRIMARY KEY (relation, attnum, change, enforces)
);

CREATE OR REPLACE FUNCTION shoal.column_name(relation regclass, number smallint) RETURNS name LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT attname FROM pg_attribute WHERE attrelid = relation AND attnum = number AND NOT attisdropped
$$;

-- The features, as in shoal.features, that have a table's shards take their notes.
CREATE OR REPLACE FUNCTION shoal.watches(target regclass) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(jsonb_agg(jsonb_build_array(call || 'true)', call || 'false)') ORDER BY call), '[]') FROM (
    SELECT DISTINCT 'SELECT shoal.watch_keys(%L, %L, '
      || replace(quote_literal(shoal.column_name(relation, attnum)), '%', '%%') || format(', %L, ', change)
    FROM shoal.watched_keys WHERE relation = target) calls(call)
  WHERE call IS NOT NULL
$$;

-- Whether a unique index is enforced across shards, or will be once its table is distributed.
CREATE OR REPLACE FUNCTION shoal.spans_shards(i pg_catalog.pg_index) RETURNS boolean LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT EXISTS (
    SELECT FROM pg_attribute a, pg_opclass o
    WHERE (a.attrelid, a.attnum, o.oid) = (i.indrelid, i.indkey[0], i.indclass[0]) AND i.indnkeyatts = 1
      AND i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL AND a.attnotnull
      AND i.indcollation[0] = a.attcollation AND o.opcdefault
      AND (o.opcname = 'bpchar_ops') = (shoal.key_type(i.indrelid, a.attname) = 'bpchar'::regtype)
      AND shoal.is_hashable(i.indrelid, a.attname))
    AND CASE WHEN EXISTS (SELECT FROM shoal.tables WHERE relation = i.indrelid)
      THEN EXISTS (SELECT FROM shoal.watched_keys WHERE relation = i.indrelid AND enforces = i.indexrelid)
      ELSE EXISTS (SELECT FROM pg_constraint WHERE contype = 'f' AND i.indrelid IN (conrelid, confrelid)) END
$$;

-- Why a foreign key from or to a table that is distributed in this way cannot be enforced, if it cannot.
CREATE OR REPLACE FUNCTION shoal.reference_obstacle(c pg_catalog.pg_constraint, target regclass, method text,
  key_column name) RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT format('foreign key %I cannot be enforced across shards, since ', c.conname) || CASE
    WHEN c.conrelid = c.confrelid THEN 'it refers to its own table'
    WHEN cardinality(c.conkey) > 1 THEN 'it has several columns'
    WHEN c.condeferrable THEN 'it is deferrable'
    WHEN parent.attachment IS NOT NULL THEN format('%s is attached', c.confrelid::regclass)
    WHEN 'reference' IN (reference_obstacle.method, parent.method) THEN 'a reference table takes part in it'
    WHEN NOT shoal.is_hashable(c.confrelid, shoal.column_name(c.confrelid, c.confkey[1]))
      THEN 'Shoal cannot tell which of its values are equal'
    WHEN EXISTS (SELECT FROM shoal.tables WHERE relation = c.conrelid) THEN CASE
      WHEN NOT EXISTS (SELECT FROM shoal.watched_keys WHERE relation = c.conrelid AND enforces = c.oid)
      THEN format('it was not there when %s was distributed', c.conrelid::regclass) END
    WHEN c.confrelid = target THEN NULL
    WHEN parent.relation IS NULL THEN format('%s is not distributed', c.confrelid::regclass)
    WHEN shoal.column_name(target, c.conkey[1]) IS DISTINCT FROM reference_obstacle.key_column
      THEN 'it is not on the distribution column'
  END FROM (VALUES (c.confrelid)) v(id) LEFT JOIN shoal.tables parent ON parent.relation = id
$$;

-- Whether a table whose rows are found through their parent has lost its reference to it.
CREATE OR REPLACE FUNCTION shoal.is_orphaned(target regclass) RETURNS boolean LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT EXISTS (SELECT FROM shoal.tables JOIN shoal.watched_keys USING (relation)
      WHERE relation = target AND method = 'colocated')
    AND NOT EXISTS (SELECT FROM pg_constraint WHERE contype = 'f' AND conrelid = target)
$$;

-- The name of the scheme by which a column that is unique across shards tells a row's shard.
CREATE OR REPLACE FUNCTION shoal.scheme_name(relation regclass, number smallint) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
  SELECT pg_catalog.format('column %s of table %s', number, relation::oid)
$$;

-- The method and the scheme of a table that follows this column.
CREATE OR REPLACE FUNCTION shoal.scheme_of(target regclass, number smallint, OUT method text, OUT scheme jsonb)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT CASE WHEN is_key THEN method ELSE 'colocated' END,
    CASE WHEN is_key THEN scheme ELSE to_jsonb(shoal.scheme_name(target, number)) END
  FROM shoal.tables, LATERAL (SELECT key_column = shoal.column_name(target, number)) k(is_key) WHERE relation = target
$$;

-- The unique indexes of a distributed table that the coordinator enforces.
CREATE OR REPLACE FUNCTION shoal.spanning_indexes(target regclass)
RETURNS TABLE (index name, key_column name, scheme text) LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT relname, shoal.column_name(target, attnum), shoal.scheme_name(target, attnum)
  FROM shoal.watched_keys JOIN pg_index ON indexrelid = enforces AND indrelid = target
    JOIN pg_class c ON c.oid = enforces
  WHERE relation = target ORDER BY enforces
$$;

-- Has the foreign keys of a table that has just been placed enforced from now on.
CREATE OR REPLACE FUNCTION shoal.tie_to_parents(own shoal.tables) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE c pg_constraint;
BEGIN
  FOR c IN SELECT * FROM pg_constraint WHERE contype = 'f' AND conrelid = own.relation ORDER BY oid LOOP
    EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', c.confrelid::regclass);
    IF own.colocation <> (SELECT colocation FROM shoal.tables WHERE relation = c.confrelid)
      OR (own.method, own.scheme) IS DISTINCT FROM shoal.scheme_of(c.confrelid, c.confkey[1]) THEN
      PERFORM shoal.refuse(format('table %s cannot be distributed: foreign key %I cannot be enforced across shards, '
        'since its rows would not be beside those that they refer to', own.relation, c.conname),
        format('Give follows => %L.', c.confrelid::regclass));
    END IF;
    PERFORM shoal.check_same_keys(own.relation, own.key_column, c.confrelid,
      shoal.column_name(c.confrelid, c.confkey[1]), true);
    INSERT INTO shoal.watched_keys
      VALUES (own.relation, c.conkey[1], 'added', c.oid), (c.confrelid, c.confkey[1], 'removed', c.oid);
    UPDATE shoal.tables SET features = shoal.features(relation),
      state = CASE state WHEN 'ready' THEN 'altered' ELSE state END
    WHERE relation = c.confrelid;
    -- The coordinator validates it before this statement ends. PostgreSQL could not, from a shell.
    UPDATE pg_constraint SET convalidated = true WHERE oid = c.oid AND NOT convalidated;
  END LOOP;
END $$;

-- Gives a table that has no foreign key from this column to the parent one to the parent's primary key.
CREATE OR REPLACE FUNCTION shoal.refer(target regclass, key_column name, parent regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF target IS NULL OR key_column IS NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = 'to follow a parent, a table and its referring column must be given';
  ELSIF shoal.shards_of(parent) IS NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = format('table %s is not distributed', parent);
  ELSIF shoal.shards_of(target) IS NULL AND NOT EXISTS (SELECT FROM pg_constraint WHERE contype = 'f'
    AND conrelid = target AND confrelid = parent AND shoal.column_name(target, conkey[1]) = key_column)
  THEN
    EXECUTE format('ALTER TABLE %s ADD FOREIGN KEY (%I) REFERENCES %s NOT VALID', target, key_column, parent);
  END IF;
END $$;

-- A table that refers to its parent's key takes the parent's method. Any other is placed by looking its parents up.
CREATE OR REPLACE FUNCTION shoal.follow(target regclass, key_column name, parent regclass) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE followed record;
BEGIN
  PERFORM shoal.check_distributable(target, 'colocated', key_column);
  -- This also keeps the parent's shards from moving.
  EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', (SELECT confrelid::regclass FROM pg_constraint
    WHERE contype = 'f' AND conrelid = target AND confrelid = parent LIMIT 1));
  SELECT s.* INTO STRICT followed FROM pg_constraint, shoal.scheme_of(parent, confkey[1]) s
    WHERE contype = 'f' AND conrelid = target AND confrelid = parent ORDER BY oid LIMIT 1;
  PERFORM shoal.enter(target, followed.method, key_column, followed.scheme,
    (SELECT max(shard) + 1 FROM shoal.placements WHERE relation = parent), parent, false);
END $$;

-- Keeps the tables at the other ends of a table's foreign keys from being changed or truncated.
CREATE OR REPLACE FUNCTION shoal.lock_ties(target regclass) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE other regclass;
BEGIN
  -- A write that cascades from a parent takes no privilege on the target.
  IF NOT EXISTS (WITH RECURSIVE written(relation) AS (
      SELECT target::oid UNION
      SELECT confrelid FROM written JOIN pg_constraint ON conrelid = relation AND confdeltype = 'c')
    SELECT FROM written JOIN pg_class ON oid = relation
    WHERE has_any_column_privilege(shoal.acting_role(), relation, 'INSERT, UPDATE')
      OR has_table_privilege(shoal.acting_role(), relation, 'DELETE') OR pg_has_role(shoal.acting_role(), relowner, 'USAGE'))
  THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', target);
  END IF;
  FOR other IN SELECT relation FROM shoal.watched_keys WHERE relation <> target
    AND enforces IN (SELECT oid FROM pg_constraint WHERE contype = 'f' AND target IN (conrelid, confrelid))
  LOOP
    EXECUTE format('LOCK TABLE %s IN ROW EXCLUSIVE MODE', other);
  END LOOP;
END $$;

-- What the coordinator checks after a write to a table.
CREATE OR REPLACE FUNCTION shoal.ties(target regclass) RETURNS jsonb LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN (
    WITH ties AS (
      SELECT conrelid = target AS is_own, jsonb_build_object('name', conname,
        'other', shoal.describe(CASE conrelid WHEN target THEN confrelid ELSE conrelid END),
        'referring', shoal.column_name(conrelid, conkey[1]), 'referred', shoal.column_name(confrelid, confkey[1]),
        'on_delete', confdeltype, 'on_update', confupdtype) AS tie
      FROM pg_constraint c JOIN shoal.watched_keys ON enforces = c.oid AND relation = conrelid
      WHERE contype = 'f' AND target IN (conrelid, confrelid) ORDER BY c.oid)
    SELECT jsonb_build_object('parents', ARRAY(SELECT tie FROM ties WHERE is_own),
      'children', ARRAY(SELECT tie FROM ties WHERE NOT is_own),
      'unique', ARRAY(SELECT ARRAY[index, key_column] FROM shoal.spanning_indexes(target))));
END $$;

-- Always empty. A row that a transaction has put in and taken out still makes others wait for its end, and unlike
-- advisory locks there can be any number.
CREATE UNLOGGED TABLE IF NOT EXISTS shoal.key_locks (relation oid, hash bigint, PRIMARY KEY (relation, hash));

-- Waits for the other transactions that have added any of these values to a column, and keeps new ones waiting.
CREATE OR REPLACE FUNCTION shoal.lock_keys(target regclass, key_column name, keys text[]) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
DECLARE taken tid[];
BEGIN
  -- Reading a value of a user's type could run a user's code. An enum's label is as good as its value.
  IF shoal.is_hashable(target, key_column)
    AND has_any_column_privilege(shoal.acting_role(), target, 'INSERT, UPDATE') THEN
    EXECUTE format('WITH taken AS (INSERT INTO shoal.key_locks
        SELECT DISTINCT $1::oid, hash_array_extended(ARRAY[%s], 0) FROM unnest($2) given ORDER BY 2 RETURNING ctid)
      SELECT array_agg(ctid) FROM taken',
      CASE WHEN shoal.key_type(target, key_column)::oid < 16384 THEN shoal.as_key(target, key_column) ELSE 'given' END)
    INTO taken USING target, keys;
    DELETE FROM shoal.key_locks WHERE ctid = ANY (taken);
  ELSE
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', target);
  END IF;
END $$;

-- A table of the catalog may refer to a distributed one only on its way to following it: nothing would enforce that
-- reference. A row here has that checked when the transaction commits.
CREATE UNLOGGED TABLE IF NOT EXISTS shoal.awaited_followers ();

CREATE OR REPLACE FUNCTION shoal.unenforced_references() RETURNS SETOF pg_catalog.pg_constraint LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT c.* FROM pg_constraint c JOIN shoal.tables ON relation = confrelid
  WHERE contype = 'f' AND conrelid NOT IN (SELECT relation FROM shoal.tables)
$$;

CREATE OR REPLACE FUNCTION shoal.check_followers() RETURNS void LANGUAGE sql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
  SELECT shoal.refuse(format('foreign key %I cannot be enforced across shards, since %s is distributed and %s is not',
      conname, confrelid::regclass, conrelid::regclass),
    format('In the same transaction, call create_distributed_table(%L, %L, follows => %L).', conrelid::regclass,
      shoal.column_name(conrelid, conkey[1]), confrelid::regclass))
  FROM shoal.unenforced_references()
$$;

CREATE OR REPLACE FUNCTION shoal.await_followers() RETURNS void LANGUAGE sql
SET search_path = pg_catalog, pg_temp AS $$
  INSERT INTO shoal.awaited_followers SELECT FROM shoal.unenforced_references() LIMIT 1;
  DELETE FROM shoal.awaited_followers;
$$;

CREATE OR REPLACE FUNCTION shoal.followers_due() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.check_followers();
  RETURN NULL;
END $$;

DROP TRIGGER IF EXISTS due ON shoal.awaited_followers;
CREATE CONSTRAINT TRIGGER due AFTER INSERT ON shoal.awaited_followers INITIALLY DEFERRED
  FOR EACH ROW EXECUTE FUNCTION shoal.followers_due();
ALTER TABLE shoal.awaited_followers ENABLE ALWAYS TRIGGER due;
