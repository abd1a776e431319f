-- Distributing a table: the functions that users call, and where the shards go.

-- Whether the rows that conflict in a unique index have equal keys, and so are on one shard.
CREATE OR REPLACE FUNCTION shoal.holds_key(i pg_catalog.pg_index, method text, key_column name) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT i.indisunique AND EXISTS (
    SELECT FROM generate_series(0, i.indnkeyatts - 1) k JOIN pg_attribute a ON a.attrelid = i.indrelid
      AND a.attnum = i.indkey[k]
      JOIN pg_opclass o ON o.oid = i.indclass[k] LEFT JOIN pg_collation l ON l.oid = i.indcollation[k]
    WHERE a.attname = key_column AND (
      l.collisdeterministic IS NOT FALSE
        AND o.opcname ~ '^(bool|int[248]|float[48]|numeric|date|time|timestamp|timestamptz|interval|text|varchar|'
          'bytea|uuid|enum|oid|macaddr)(_pattern)?_ops$|^bpchar_ops$'
        AND (o.opcname <> 'bpchar_ops' OR a.atttypid = 'bpchar'::regtype) AND o.oid < 16384
      -- Bounds are compared in the column's own order, whatever its type.
      OR method IN ('range', 'list') AND o.opcdefault AND i.indcollation[k] = a.attcollation
        AND (o.opcintype = shoal.key_type(i.indrelid, key_column)
          OR (SELECT typtype = 'p' FROM pg_type WHERE oid = o.opcintype))))
$$;

-- Why a table cannot be distributed in this way, if it cannot.
-- An attached table's other columns are of use even if one holds OIDs, since its rows stay where they are.
CREATE OR REPLACE FUNCTION shoal.obstacle(relation regclass, method text, key_column name,
  is_attached boolean DEFAULT false) RETURNS text LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT reason FROM (
    SELECT 'it is partitioned or takes part in inheritance' FROM pg_inherits
      WHERE relation IN (inhrelid, inhparent)
    UNION ALL SELECT shoal.reference_obstacle(c, relation, method, key_column)
    FROM pg_constraint c WHERE contype = 'f' AND relation IN (conrelid, confrelid)
    UNION ALL SELECT 'it needs the foreign key to the parent that it follows' WHERE shoal.is_orphaned(relation)
    UNION ALL SELECT format('trigger %I would not fire on the shards', tgname)
    FROM pg_trigger WHERE tgrelid = relation
      AND tgfoid NOT IN ('shoal.guard_writes'::regproc, 'unique_key_recheck'::regproc)
      AND NOT (tgisinternal AND tgconstrrelid <> 0)
    UNION ALL SELECT format('rule %I would not apply on the shards', rulename) FROM pg_rewrite WHERE ev_class = relation
    UNION ALL SELECT format('the workers cannot have type %s', atttypid::regtype) FROM pg_attribute
      WHERE CASE WHEN attrelid = relation AND attnum > 0 AND NOT attisdropped THEN NOT shoal.is_shipped_type(atttypid) END
        AND attrelid = relation AND (atttypid >= 16384 OR NOT is_attached)
    UNION ALL SELECT format('%s calls %s, which the workers cannot: they run only a superuser''s functions that use '
      'neither tables nor the session', caller, call::regproc)
    FROM (SELECT format('constraint %I', conname), conbin FROM pg_constraint WHERE conrelid = relation
      UNION ALL SELECT format('index %s', indexrelid::regclass), part
      FROM pg_index, LATERAL (VALUES (indexprs), (indpred)) parts(part) WHERE indrelid = relation) stored(caller, tree),
      shoal.calls_in(tree) call WHERE NOT shoal.is_portable(call)
    -- The first of these keywords is CURRENT_DATE.
    UNION ALL SELECT format('constraint %I depends on the session, which the workers lack', conname)
    FROM pg_constraint WHERE conrelid = relation AND conbin::text ~ 'SQLVALUEFUNCTION :op [1-9]'
    UNION ALL SELECT format('its owner may not call %s, which the shards would', call::regprocedure)
    FROM pg_class c, shoal.stored_calls(relation) stored, LATERAL (SELECT CASE
      WHEN has_function_privilege(relowner, stored, 'EXECUTE') THEN shoal.barred_call(ARRAY[stored], relowner)
      ELSE stored END) barred(call)
    WHERE c.oid = relation AND call IS NOT NULL
    UNION ALL SELECT format('%I cannot be enforced across shards, since it does not %s', c.relname,
      CASE WHEN key_column IS NULL THEN 'follow a distribution column'
        ELSE format('compare the distribution column %I as its placement does', key_column) END)
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
    WHERE i.indrelid = relation AND (i.indisunique OR i.indisexclusion) AND method <> 'reference'
      AND NOT shoal.holds_key(i, method, key_column) AND NOT shoal.spans_shards(i)
  ) reasons(reason) WHERE reason IS NOT NULL LIMIT 1
$$;

-- The number of shards for a new table, unless something else settles it.
CREATE OR REPLACE FUNCTION shoal.shard_count(asked integer) RETURNS integer LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  asked := coalesce(asked, nullif(nullif(current_setting('shoal.shard_count', true), ''), 'auto')::integer,
    (SELECT greatest(2 * count(*), 1) FROM shoal.nodes WHERE state = 'up' AND NOT read_only));
  IF asked NOT BETWEEN 1 AND 1024 THEN
    RAISE invalid_parameter_value USING MESSAGE = 'the shard count must be from 1 to 1024';
  END IF;
  RETURN asked;
END $$;

-- Puts a new table's shards beside those of the given table, or of one like it, or else on the workers in turn.
CREATE OR REPLACE FUNCTION shoal.place(new regclass, method text, shards integer, beside regclass) RETURNS void
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  nodes text[] := ARRAY(SELECT name FROM shoal.workers WHERE state = 'up' AND NOT read_only AND capacity > 0
    ORDER BY length(name), name);
  replicas integer := coalesce(nullif(current_setting('shoal.replicas', true), ''), '1');
  own shoal.tables := (SELECT t FROM shoal.tables t WHERE relation = new);
  first integer := 0;
BEGIN
  shards := CASE method WHEN 'reference' THEN 1 ELSE shoal.shard_count(shards) END;
  IF cardinality(nodes) = 0 THEN
    RAISE object_not_in_prerequisite_state USING MESSAGE = 'no worker is up that Shoal may write to';
  ELSIF method = 'reference' THEN
    replicas := cardinality(nodes);
  ELSIF beside IS NULL AND replicas NOT BETWEEN 1 AND cardinality(nodes) THEN
    RAISE invalid_parameter_value
      USING MESSAGE = format('shoal.replicas is %s, but %s workers are up', replicas, cardinality(nodes));
  ELSIF own.apart THEN
    first := (SELECT number - 1 FROM unnest(nodes) WITH ORDINALITY n(name, number)
      ORDER BY (SELECT count(*) FROM shoal.placements WHERE node = name), number LIMIT 1);
  ELSIF own.key_column IS NOT NULL THEN
    beside := coalesce(beside, (
      SELECT relation FROM shoal.tables t JOIN shoal.placements USING (relation)
      WHERE t.method = own.method AND t.scheme IS NOT DISTINCT FROM own.scheme AND NOT t.apart GROUP BY relation
      HAVING max(shard) + 1 = shards AND max(replica) + 1 = replicas AND bool_and(node = ANY (nodes))
        ORDER BY min(storage) LIMIT 1));
  END IF;
  -- A move of that table's group must not leave this one behind.
  PERFORM FROM shoal.tables WHERE relation = beside FOR SHARE;
  UPDATE shoal.tables t SET colocation = other.colocation, apart = other.apart FROM shoal.tables other
    WHERE t.relation = new AND other.relation = beside;
  INSERT INTO shoal.placements
    SELECT new, shard, replica, node FROM shoal.placements WHERE relation = beside
    UNION ALL SELECT new, shard, replica, nodes[1 + (first + shard + replica) % cardinality(nodes)]
    FROM generate_series(0, shards - 1) shard, generate_series(0, replicas - 1) replica WHERE beside IS NULL;
END $$;

-- Locks a table, and fails unless the client may distribute it in this way.
CREATE OR REPLACE FUNCTION shoal.check_distributable(target regclass, method text, key_column text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE described pg_class := (SELECT c FROM pg_class c WHERE oid = target); obstacle text;
BEGIN
  IF described.oid IS NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = 'a table must be given';
  ELSIF described.relkind NOT IN ('r', 'p') THEN
    RAISE wrong_object_type USING MESSAGE = format('%s is not a table', target);
  ELSIF described.oid < 16384 OR described.relnamespace = 'shoal'::regnamespace THEN
    PERFORM shoal.refuse(format('table %s cannot be distributed: it is a system table', target));
  END IF;
  PERFORM shoal.check_owner(target);
  EXECUTE format('LOCK TABLE %s', target);
  obstacle := CASE
    WHEN NOT shoal.is_on('shoal.driving') THEN 'the call has to stand in the statement that the client sends'
    WHEN current_setting('transaction_isolation') <> 'read committed'
      THEN 'an older snapshot could miss some of its rows'
    WHEN shoal.is_restricted(target, quote_ident(shoal.acting_role())::regrole)
      THEN 'row-level security hides rows from this role, which would be lost'
    WHEN described.relkind = 'p' THEN 'it is partitioned'
    WHEN described.relpersistence = 't' THEN 'it is temporary'
    WHEN described.relnatts = 0 THEN 'it has no columns'
    ELSE shoal.obstacle(target, method, key_column) END;
  IF EXISTS (SELECT FROM shoal.tables WHERE relation = target) THEN
    RAISE invalid_table_definition USING MESSAGE = format('table %s is already distributed', target);
  ELSIF (method IN ('round_robin', 'reference')) <> (key_column IS NULL) THEN
    RAISE invalid_parameter_value USING MESSAGE = format('%s distribution %s column', method,
      CASE WHEN key_column IS NULL THEN 'needs a' ELSE 'takes no' END);
  ELSIF key_column IS NOT NULL AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attname = key_column
    AND attnum > 0) THEN
    RAISE undefined_column USING MESSAGE = format('column "%s" of relation "%s" does not exist', key_column,
      described.relname);
  ELSIF obstacle IS NOT NULL THEN
    PERFORM shoal.refuse(format('table %s cannot be distributed: %s', target, obstacle));
  END IF;
END $$;

-- Fails unless equal values of the two columns hash alike, and if they are to be `ordered`, sort alike.
CREATE OR REPLACE FUNCTION shoal.check_same_keys(own regclass, own_key name, other regclass, other_key name,
  ordered boolean) RETURNS void LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  types regtype[] := ARRAY[shoal.key_type(own, own_key), shoal.key_type(other, other_key)];
  collations regcollation[] := ARRAY[shoal.key_collation(own, own_key), shoal.key_collation(other, other_key)];
  mismatch text := format('table %s cannot be co-located with %s: columns %I and %I have ', own, other, own_key,
    other_key);
BEGIN
  IF NOT (types[1] = types[2] OR types <@ '{int2, int4, int8}' OR types <@ '{text, varchar}'
    OR (types <@ '{float4, float8}' AND NOT ordered)) THEN
    RAISE datatype_mismatch USING MESSAGE = mismatch || format('the types %s and %s', types[1], types[2]);
  ELSIF collations[1] <> collations[2]
    AND (ordered OR EXISTS (SELECT FROM pg_collation WHERE oid = ANY (collations) AND NOT collisdeterministic)) THEN
    RAISE collation_mismatch
      USING MESSAGE = mismatch || format('the collations %s and %s', collations[1], collations[2]);
  END IF;
END $$;

-- The entry of a table whose placement a new one is to take. The lock keeps it as it is meanwhile.
CREATE OR REPLACE FUNCTION shoal.model_for(target regclass, method text, key_column name, beside regclass)
RETURNS shoal.tables LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE model shoal.tables;
BEGIN
  IF EXISTS (SELECT FROM shoal.tables WHERE relation = beside) THEN
    EXECUTE format('LOCK TABLE %s IN ACCESS SHARE MODE', beside);
  END IF;
  SELECT * INTO model FROM shoal.tables WHERE relation = beside;
  IF model.attachment IS NOT NULL THEN
    PERFORM shoal.refuse(format('table %s cannot be co-located with %s, which is attached', target, beside));
  END IF;
  IF key_column IS NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = 'a table without a distribution column cannot be co-located';
  ELSIF model.key_column IS NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = format('table %s is not distributed by a column', beside);
  ELSIF model.method <> method THEN
    RAISE invalid_parameter_value USING HINT = 'Both need the same distribution_type.', MESSAGE = format(
      'table %s cannot be co-located with %s: their methods are %s and %s', target, beside, method, model.method);
  END IF;
  PERFORM shoal.check_same_keys(target, key_column, beside, model.key_column, method <> 'hash');
  RETURN model;
END $$;

-- Records a table that has passed all checks, for the coordinator to make its shards.
CREATE OR REPLACE FUNCTION shoal.enter(target regclass, method text, key_column name, scheme jsonb, shards integer,
  beside regclass, apart boolean) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE spanning oid[] := ARRAY(SELECT indexrelid FROM pg_index i
  WHERE indrelid = target AND shoal.spans_shards(i) AND NOT shoal.holds_key(i, method, key_column));
BEGIN
  INSERT INTO shoal.tables (relation, storage, shard_name, method, key_column, scheme, apart, state, layout, labels,
    features)
  VALUES (target, shoal.next_id(), (SELECT relname FROM pg_class WHERE oid = target), method, key_column, scheme,
    apart, 'new', shoal.layout(target), shoal.labels(target), '[]');
  PERFORM shoal.place(target, method, shards, beside);
  INSERT INTO shoal.watched_keys
    SELECT target, indkey[0], 'added', indexrelid FROM pg_index WHERE indexrelid = ANY (spanning);
  PERFORM shoal.tie_to_parents((SELECT t FROM shoal.tables t WHERE relation = target));
  UPDATE shoal.tables SET features = shoal.features(target) WHERE relation = target;
  PERFORM shoal.await_followers(), shoal.signal('shards');
END $$;

CREATE OR REPLACE FUNCTION shoal.distribute(target regclass, method text, key_column text, shards integer,
  beside regclass, scheme jsonb DEFAULT NULL, apart boolean DEFAULT false)
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE theirs integer;
BEGIN
  PERFORM shoal.check_distributable(target, method, key_column);
  IF beside IS NULL AND method = 'hash' AND shards IS NULL AND NOT apart THEN
    beside := (SELECT confrelid FROM pg_constraint, shoal.scheme_of(confrelid, confkey[1]) parent
      WHERE contype = 'f' AND conrelid = target AND parent.method = 'hash' ORDER BY oid LIMIT 1);
  END IF;
  IF beside IS NOT NULL THEN
    scheme := (shoal.model_for(target, method, key_column, beside)).scheme;
    theirs := (SELECT max(shard) + 1 FROM shoal.placements WHERE relation = beside);
    IF shards <> theirs THEN
      RAISE invalid_parameter_value
        USING MESSAGE = format('shard_count is %s, but table %s has %s', shards, beside, theirs);
    END IF;
    shards := theirs;
  END IF;
  -- Anyone can call this, and the coordinator relies on what it stores.
  IF (CASE WHEN method IN ('range', 'list')
    THEN jsonb_array_length(scheme -> 'shards') = CASE method WHEN 'list' THEN jsonb_array_length(scheme -> 'values')
        ELSE jsonb_array_length(scheme -> 'splits') + 1 END
      AND (SELECT min(shard) >= 0 AND max(shard) < shards FROM shoal.shards_in(scheme) shard)
    ELSE method IN ('hash', 'round_robin', 'reference') AND scheme IS NULL END) IS NOT TRUE THEN
    RAISE invalid_parameter_value USING MESSAGE = format('this is not a scheme for %s distribution', method);
  END IF;
  PERFORM shoal.enter(target, method, key_column, scheme, shards, beside, apart);
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.create_distributed_table(table_name regclass, distribution_column text,
  distribution_type text DEFAULT 'hash', colocate_with text DEFAULT 'default', shard_count integer DEFAULT NULL,
  split_points anycompatiblearray DEFAULT NULL::text[], value_lists jsonb DEFAULT NULL, follows regclass DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  beside regclass := nullif(nullif(colocate_with, 'default'), 'none');
  is_given boolean := split_points IS NOT NULL OR value_lists IS NOT NULL;
  scheme jsonb; needed integer;
BEGIN
  IF follows IS NOT NULL THEN
    IF is_given OR shard_count IS NOT NULL OR distribution_type <> 'hash' OR colocate_with <> 'default' THEN
      RAISE invalid_parameter_value
        USING MESSAGE = format('a table that follows %s takes its whole placement', follows);
    END IF;
    PERFORM shoal.refer(table_name, distribution_column, follows);
    PERFORM shoal.follow(table_name, distribution_column, follows);
    RETURN;
  ELSIF distribution_type IN ('hash', 'range', 'list', 'round_robin') IS NOT TRUE THEN
    RAISE invalid_parameter_value USING MESSAGE = format('unknown distribution type "%s"', distribution_type),
      HINT = 'Use hash, range, list or round_robin.';
  ELSIF (split_points IS NOT NULL AND distribution_type <> 'range')
    OR (value_lists IS NOT NULL AND distribution_type <> 'list') THEN
    RAISE invalid_parameter_value
      USING MESSAGE = 'split_points needs distribution_type => ''range'', and value_lists needs ''list''';
  ELSIF is_given AND beside IS NOT NULL THEN
    RAISE invalid_parameter_value USING MESSAGE = format('a table that is co-located with %s takes its bounds', beside);
  END IF;
  IF distribution_type IN ('range', 'list') AND beside IS NULL THEN
    PERFORM shoal.check_distributable(table_name, distribution_type, distribution_column);
    PERFORM shoal.check_ordered(table_name, distribution_column, distribution_type);
    IF split_points IS NOT NULL THEN
      scheme := shoal.given_ranges(table_name, distribution_column, split_points::text[]);
    ELSIF value_lists IS NOT NULL THEN
      scheme := shoal.given_lists(table_name, distribution_column, value_lists);
    ELSIF distribution_type = 'range' THEN
      scheme := shoal.chosen_ranges(table_name, distribution_column, shoal.shard_count(shard_count));
    ELSE
      scheme := shoal.chosen_lists(table_name, distribution_column, shoal.shard_count(shard_count));
    END IF;
    needed := CASE WHEN scheme -> 'others' = 'null' THEN shoal.shard_count(shard_count)
      ELSE (SELECT max(shard) + 1 FROM shoal.shards_in(scheme) shard) END;
    IF is_given AND shard_count <> needed THEN
      RAISE invalid_parameter_value USING MESSAGE = format('shard_count is %s, but these bounds make %s shards',
        shard_count, needed);
    END IF;
    shard_count := needed;
  END IF;
  PERFORM shoal.distribute(table_name, distribution_type, distribution_column, shard_count, beside, scheme,
    colocate_with IS NOT DISTINCT FROM 'none');
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.create_reference_table(table_name regclass) RETURNS void
LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.distribute(table_name, 'reference', NULL, NULL, NULL);
END $$;

CREATE OR REPLACE FUNCTION shoal.shards_of(target regclass) RETURNS jsonb LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN (SELECT jsonb_build_object('storage', storage, 'relation', shard_name, 'method', method,
    'key_column', key_column, 'scheme', CASE WHEN method NOT IN ('range', 'list') OR shoal.shows_bounds(target, key_column)
      THEN encode(convert_to(scheme::text, 'UTF8'), 'hex') END,
    'watches', (SELECT count(*) FROM shoal.watched_keys WHERE relation = target),
    'unique_keys', ARRAY(SELECT ARRAY[s.key_column::text, s.scheme] FROM shoal.spanning_indexes(target) s),
    'attachment', encode(convert_to(shoal.attachment_of(target, attachment)::text, 'UTF8'), 'hex'), 'placements',
      ARRAY(SELECT jsonb_agg(node ORDER BY replica) FROM shoal.copies() WHERE relation = target AND NOT is_stale
        GROUP BY shard ORDER BY shard))
    FROM shoal.tables WHERE relation = target);
END $$;
