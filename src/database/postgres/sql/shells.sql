-- Guards the empty shell that a distributed table leaves in the catalog.
--
-- These functions only record what is wanted. The coordinator sets shoal.driving around a statement that it
-- will follow up on the workers, and anything else that would change a shell is refused.

-- A user's WHEN OTHERS would take a refusal for a fault of its own, and go on without the rows. It does not catch a
-- failed assertion, which the coordinator turns back into a refusal.
CREATE OR REPLACE FUNCTION shoal.refuse(message text, hint text DEFAULT NULL) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE callers text;
BEGIN
  GET DIAGNOSTICS callers = PG_CONTEXT;
  IF callers ~ E'(?n)^(?!.*\\m(shoal\\.|create_(distributed|reference)_table\\()).*PL/pgSQL' THEN
    RAISE assert_failure USING MESSAGE = message, DATATYPE = 'shoal refusal',
      HINT = coalesce(hint, 'It was reached from inside a function.');
  ELSIF hint IS NULL THEN
    RAISE feature_not_supported USING MESSAGE = message;
  END IF;
  RAISE feature_not_supported USING MESSAGE = message, HINT = hint;
END $$;

CREATE OR REPLACE FUNCTION shoal.is_on(flag text) RETURNS boolean LANGUAGE sql STABLE AS $$
  SELECT pg_catalog.current_setting(flag, true) IS NOT DISTINCT FROM 'on'
$$;

-- A function leaves the coordinator a request in a setting that holds a JSON list. Anybody can set that.
CREATE OR REPLACE FUNCTION shoal.take_list(setting text) RETURNS jsonb LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE list jsonb := coalesce(nullif(current_setting(setting, true), ''), '[]');
BEGIN
  PERFORM set_config(setting, '', true);
  RETURN list;
END $$;

CREATE OR REPLACE FUNCTION shoal.add_to_list(setting text, item anyelement) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM set_config(setting, (shoal.take_list(setting) || jsonb_build_array(item))::text, true);
END $$;

-- Tells the coordinator, in line with the statement's other messages, what kind of thing has changed.
CREATE OR REPLACE FUNCTION shoal.signal(change text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  RAISE INFO USING ERRCODE = 'SH001', MESSAGE = change;
END $$;

-- A shell has extended statistics on a call of this. The planner folds that call whenever it looks at the
-- table, so no plan over a shell is ever made, except by the coordinator for a statement that it will not run.
CREATE OR REPLACE FUNCTION shoal.refuse_read(shell regclass) RETURNS boolean LANGUAGE plpgsql IMMUTABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE callers text; inspecting text := current_setting('shoal.inspecting', true);
BEGIN
  GET DIAGNOSTICS callers = PG_CONTEXT;
  -- Any caller could keep its plan and answer from it later, except a SQL function before PostgreSQL 18. And only
  -- while a query is inspected is that function's result thrown away.
  IF inspecting = 'query' AND current_setting('server_version_num')::integer < 180000 THEN
    callers := regexp_replace(callers, '\nSQL function "[^\n]*', '', 'g');
  END IF;
  IF strpos(callers, E'\n') > 0 OR inspecting IN ('query', 'table') IS NOT TRUE THEN
    PERFORM shoal.refuse(format('distributed table %s cannot be used this way',
      (SELECT quote_ident(relname) FROM pg_class WHERE oid = shell)),
      'Its rows are on the workers, where functions, triggers, DO blocks and materialized views do not reach. Send '
        'the query itself.');
  END IF;
  RETURN true;
END $$;

-- The condition of a cursor's stand-in. It lets only the commit pass that stores a held one.
CREATE OR REPLACE FUNCTION shoal.refuse_fetch(is_held boolean) RETURNS boolean LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE callers text;
BEGIN
  GET DIAGNOSTICS callers = PG_CONTEXT;
  IF NOT is_held OR strpos(callers, E'\n') > 0 OR current_query() ~* 'cursor_to_xml' THEN
    PERFORM shoal.refuse('a cursor over distributed tables can be read only by the client');
  END IF;
  RETURN false;
END $$;

-- A row that the coordinator has the catalog work out is reported to it. No row gets into the shell. Its text is no
-- cast's, since the table's owner could define that.
CREATE OR REPLACE FUNCTION shoal.guard_writes() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres
SET extra_float_digits = 3 SET bytea_output = hex SET quote_all_identifiers = off AS $$
DECLARE callers text;
BEGIN
  GET DIAGNOSTICS callers = PG_CONTEXT;
  IF TG_OP = 'INSERT' AND current_setting('shoal.capturing', true) = TG_RELID::text AND strpos(callers, E'\n') = 0 THEN
    RAISE INFO USING ERRCODE = 'SH002', MESSAGE = format('%s', NEW);
    RETURN NULL;
  ELSIF TG_OP <> 'TRUNCATE' OR NOT shoal.is_on('shoal.driving') THEN
    PERFORM shoal.refuse(format('%s on distributed table %s is not supported here', TG_OP, TG_RELID::regclass),
      'Functions, triggers, DO blocks and views do not reach its shards. Send the statement itself.');
  END IF;
  UPDATE shoal.tables SET storage = shoal.next_id(), shard_name = TG_TABLE_NAME, state = 'truncated'
    WHERE relation = TG_RELID;
  PERFORM shoal.signal('shards');
  RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION shoal.guard_writes FROM PUBLIC;

-- What the shards cannot follow a change of.
CREATE OR REPLACE FUNCTION shoal.layout(relation regclass) RETURNS text LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
  SELECT string_agg(concat_ws(' ', attrelid::regclass::text = relation::text, attname, format_type(atttypid, atttypmod),
           nullif(attcollation, 0)::regcollation, attgenerated), ', ' ORDER BY attrelid <> relation,
             attrelid::regclass::text, attnum)
         || coalesce((SELECT string_agg(concat_ws(' ', t.oid::regtype, t.typnotnull, pg_get_constraintdef(c.oid)), ', '
           ORDER BY t.oid::regtype::text, c.conname)
                      FROM pg_type t LEFT JOIN pg_constraint c ON c.contypid = t.oid
                        WHERE t.oid IN (SELECT shoal.types_of(relation))), '')
  FROM pg_attribute
  WHERE attnum > 0 AND NOT attisdropped
    AND attrelid = ANY (relation::oid
    || ARRAY(SELECT typrelid FROM pg_type WHERE oid IN (SELECT shoal.types_of(relation))))
$$;

-- Shards hold an enum's labels, which may be added to but not renamed.
CREATE OR REPLACE FUNCTION shoal.labels(relation regclass) RETURNS text[] LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
  SELECT ARRAY(SELECT enumtypid::regtype || ' ' || enumlabel FROM pg_enum
    WHERE enumtypid IN (SELECT shoal.types_of(relation)) ORDER BY 1)
$$;

-- The constraints and indexes that each shard is to have: how to make and to drop each, as format strings.
-- Indexes come in the order of their making, since an error names the first that a row breaks.
CREATE OR REPLACE FUNCTION shoal.features(relation regclass) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres
SET extra_float_digits = 3 SET standard_conforming_strings = on SET quote_all_identifiers = off
SET bytea_output = hex AS $$
  SELECT coalesce(jsonb_agg(jsonb_build_array(
      replace(make, '%', '%%') || ' %I.%I ' || replace(definition, '%', '%%'), replace(undo, '%', '%%') || shard
        || replace(name, '%', '%%'))
    ORDER BY step, index, name), '[]') || shoal.watches(relation)
  FROM (
    SELECT 1, 'ALTER TABLE', format('ALTER %I SET NOT NULL', attname), 'ALTER TABLE', ' %I.%I ALTER ',
      format('%I DROP NOT NULL', attname), 0::oid
    FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND attnotnull
    UNION ALL
    SELECT 2, 'ALTER TABLE', format('ADD CONSTRAINT %I %s', conname, pg_get_constraintdef(oid)), 'ALTER TABLE',
      ' %I.%I DROP CONSTRAINT ', quote_ident(conname), conindid
    FROM pg_constraint WHERE conrelid = relation AND contype IN ('p', 'u', 'c', 'x')
    UNION ALL
    SELECT 2, head, substr(pg_get_indexdef(indexrelid), length(format('%s %s ', head, relation)) + 1), 'DROP INDEX',
      ' %I.', quote_ident(relname), indexrelid
    FROM pg_index JOIN pg_class c ON c.oid = indexrelid,
      format('CREATE %sINDEX %I ON', CASE WHEN indisunique THEN 'UNIQUE ' END, relname) head
    WHERE indrelid = relation
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = relation)
  ) feature(step, make, definition, undo, shard, name, index)
$$;

-- The client's role, also inside a function that runs as its definer.
CREATE OR REPLACE FUNCTION shoal.acting_role() RETURNS name LANGUAGE sql STABLE AS $$
  SELECT coalesce(nullif(pg_catalog.current_setting('role'), 'none'), session_user)::name
$$;

CREATE OR REPLACE FUNCTION shoal.check_owner(relation regclass) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF NOT pg_has_role(shoal.acting_role(), (SELECT relowner FROM pg_class WHERE oid = relation), 'USAGE') THEN
    RAISE insufficient_privilege
      USING MESSAGE = format('must be owner of table %s', (SELECT relname FROM pg_class WHERE oid = relation));
  END IF;
END $$;

-- The relations that this transaction has locked in order to change them, or one of their indexes.
CREATE OR REPLACE FUNCTION shoal.locked_for_change() RETURNS SETOF oid LANGUAGE sql AS $$
  SELECT coalesce(indrelid, relation) FROM pg_catalog.pg_locks LEFT JOIN pg_catalog.pg_index ON indexrelid = relation
  WHERE pid = pg_catalog.pg_backend_pid() AND relation IS NOT NULL
    AND mode NOT IN ('AccessShareLock', 'RowExclusiveLock')
$$;

-- The tables that this transaction has changed and the workers have yet to follow.
CREATE OR REPLACE FUNCTION shoal.unfinished() RETURNS jsonb LANGUAGE sql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(jsonb_agg(shoal.blueprint(t) ORDER BY storage), '[]') FROM shoal.tables t
  WHERE CASE WHEN state <> 'ready' AND relation IN (SELECT shoal.locked_for_change()) THEN shoal.claim(storage) END
$$;

-- The transactions in which Shoal itself is changing a shell. Unlike a setting, this takes a privilege.
CREATE UNLOGGED TABLE IF NOT EXISTS shoal.guarding (xact xid8 DEFAULT pg_catalog.pg_current_xact_id());

CREATE OR REPLACE FUNCTION shoal.change_guards(VARIADIC commands text[]) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE command text;
BEGIN
  INSERT INTO shoal.guarding DEFAULT VALUES;
  FOREACH command IN ARRAY commands LOOP
    EXECUTE command;
  END LOOP;
  DELETE FROM shoal.guarding WHERE xact = pg_current_xact_id();
END $$;

CREATE OR REPLACE FUNCTION shoal.enable_guards(shell regclass) RETURNS void LANGUAGE sql
SET search_path = pg_catalog, pg_temp AS $$
  SELECT shoal.change_guards(format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', shell, tgname)) FROM pg_trigger
  WHERE tgrelid = shell AND tgfoid = 'shoal.guard_writes'::regproc AND tgenabled <> 'A'
$$;

CREATE OR REPLACE FUNCTION shoal.finish(target regclass) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE entry shoal.tables := (SELECT t FROM shoal.tables t WHERE relation = target);
BEGIN
  IF entry.state = 'new' THEN
    PERFORM shoal.check_owner(target);
    PERFORM shoal.refuse(format('table %s cannot be distributed: trigger %I would not fire on the shards', target, tgname))
      FROM pg_trigger WHERE tgrelid = target AND NOT tgisinternal;
    -- TRUNCATE looks for foreign keys to a table only if it has triggers. The next one sets the flag again.
    UPDATE pg_class SET relhastriggers = false WHERE oid = target AND relhastriggers;
    PERFORM shoal.change_guards(format('TRUNCATE ONLY %s', target),
      format('ALTER TABLE %s SET (autovacuum_enabled = off)', target),
      format('CREATE TRIGGER shoal_insert BEFORE INSERT ON %s FOR EACH ROW EXECUTE FUNCTION shoal.guard_writes()', target),
      format('CREATE TRIGGER shoal_truncate AFTER TRUNCATE ON %s EXECUTE FUNCTION shoal.guard_writes()', target),
      format('CREATE STATISTICS shoal.%I ON (shoal.refuse_read(%L)) FROM %s', 'guard_' || entry.storage, target, target));
    -- A dump leaves internal triggers out, and so restores an ordinary table.
    UPDATE pg_trigger SET tgisinternal = true WHERE tgrelid = target AND tgfoid = 'shoal.guard_writes'::regproc;
    PERFORM shoal.enable_guards(target);
  END IF;
  UPDATE shoal.tables SET state = 'ready', columns = shoal.column_list(target)
    WHERE relation = target AND state <> 'ready';
  PERFORM shoal.signal('shards'), set_config('shoal.rewritten', 'off', true);
END $$;

CREATE OR REPLACE FUNCTION shoal.guards() RETURNS SETOF pg_catalog.pg_statistic_ext LANGUAGE sql STABLE AS $$
  SELECT s.* FROM pg_catalog.pg_statistic_ext s JOIN pg_catalog.pg_depend d ON d.objid = s.oid
  WHERE d.refclassid = 'pg_catalog.pg_proc'::regclass AND d.refobjid = 'shoal.refuse_read'::regproc
    AND d.classid = s.tableoid
$$;

-- The distributed tables among these, or all if none is named, that the caller may vacuum and analyze.
CREATE OR REPLACE FUNCTION shoal.maintainable(names jsonb) RETURNS jsonb LANGUAGE sql STABLE
-- This form resolves its own names now, and leaves only the tables' to the client's search path.
RETURN (SELECT coalesce(jsonb_agg(shoal.describe(c.oid)), '[]') FROM pg_catalog.pg_class c
  WHERE c.oid IN (SELECT stxrelid FROM shoal.guards())
    AND (names = '[]' OR c.oid IN (SELECT jsonb_array_elements_text(names)::regclass))
    AND (pg_has_role(relowner, 'USAGE') OR pg_has_role('pg_database_owner', 'USAGE')));

CREATE OR REPLACE FUNCTION shoal.check_shell(shell shoal.tables) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE current jsonb := shoal.features(shell.relation);
  obstacle text := CASE
    WHEN NOT EXISTS (SELECT FROM shoal.guards() WHERE stxrelid = shell.relation)
      OR (SELECT count(*) FROM pg_trigger WHERE tgrelid = shell.relation AND tgfoid = 'shoal.guard_writes'::regproc
        AND tgenabled = 'A') <> 2
      THEN 'its guards have to stay in place'
    WHEN current <> shell.features AND NOT shoal.is_on('shoal.driving') THEN 'the statement has to be sent by itself'
    ELSE shoal.obstacle(shell.relation, shell.method, shell.key_column, shell.attachment IS NOT NULL) END;
BEGIN
  PERFORM shoal.await_followers();
  IF obstacle IS NOT NULL THEN
    PERFORM shoal.refuse(format('distributed table %s cannot be changed this way: %s', shell.relation, obstacle));
  ELSIF current <> shell.features THEN
    UPDATE shoal.tables SET features = current, state = CASE state WHEN 'ready' THEN 'altered' ELSE state END
      WHERE relation = shell.relation;
    PERFORM shoal.signal('shards');
  END IF;
END $$;

-- The shards hold the functions of their indexes, checks and generated columns by name, and need the latest bodies.
CREATE OR REPLACE FUNCTION shoal.check_stored_calls(changed oid[]) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE call record;
BEGIN
  FOR call IN SELECT relation, features, columns, oid FROM (
      SELECT DISTINCT p.oid, CASE classid
        WHEN 'pg_constraint'::regclass THEN (SELECT conrelid FROM pg_constraint WHERE oid = objid)
        WHEN 'pg_attrdef'::regclass THEN (SELECT adrelid FROM pg_attrdef WHERE oid = objid)
        ELSE coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = objid), objid) END AS relation
      FROM pg_depend JOIN pg_proc p ON p.oid = refobjid
      WHERE refclassid = 'pg_proc'::regclass AND classid = ANY ('{pg_constraint, pg_attrdef, pg_class}'::regclass[])
        AND (ARRAY[p.oid, pronamespace] && changed OR EXISTS (
          SELECT FROM pg_proc c WHERE c.oid = ANY (changed) AND shoal.words(p.prosrc) @> shoal.words(c.proname)))
    ) users JOIN shoal.tables USING (relation) WHERE state = 'ready' AND attachment IS NULL
  LOOP
    CONTINUE WHEN call.oid NOT IN (SELECT shoal.stored_calls(call.relation));
    IF NOT shoal.is_portable(call.oid) OR call.features <> shoal.features(call.relation)
      OR call.columns <> shoal.column_list(call.relation) THEN
      PERFORM shoal.refuse(format('function %s cannot be changed this way: the shards of table %s call it',
        call.oid::regprocedure, call.relation), 'First drop the index, the check or the generated column that has it.');
    END IF;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION shoal.follow_change(shell shoal.tables, tag text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF tag = 'ALTER TABLE' AND shoal.is_on('shoal.driving') AND shoal.column_list(shell.relation) <> shell.columns THEN
    shell := shoal.note_columns(shell);
  ELSIF shoal.layout(shell.relation) <> shell.layout OR NOT shoal.labels(shell.relation) @> shell.labels THEN
    PERFORM shoal.refuse(format('the columns of distributed table %s, and their types, cannot be changed this way',
      shell.relation), 'Send an ALTER TABLE of that table by itself.');
  END IF;
  UPDATE shoal.tables SET labels = shoal.labels(relation) WHERE relation = shell.relation
    AND labels <> shoal.labels(relation);
  IF shell.relation IN (SELECT shoal.locked_for_change()) OR NOT EXISTS (
    SELECT FROM shoal.guards() WHERE stxrelid = shell.relation)
  THEN
    PERFORM shoal.enable_guards(shell.relation);
    PERFORM shoal.check_shell(shell);
  END IF;
EXCEPTION WHEN OTHERS OR assert_failure THEN
  -- Another session may have dropped it meanwhile.
  IF EXISTS (SELECT FROM shoal.tables WHERE relation = shell.relation) THEN
    RAISE;
  END IF;
END $$;
REVOKE ALL ON FUNCTION shoal.follow_change FROM PUBLIC;

CREATE OR REPLACE FUNCTION shoal.after_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE shell shoal.tables; copied record; is_private boolean;
BEGIN
  -- Putting one shell's guards in place is no reason to check all the others again.
  IF EXISTS (SELECT FROM shoal.guarding WHERE xact = pg_current_xact_id_if_assigned()) THEN
    RETURN;
  ELSIF TG_EVENT = 'sql_drop' THEN
    is_private := (SELECT bool_and(is_temporary AND object_type <> 'view') FROM pg_event_trigger_dropped_objects()
      WHERE original);
    IF EXISTS (SELECT FROM shoal.tables JOIN pg_event_trigger_dropped_objects() ON objid = relation
      AND object_type = 'table') THEN
      DELETE FROM shoal.tables WHERE relation IN (SELECT objid FROM pg_event_trigger_dropped_objects()
        WHERE object_type = 'table');
      PERFORM shoal.signal('shards');
    END IF;
  ELSE
    is_private := (SELECT bool_and(coalesce(schema_name, '') = 'pg_temp'
      AND object_type IN ('table', 'index', 'sequence', 'function')) FROM pg_event_trigger_ddl_commands());
  END IF;
  IF TG_TAG ~ '^ALTER TEXT SEARCH' AND TG_EVENT <> 'sql_drop' THEN
    PERFORM shoal.refuse(format('%s is PostgreSQL''s own, and the workers would not follow its change', object_identity),
      'Make a copy, and change that.') FROM pg_event_trigger_ddl_commands() WHERE objid < 16384;
  ELSIF TG_TAG = 'CREATE TABLE AS' THEN
    PERFORM set_config('shoal.created', objid::text, true) FROM pg_event_trigger_ddl_commands();
  END IF;
  -- The coordinator makes a temporary function of each query that it analyzes.
  IF is_private IS NULL OR (is_private AND TG_TAG = 'CREATE FUNCTION') THEN
    RETURN;
  END IF;
  PERFORM shoal.signal(CASE WHEN is_private THEN 'temporary' ELSE 'definitions' END);
  -- LIKE ... INCLUDING ALL copies a shell's guard.
  FOR copied IN SELECT * FROM shoal.guards() WHERE TG_TAG = 'CREATE TABLE'
    AND stxrelid NOT IN (SELECT relation FROM shoal.tables) LOOP
    EXECUTE format('DROP STATISTICS %s.%I', copied.stxnamespace::regnamespace, copied.stxname);
  END LOOP;

  FOR shell IN SELECT * FROM shoal.tables
    WHERE state <> 'new' AND (relation IN (SELECT shoal.locked_for_change()) OR TG_TAG ~ '^(ALTER|DROP) STATISTICS'
      OR TG_TAG ~ '^(ALTER|DROP) (TYPE|DOMAIN|SCHEMA|COLLATION|EXTENSION)' AND relation IN (
        SELECT attrelid FROM pg_attribute WHERE atttypid >= 16384 OR attcollation >= 16384))
  LOOP
    -- Another session may have changed or dropped a table that this one has not locked.
    SELECT * INTO shell FROM shoal.tables WHERE relation = shell.relation;
    CONTINUE WHEN NOT FOUND;
    -- An old snapshot sees both its own new version of a row and the one that another session has replaced. The casts
    -- and the ctids keep the indexes out, through which it would find only one of them.
    IF current_setting('transaction_isolation') <> 'read committed' AND (
      SELECT count(DISTINCT (c.ctid, a.ctid)) > count(DISTINCT attnum) FROM pg_class c, pg_attribute a
      WHERE c.oid::bigint = shell.relation::bigint AND attrelid::bigint = shell.relation::bigint) THEN
      RAISE serialization_failure
        USING MESSAGE = 'could not serialize access due to a concurrent change of a distributed table';
    END IF;
    PERFORM shoal.follow_change(shell, TG_TAG);
  END LOOP;
  IF TG_TAG ~ '^(CREATE|ALTER) (FUNCTION|ROUTINE)$|^ALTER SCHEMA$' AND TG_EVENT <> 'sql_drop' THEN
    PERFORM shoal.check_stored_calls(ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands()));
  END IF;
END $$;

-- A rewrite changes values, as ALTER ... TYPE ... USING does even if the type stays the same.
CREATE OR REPLACE FUNCTION shoal.before_rewrite() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  UPDATE shoal.tables SET state = 'altered' WHERE relation = pg_event_trigger_table_rewrite_oid();
  IF FOUND AND NOT (TG_TAG = 'ALTER TABLE' AND shoal.is_on('shoal.driving')) THEN
    PERFORM shoal.refuse(format('distributed table %s cannot be rewritten this way',
      pg_event_trigger_table_rewrite_oid()::regclass), 'Send an ALTER TABLE of that table by itself.');
  ELSIF FOUND THEN
    PERFORM set_config('shoal.rewritten', 'on', true);
  END IF;
END $$;

CREATE EVENT TRIGGER shoal_after_ddl ON ddl_command_end EXECUTE FUNCTION shoal.after_ddl();
CREATE EVENT TRIGGER shoal_after_drop ON sql_drop EXECUTE FUNCTION shoal.after_ddl();
CREATE EVENT TRIGGER shoal_before_rewrite ON table_rewrite EXECUTE FUNCTION shoal.before_rewrite();
ALTER EVENT TRIGGER shoal_after_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER shoal_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER shoal_before_rewrite ENABLE ALWAYS;
