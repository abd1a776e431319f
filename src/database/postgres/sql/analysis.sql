-- Has PostgreSQL do the analysis of a query. All of it runs with the rights of the client's role.

-- The settings that a query's meaning depends on. Those under 'environment' reach every worker.
-- Nothing on the client's search path has a say in it.
CREATE OR REPLACE FUNCTION shoal.context(own_settings text[], path text, schemas name[]) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE text_search text := current_setting('default_text_search_config');
  is_builtin boolean := starts_with(text_search, 'pg_catalog.');
BEGIN
  RETURN jsonb_build_object('has_own_text_search', NOT is_builtin,
    'role', current_user, 'login', (SELECT oid::bigint FROM pg_roles WHERE rolname = session_user),
    'isolation', current_setting('transaction_isolation'),
    'is_superuser', (SELECT rolsuper FROM pg_roles WHERE rolname = current_user),
    'encoding', current_setting('client_encoding'), 'is_read_only', current_setting('transaction_read_only')::boolean,
    'timeout_ms', (extract(epoch FROM current_setting('statement_timeout')::interval) * 1000)::bigint,
    'parsing', current_setting('standard_conforming_strings') || current_setting('transform_null_equals')
      || path,
    'settings', ARRAY(SELECT coalesce(current_setting(name, true), '') FROM unnest(own_settings) name),
    'environment', (SELECT jsonb_object_agg(name, current_setting(name))
      FROM unnest(ARRAY['TimeZone', 'DateStyle', 'IntervalStyle',
        'extra_float_digits', 'bytea_output', 'lc_monetary', 'lc_numeric', 'lc_time', 'xmlbinary', 'xmloption',
        'timezone_abbreviations', 'array_nulls', 'lock_timeout', 'quote_all_identifiers']) name)
      || jsonb_build_object('default_text_search_config', CASE WHEN is_builtin THEN text_search ELSE 'pg_catalog.simple' END,
        'search_path', array_to_string(ARRAY(
        SELECT quote_ident(name) FROM unnest('pg_catalog'::name || schemas) name
          WHERE name !~ '^pg_temp'), ', ')));
END $$;

-- A value in the text form that every session reads alike.
CREATE OR REPLACE FUNCTION shoal.literal(value anyelement) RETURNS text LANGUAGE plpgsql STABLE
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3
SET bytea_output = hex AS $$ BEGIN
  RETURN CASE WHEN pg_catalog.num_nulls(value) OPERATOR(pg_catalog.=) 0 THEN pg_catalog.format('%s', value) END;
END $$;

-- The value of each "query" in a list of one, or null if it fails. "seal" is for shoal.seal, if that is to come first,
-- and "signature" for shoal.prepare_signed.
CREATE OR REPLACE FUNCTION shoal.evaluate(queries jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE item pg_catalog.record; value pg_catalog.text; results pg_catalog.jsonb[] := '{}';
BEGIN
  FOR item IN SELECT * FROM pg_catalog.jsonb_to_recordset(queries)
    given(query pg_catalog.text, seal pg_catalog.oid[], signature pg_catalog.text)
  LOOP
    BEGIN
      IF item.seal IS NOT NULL THEN
        PERFORM shoal.seal(item.seal);
      END IF;
      IF item.signature IS NULL THEN
        EXECUTE item.query INTO value;
      ELSE
        PERFORM shoal.prepare_signed(item.query, '{}', item.signature, pg_catalog.current_setting('search_path'));
        EXECUTE 'EXECUTE "shoal signed"' INTO value;
        DEALLOCATE "shoal signed";
      END IF;
      results := pg_catalog.array_append(results, pg_catalog.jsonb_build_array(value));
    EXCEPTION WHEN OTHERS OR assert_failure THEN
      results := pg_catalog.array_append(results, NULL);
    END;
  END LOOP;
  RETURN pg_catalog.to_jsonb(results);
END $$;

CREATE OR REPLACE FUNCTION shoal.type_names(types oid[]) RETURNS jsonb LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$ BEGIN
  RETURN to_jsonb(ARRAY(SELECT format_type(type, -1) FROM unnest(types) type));
END $$;

-- A function's body with its names resolved and its casts explicit, as one statement.
CREATE OR REPLACE FUNCTION shoal.body_of(function oid) RETURNS text LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3 SET bytea_output = hex
SET standard_conforming_strings = on SET quote_all_identifiers = off AS $$
DECLARE body text := pg_get_function_sqlbody(function);
BEGIN
  RETURN CASE WHEN starts_with(body, 'RETURN') THEN 'SELECT' || substr(body, 7)
    ELSE left(substr(body, length('BEGIN ATOMIC ')), -length('; END')) END;
END $$;

-- Gives {"Ok": the normalized statement} or {"Err": [SQLSTATE, message]}, and leaves nothing behind.
CREATE OR REPLACE FUNCTION shoal.normalize(name name, parameters text, result text, body text) RETURNS jsonb
LANGUAGE plpgsql
SET client_min_messages = error AS $$
DECLARE normalized pg_catalog.text;
BEGIN
  -- The statement needs the client's search path, so all else has to do without.
  EXECUTE pg_catalog.format(E'CREATE FUNCTION pg_temp.%I(%s) RETURNS %s BEGIN ATOMIC %s\n; END', name, parameters,
    result, body);
  normalized := shoal.body_of((SELECT pg_catalog.max(oid) FROM pg_catalog.pg_proc
    WHERE proname OPERATOR(pg_catalog.=) name AND pronamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()));
  RAISE SQLSTATE 'SH000';
EXCEPTION
  WHEN SQLSTATE 'SH000' THEN RETURN pg_catalog.jsonb_build_object('Ok', normalized);
  WHEN OTHERS THEN RETURN pg_catalog.jsonb_build_object('Err', ARRAY[SQLSTATE, SQLERRM]);
END $$;

-- The same for a session that may not write. It goes through a function that the role owns, from inside
-- which nothing can return to the superuser that calls this. A lock that it waits for may be waiting for that
-- session in turn, which PostgreSQL cannot see.
CREATE OR REPLACE FUNCTION shoal.normalize_as(name name, parameters text, result text, body text, role name)
RETURNS jsonb LANGUAGE plpgsql SET lock_timeout = '10s' AS $$
DECLARE outcome pg_catalog.jsonb;
BEGIN
  IF NOT pg_catalog.has_database_privilege(role, pg_catalog.current_database(), 'TEMP') THEN
    LOCK shoal.database;
    EXECUTE pg_catalog.format('GRANT TEMP ON DATABASE %I TO %I', pg_catalog.current_database(), role);
  END IF;
  CREATE FUNCTION pg_temp.shoal_as_role(pg_catalog.name, pg_catalog.text, pg_catalog.text, pg_catalog.text)
    RETURNS pg_catalog.jsonb SECURITY DEFINER RETURN shoal.normalize($1, $2, $3, $4);
  EXECUTE pg_catalog.format('ALTER FUNCTION pg_temp.shoal_as_role OWNER TO %I', role);
  EXECUTE 'SELECT pg_temp.shoal_as_role($1, $2, $3, $4)' INTO outcome USING name, parameters, result, body;
  RAISE SQLSTATE 'SH000';
EXCEPTION WHEN SQLSTATE 'SH000' THEN
  RETURN outcome;
END $$;
REVOKE ALL ON FUNCTION shoal.normalize_as FROM PUBLIC;

CREATE OR REPLACE FUNCTION shoal.function_source(function oid) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3 SET bytea_output = hex
SET standard_conforming_strings = on SET quote_all_identifiers = off AS $$
  SELECT jsonb_build_object('name', proname, 'sql_name', quote_ident(proname), 'source', prosrc,
    'normalized', shoal.body_of(oid), 'parameters', ARRAY(
      SELECT jsonb_build_object('name', quote_ident(coalesce(nullif(name, ''), 'parameter ' || at)),
        'type_name', format_type(type, -1), 'default', pg_get_function_arg_default(oid, at::integer))
      FROM unnest(coalesce(proallargtypes, proargtypes::oid[]), proargnames, proargmodes)
        WITH ORDINALITY a(type, name, mode, at)
      WHERE coalesce(mode, 'i') IN ('i', 'b', 'v') ORDER BY at))
  FROM pg_proc WHERE oid = function
$$;

-- The characters past ASCII of an encoding, by their bytes, or null if it takes several bytes for one.
CREATE OR REPLACE FUNCTION shoal.code_page(encoding name) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE characters jsonb := '{}';
BEGIN
  IF pg_encoding_max_length(pg_char_to_encoding(encoding)) > 1 THEN
    RETURN NULL;
  END IF;
  FOR byte IN 128..255 LOOP
    BEGIN
      characters := characters || jsonb_build_object(byte, convert_from(set_byte('?', 0, byte), encoding));
    EXCEPTION WHEN untranslatable_character THEN NULL;
    END;
  END LOOP;
  RETURN characters;
END $$;
