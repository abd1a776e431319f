-- A distributed table's columns: as its shards are to have them, and in tables where the catalog works out rows.

CREATE OR REPLACE FUNCTION shoal.column_list(relation regclass) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres
SET extra_float_digits = 3 SET standard_conforming_strings = on SET quote_all_identifiers = off
SET bytea_output = hex AS $$
  SELECT jsonb_agg(jsonb_build_object('number', attnum, 'name', quote_ident(attname),
    'type', concat_ws(' COLLATE ', format_type(atttypid, atttypmod), nullif(attcollation, 0)::regcollation),
    'generation', 'GENERATED ALWAYS AS (' || pg_get_expr(adbin, adrelid) || ') STORED') ORDER BY attnum)
  FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum AND attgenerated <> ''
  WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped
$$;

-- The shards compute generated columns themselves, after a row has been routed.
CREATE OR REPLACE FUNCTION shoal.shard_columns(t shoal.tables) RETURNS text LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.refuse(format('distributed table %s cannot have generated column %I: %s', t.relation, attname,
    CASE WHEN attname = t.key_column THEN 'it is the distribution column'
      ELSE 'the workers cannot call all of its functions' END))
  FROM pg_attribute JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
  WHERE attrelid = t.relation AND attgenerated <> '' AND (attname = t.key_column OR EXISTS (
    SELECT FROM shoal.calls_in(adbin) call WHERE NOT shoal.is_portable(call)));
  RETURN (SELECT string_agg(concat_ws(' ', c ->> 'name', c ->> 'type', c ->> 'generation'), ', ')
    FROM jsonb_array_elements(shoal.column_list(t.relation)) c);
END $$;

-- How the columns differ from the shards', and what fills the new ones.
CREATE OR REPLACE FUNCTION shoal.column_changes(t shoal.tables) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres
SET extra_float_digits = 3 SET bytea_output = hex AS $$
  SELECT jsonb_build_object('before', t.columns, 'after', shoal.column_list(t.relation),
    'was_rewritten', shoal.is_on('shoal.rewritten'),
    'missing', coalesce(jsonb_object_agg(attnum, CASE WHEN starts_with(attmissingval::text, '{"')
      THEN (attmissingval::text::text[])[1] ELSE left(substr(attmissingval::text, 2), -1) END)
      FILTER (WHERE atthasmissing), '{}'),
    'with_default', coalesce(jsonb_agg(attnum) FILTER (WHERE atthasdef OR attidentity <> '' OR typtype = 'd'), '[]'),
    'with_domain', coalesce(jsonb_agg(attnum) FILTER (WHERE typtype = 'd'
      OR EXISTS (SELECT FROM pg_type WHERE typtype = 'd' AND oid IN (SELECT shoal.parts_of(ARRAY[atttypid])))), '[]'))
  FROM pg_attribute JOIN pg_type ON oid = atttypid WHERE attrelid = t.relation AND attnum > 0
  HAVING t.columns IS NOT NULL
$$;

-- What the workers need to know to make a table's shards, or to change them.
CREATE OR REPLACE FUNCTION shoal.blueprint(t shoal.tables) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT jsonb_build_object('state', t.state, 'relation', shoal.describe(t.relation), 'features', t.features::text,
    'columns', shoal.shard_columns(t), 'changes', shoal.column_changes(t))
$$;

-- Records that the coordinator has to bring the shards' columns in line with the shell's.
CREATE OR REPLACE FUNCTION shoal.note_columns(INOUT shell shoal.tables) LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE key name := (
  SELECT attname FROM jsonb_array_elements(shell.columns) c JOIN pg_attribute ON attnum = (c ->> 'number')::smallint
  WHERE attrelid = shell.relation AND NOT attisdropped AND c ->> 'name' = quote_ident(shell.key_column));
BEGIN
  IF shell.key_column IS NOT NULL AND key IS NULL THEN
    PERFORM shoal.refuse(format('the distribution column of table %s cannot be dropped', shell.relation));
  END IF;
  UPDATE shoal.tables SET key_column = key, layout = shoal.layout(relation),
    labels = shoal.labels(relation), state = 'altered'
  WHERE relation = shell.relation RETURNING * INTO shell;
  PERFORM shoal.signal('shards');
END $$;

-- Unlike a serial column, an identity takes no privilege on its sequence.
CREATE OR REPLACE FUNCTION shoal.next_identity(shell regclass, numbered smallint) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF NOT has_any_column_privilege(shoal.acting_role(), shell, 'INSERT, UPDATE') THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', shell);
  END IF;
  RETURN (SELECT nextval(objid) FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = shell
          AND refobjsubid = numbered AND classid = refclassid AND deptype = 'i');
END $$;

-- What shoal.stage makes, for a table whose definition names something in a schema that the client may not use. LIKE
-- copies that without reading it.
CREATE OR REPLACE FUNCTION shoal.stage_alike(shell regclass, name name, is_for_copy boolean) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE role name := shoal.acting_role();
BEGIN
  IF NOT (has_any_column_privilege(role, shell, 'INSERT, UPDATE') OR has_table_privilege(role, shell, 'DELETE'))
    OR NOT has_database_privilege(role, current_database(), 'TEMP') OR shell NOT IN (SELECT relation FROM shoal.tables) THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied to work out rows of table %s', shell);
  END IF;
  EXECUTE format('CREATE TABLE pg_temp.%I (LIKE %s INCLUDING DEFAULTS INCLUDING GENERATED %s)', name, shell,
    CASE WHEN is_for_copy THEN 'INCLUDING CONSTRAINTS' END);
  EXECUTE format('ALTER TABLE pg_temp.%I %s OWNER TO %I', name, (
    SELECT string_agg(concat(CASE WHEN attnotnull AND NOT is_for_copy THEN format('ALTER %I DROP NOT NULL, ', attname) END,
      CASE WHEN attidentity <> '' THEN format('ALTER %I SET DEFAULT shoal.next_identity(%L, %L), ', attname, attrelid, attnum) END), '')
    FROM pg_attribute WHERE attrelid = shell AND attnum > 0 AND NOT attisdropped), role);
END $$;

-- A temporary table in which the catalog works out a table's rows: their defaults, domains and generated columns.
-- Without a name it is for a COPY: it has the constraints, and the shell's name if that is free, since errors quote it.
DROP FUNCTION IF EXISTS shoal.stage(regclass, name, text);
CREATE OR REPLACE FUNCTION shoal.stage(shell regclass, name name DEFAULT NULL, more_columns text[] DEFAULT NULL)
RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
SET DateStyle = ISO SET IntervalStyle = postgres SET extra_float_digits = 3 AS $$
DECLARE
  staging text := format('pg_temp.%I', coalesce(name, (SELECT relname FROM pg_catalog.pg_class WHERE oid = shell)));
BEGIN
  IF name IS NULL AND to_regclass(staging) IS NOT NULL THEN
    staging := 'pg_temp.shoal_staging';
  END IF;
  -- LIKE would take the privilege to read the table.
  EXECUTE format('CREATE TABLE %s (%s)', staging, array_to_string(ARRAY(
    SELECT concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
      'COLLATE ' || nullif(attcollation, 0)::regcollation, CASE WHEN attnotnull AND name IS NULL THEN 'NOT NULL' END,
      CASE WHEN attidentity <> '' THEN format('DEFAULT shoal.next_identity(%L, %L)', attrelid, attnum)
           WHEN attgenerated <> '' THEN format('GENERATED ALWAYS AS (%s) STORED', pg_get_expr(adbin, adrelid))
           WHEN atthasdef THEN format('DEFAULT (%s)', pg_get_expr(adbin, adrelid)) END)
    FROM pg_catalog.pg_attribute LEFT JOIN pg_catalog.pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE attrelid = shell AND attnum > 0 AND NOT attisdropped ORDER BY attnum
  ) || ARRAY(
    SELECT format('CONSTRAINT %I %s', conname, pg_get_constraintdef(oid))
    FROM pg_catalog.pg_constraint WHERE conrelid = shell AND contype = 'c' AND name IS NULL) || more_columns, ', '));
  RETURN staging;
EXCEPTION WHEN insufficient_privilege THEN
  PERFORM shoal.stage_alike(shell, (parse_ident(staging))[2], name IS NULL);
  IF more_columns IS NOT NULL THEN
    EXECUTE format('ALTER TABLE %s ADD %s', staging, array_to_string(more_columns, ', ADD '));
  END IF;
  RETURN staging;
END $$;
