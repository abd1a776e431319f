-- Describes the catalog's objects to the coordinator, with names spelled as normalized queries spell them.

CREATE OR REPLACE FUNCTION shoal.spell(schema oid, name name) RETURNS text LANGUAGE sql STABLE AS $$
  SELECT CASE WHEN schema = 'pg_catalog'::regnamespace THEN '' ELSE schema::regnamespace || '.' END
    || pg_catalog.quote_ident(name)
$$;

CREATE OR REPLACE FUNCTION shoal.is_users(object oid, schema oid) RETURNS boolean LANGUAGE sql STABLE AS $$
  SELECT object >= 16384 AND schema::regnamespace::text !~ '^(shoal$|pg_)'
$$;

CREATE OR REPLACE FUNCTION shoal.in_extension(class regclass, object oid) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$ BEGIN
  RETURN EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = class AND objid = object AND deptype = 'e');
END $$;

CREATE OR REPLACE FUNCTION shoal.words(source text) RETURNS text[] LANGUAGE sql IMMUTABLE AS $$
  SELECT pg_catalog.regexp_split_to_array(lower(source), '\W+')
$$;

-- Whether a built-in function depends on nothing but its arguments, the settings that workers get, and chance.
CREATE OR REPLACE FUNCTION shoal.is_portable_builtin(p pg_catalog.pg_proc) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
  SELECT p.pronamespace = 11 AND CASE p.provolatile
    WHEN 'i' THEN true
    WHEN 'v' THEN p.proname ~ '^(random|random_normal|gen_random_uuid|clock_timestamp|timeofday|pg_sleep|pg_sleep_for)$'
    ELSE p.proname ~ '^(date|time|interval|make_timestamptz|extract|overlaps|generate_series|concat|format$|'
      'array_to_|textanycat|anytextcat|quote_|json|row_to_json|enum_|money|numeric|convert|length|xml|to_(char|date|'
      'number|timestamp|json|tsvector|tsquery)|(plain|phrase|websearch_)to_tsquery|ts_(headline|match))'
  END
$$;

-- Workers run queries as a superuser, so they get only code that a superuser wrote.
CREATE OR REPLACE FUNCTION shoal.is_shipped_function(p pg_catalog.pg_proc) RETURNS boolean LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT shoal.is_users(p.oid, p.pronamespace) AND p.prokind = 'f' AND NOT p.prosecdef
    AND p.prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
    AND (SELECT rolsuper FROM pg_roles WHERE oid = p.proowner)
    AND (SELECT lanname IN ('sql', 'plpgsql') FROM pg_language WHERE oid = p.prolang)
    AND NOT shoal.in_extension('pg_proc', p.oid)
$$;

-- The words of a function's body and defaults, each as it reads in quotes and without, so that the indexes on names serve.
CREATE OR REPLACE FUNCTION shoal.names_in(p pg_catalog.pg_proc) RETURNS name[] LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE body text COLLATE "C" := concat(coalesce(pg_get_function_sqlbody(p.oid), p.prosrc), ' ',
  pg_get_expr(p.proargdefaults, 0));
BEGIN
  RETURN ARRAY(SELECT DISTINCT regexp_split_to_table((body || ' ' || lower(body)) COLLATE "default", '\W+'));
END $$;

-- Whether a body spells a user's operator, and may have values of that operator's types.
CREATE OR REPLACE FUNCTION shoal.may_use_own_operator(p pg_catalog.pg_proc, words name[]) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE body text := coalesce(pg_get_function_sqlbody(p.oid), p.prosrc);
BEGIN
  RETURN EXISTS (SELECT FROM pg_operator WHERE oid >= 16384 AND CASE
    WHEN strpos(body, oprname) = 0 OR shoal.in_extension('pg_operator', oid) THEN false
    WHEN greatest(oprleft, oprright) < 16384 THEN true
    ELSE EXISTS (SELECT FROM pg_type WHERE oid = ANY (p.proargtypes) AND typtype = 'p') OR EXISTS (
      SELECT FROM shoal.parts_of(p.proargtypes::oid[] || p.prorettype || coalesce(p.proallargtypes, '{}')
        || ARRAY(SELECT oid FROM pg_type WHERE typname = ANY (words))
        || ARRAY(SELECT prorettype FROM pg_proc WHERE proname = ANY (words))) part
      JOIN pg_type ON pg_type.oid = part WHERE ARRAY[part, typarray] && ARRAY[oprleft, oprright]) END);
END $$;

-- Whether a worker computes the same as the user's session would. A body counts as such if none of its
-- words names a table, a function that is not, or anything else that belongs to the session.
CREATE OR REPLACE FUNCTION shoal.is_portable(function oid, callers oid[] DEFAULT '{}') RETURNS boolean
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE p pg_proc := (SELECT f FROM pg_proc f WHERE oid = function); words name[];
BEGIN
  IF function < 16384 THEN
    RETURN shoal.is_portable_builtin(p);
  ELSIF shoal.in_extension('pg_proc', function) THEN
    -- An immutable wrapper vouches for what it calls, as the usual one around unaccent does.
    RETURN p.provolatile = 'i' OR (p.provolatile = 's'
      AND EXISTS (SELECT FROM pg_proc WHERE oid = callers[cardinality(callers)] AND provolatile = 'i' AND prokind = 'f'));
  ELSIF p.prokind = 'a' THEN
    RETURN p.pronamespace = 11 OR (
      SELECT aggkind = 'n' AND shoal.is_users(function, p.pronamespace)
        AND NOT EXISTS (SELECT FROM unnest(p.proargtypes::oid[] || aggtranstype) type
                        WHERE type >= 16384 AND NOT shoal.is_shipped_type(type))
        AND (SELECT bool_and(f.provolatile <> 'v' AND shoal.is_portable(f.oid, callers || function)) FROM pg_proc f
             WHERE f.oid IN (aggtransfn, aggfinalfn, aggcombinefn))
      FROM pg_aggregate WHERE aggfnoid = function);
  ELSIF NOT shoal.is_shipped_function(p) OR cardinality(callers) > 4 THEN
    RETURN false;
  -- Printing its body would wait for any lock on those tables.
  ELSIF EXISTS (SELECT FROM pg_depend d JOIN pg_class c ON (c.tableoid, c.oid) = (d.refclassid, d.refobjid)
                WHERE (d.classid, d.objid) = ('pg_proc'::regclass, function) AND c.relkind <> 'c') THEN
    RETURN false;
  END IF;
  words := shoal.names_in(p);
  RETURN NOT words && '{execute,set,notify,listen,lock,create,drop,call,user,current_user,current_role,session_user,'
      'current_catalog,current_schema,current_date,current_time,current_timestamp,localtime,localtimestamp,today}'
    AND NOT EXISTS (SELECT FROM pg_class WHERE relkind IN ('r', 'v', 'm', 'p', 'f', 'S')
      AND relname = ANY (words)
      AND relnamespace NOT IN ('shoal'::regnamespace, 'information_schema'::regnamespace))
    AND NOT EXISTS (SELECT FROM pg_type WHERE typname = ANY (words) AND typtype = 'd' AND oid >= 16384)
    -- The workers have no domain's constraints, and no user's operators or text search configurations.
    AND NOT EXISTS (SELECT FROM shoal.parts_of(p.prorettype || coalesce(p.proallargtypes, '{}')) part
      JOIN pg_constraint ON contypid = part)
    AND NOT EXISTS (SELECT FROM pg_ts_config WHERE cfgname = ANY (words) AND oid >= 16384)
    AND NOT shoal.may_use_own_operator(p, words)
    AND NOT EXISTS (
      SELECT FROM (SELECT oid, pronamespace FROM pg_proc WHERE proname = ANY (words) OFFSET 0) f
      WHERE CASE WHEN f.oid <> ALL (callers || function) AND f.pronamespace <> 'shoal'::regnamespace
        THEN NOT shoal.is_portable(f.oid, callers || function) END);
END $$;

CREATE OR REPLACE FUNCTION shoal.is_shipped_type(type oid) RETURNS boolean LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE t pg_type := (SELECT described FROM pg_type described WHERE oid = type);
BEGIN
  RETURN CASE
    WHEN t.typcategory = 'A' AND t.typtype = 'b' AND t.typelem <> 0 THEN shoal.is_shipped_type(t.typelem)
    -- The reg* types stand for objects of this one database.
    WHEN type < 16384 THEN t.typnamespace = 11 AND t.typtype <> 'c'
      AND (t.typname !~ '^(reg|aclitem|pg_)' OR t.typname IN ('regconfig', 'pg_lsn'))
    WHEN shoal.in_extension('pg_type', type) THEN true
    WHEN NOT shoal.is_users(type, t.typnamespace) THEN false
    WHEN t.typtype = 'c' THEN (SELECT relkind = 'c' FROM pg_class WHERE oid = t.typrelid)
      AND NOT EXISTS (SELECT FROM (SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND atttypid <> 0
        OFFSET 0) fields WHERE NOT shoal.is_shipped_type(atttypid))
    WHEN t.typtype = 'd' THEN shoal.is_shipped_type(t.typbasetype)
    WHEN t.typtype = 'r' THEN (SELECT rngcanonical = 0 AND shoal.is_shipped_type(rngsubtype) FROM pg_range
      WHERE rngtypid = type)
    WHEN t.typtype = 'm' THEN (SELECT shoal.is_shipped_type(rngtypid) FROM pg_range WHERE rngmultitypid = type)
    ELSE t.typtype = 'e' END;
END $$;

-- Whether an aggregate's first state may count any number of times, as it does when each part starts from it.
CREATE OR REPLACE FUNCTION shoal.is_neutral(initial text, type regtype, combine regproc) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE is_same boolean;
BEGIN
  IF type::oid >= 16384 AND type = ANY (shoal.hooked_types()) THEN
    RETURN false;
  END IF;
  EXECUTE format('SELECT %1$s($1::%2$s, $1::%2$s)::text = $1::%2$s::text', combine, type) INTO is_same USING initial;
  RETURN is_same;
EXCEPTION WHEN OTHERS THEN
  RETURN false;
END $$;

-- Of a user's aggregate whose states can leave the server and be combined outside an aggregate.
CREATE OR REPLACE FUNCTION shoal.aggregate_states(function oid) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT jsonb_build_object('ty', aggtranstype::bigint, 'combine', shoal.spell(c.pronamespace, c.proname),
    'finish', (SELECT shoal.spell(pronamespace, proname) FROM pg_proc WHERE oid = aggfinalfn),
    'finish_extra', aggfinalextra, 'initial', agginitval)
  FROM pg_aggregate JOIN pg_proc c ON c.oid = aggcombinefn JOIN pg_type t ON t.oid = aggtranstype
  WHERE aggfnoid = function AND typtype <> 'p'
    AND CASE WHEN shoal.in_extension('pg_proc', function) OR NOT shoal.is_portable(function) THEN false
      -- Its parts are called by their names, which an ordinary role's function may fit better.
      WHEN EXISTS (SELECT FROM pg_proc part JOIN pg_proc namesake USING (pronamespace, proname)
        JOIN pg_roles r ON r.oid = namesake.proowner WHERE part.oid IN (aggcombinefn, aggfinalfn) AND NOT rolsuper) THEN false
      ELSE agginitval IS NULL OR shoal.is_neutral(agginitval, aggtranstype, aggcombinefn) END
$$;

CREATE OR REPLACE FUNCTION shoal.describe_routine(p pg_catalog.pg_proc) RETURNS jsonb LANGUAGE sql STABLE AS $$
  SELECT jsonb_build_object('oid', p.oid::bigint, 'parameters', p.proargtypes::oid[]::bigint[],
    'defaults', p.pronargdefaults,
    'variadic', p.provariadic::bigint, 'result', p.prorettype::bigint, 'strict', p.proisstrict,
    'kind', CASE WHEN p.prokind = 'a' THEN 'Aggregate' WHEN p.prokind = 'w' THEN 'Window'
      WHEN p.proretset THEN 'SetReturning' ELSE 'Scalar' END,
    'volatility', CASE p.provolatile WHEN 'i' THEN 'Immutable' WHEN 's' THEN 'Stable' ELSE 'Volatile' END,
    'outputs', ARRAY(SELECT jsonb_build_array(quote_ident(coalesce(name, '')), type::bigint)
                     FROM unnest(p.proargnames, p.proallargtypes, p.proargmodes) a(name, type, mode)
                       WHERE mode IN ('o', 'b', 't')),
    'states', CASE WHEN p.oid >= 16384 AND p.prokind = 'a' THEN shoal.aggregate_states(p.oid) END,
    'portable', CASE WHEN p.oid < 16384 THEN shoal.is_portable_builtin(p) ELSE shoal.is_portable(p.oid) END,
    'inlinable', CASE WHEN p.oid >= 16384 THEN p.prolang = 14 AND NOT p.prosecdef AND p.proconfig IS NULL
      AND NOT shoal.in_extension('pg_proc', p.oid)
      AND NOT EXISTS (SELECT FROM pg_type
        WHERE oid = ANY (p.proargtypes::oid[] || coalesce(p.proallargtypes, '{}') || p.prorettype)
                      AND (typtype = 'd' OR typname ~ '^any')) ELSE false END)
$$;

-- Either PostgreSQL's own types, functions, operators, collations and casts, or the user's.
CREATE OR REPLACE FUNCTION shoal.dictionary(builtin boolean) RETURNS jsonb LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET jit = off AS $$
DECLARE low oid := CASE WHEN builtin THEN 0 ELSE 16384 END; high oid := CASE WHEN builtin THEN 16383
  ELSE 4294967295 END; hooked oid[] := shoal.hooked_types();
BEGIN
  RETURN jsonb_build_object('namesake_schemas', ARRAY(SELECT shoal.namesake_schemas()),
    'collations', ARRAY(
      SELECT jsonb_build_object('name', c.oid::regcollation::text, 'equals_by_bytes', collisdeterministic,
        'orders_by_bytes', CASE collprovider
        WHEN 'd' THEN (SELECT datcollate IN ('C', 'POSIX') AND coalesce(to_jsonb(d) ->> 'datlocprovider', 'c') = 'c'
          FROM pg_database d WHERE datname = current_database())
        ELSE collprovider = 'c' AND collcollate IN ('C', 'POSIX') END)
      FROM pg_collation c WHERE c.oid BETWEEN low AND high AND collencoding IN (-1, 6)),
    'types', ARRAY(
      SELECT jsonb_build_object('oid', t.oid::bigint, 'name', format_type(t.oid, -1), 'base', t.typbasetype::bigint,
        'category', t.typcategory,
        'preferred', t.typispreferred, 'array', t.typarray::bigint, 'portable', shoal.is_shipped_type(t.oid),
        'collation', nullif(t.typcollation, 0)::regcollation::text,
        'has_hooks', t.oid = ANY (hooked),
        'inner', coalesce((SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid),
          (SELECT rngtypid FROM pg_range WHERE rngmultitypid = t.oid), t.typelem)::bigint,
        'labels', ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
        'fields', ARRAY(SELECT jsonb_build_object('name', quote_ident(attname), 'oid', atttypid::bigint,
                          'spelled', format_type(atttypid, atttypmod), 'modifier', atttypmod,
                          'collation', nullif(attcollation, 0)::regcollation::text) FROM pg_attribute
                        WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
        'kind', CASE WHEN t.typtype = 'p' THEN 'Pseudo' WHEN t.typtype = 'e' THEN 'Enum'
          WHEN coalesce(e.typreceive, t.typreceive) = 0 OR coalesce(e.typname, t.typname) ~ '^reg' OR t.typtype = 'c'
            OR (NOT builtin AND (t.typtype <> 'b' OR t.typelem <> 0)) THEN 'Spelled' ELSE 'Opaque' END)
      FROM pg_type t LEFT JOIN pg_type e ON e.oid = t.typelem
        LEFT JOIN pg_class c ON c.oid = coalesce(e.typrelid, t.typrelid)
      -- A table's row type is left out, unless a function returns it.
      WHERE t.oid BETWEEN low AND high
        AND (c.oid IS NULL OR c.relkind = 'c'
        OR t.oid IN (SELECT prorettype FROM pg_proc WHERE oid BETWEEN low AND high))
      ORDER BY t.oid),
    'functions', ARRAY(
      SELECT jsonb_build_array(shoal.spell(pronamespace, proname), shoal.describe_routine(p)) FROM pg_proc p
      WHERE oid BETWEEN low AND high AND prokind <> 'p'
        AND (builtin OR shoal.is_users(oid, pronamespace) OR (prokind = 'a' AND pronamespace = 11))),
    'operators', ARRAY(
      SELECT jsonb_build_array(CASE WHEN builtin THEN '' ELSE oprnamespace::regnamespace || '.' END || oprname,
        shoal.describe_routine(p)
        || jsonb_build_object('parameters', array_remove(ARRAY[oprleft, oprright], 0)::bigint[])
        || CASE WHEN builtin OR shoal.in_extension('pg_operator', o.oid) THEN '{}'
          ELSE '{"portable": false}' END::jsonb)
      FROM pg_operator o JOIN pg_proc p ON p.oid = o.oprcode WHERE o.oid BETWEEN low AND high),
    'casts', ARRAY(
      SELECT jsonb_build_object('types', ARRAY[castsource, casttarget]::bigint[], 'implicit', castcontext = 'i',
        'custom', NOT builtin AND NOT shoal.in_extension('pg_cast', oid),
        'untrusted', EXISTS (SELECT FROM pg_proc p JOIN pg_roles r ON r.oid = proowner
          WHERE p.oid = castfunc AND NOT rolsuper))
      FROM pg_cast WHERE oid BETWEEN low AND high));
END $$;

CREATE OR REPLACE FUNCTION shoal.columns_of(relation oid) RETURNS text LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod), 'COLLATE '
    || nullif(attcollation, 0)::regcollation), ', ' ORDER BY attnum)
  FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped
$$;

-- An enum's labels, but for those that this transaction has added: it cannot use them, and may yet roll back,
-- while a worker could not lose them again.
CREATE OR REPLACE FUNCTION shoal.committed_labels(enum regtype) RETURNS name[] LANGUAGE plpgsql STABLE AS $$
DECLARE label name; labels name[] := '{}';
BEGIN
  FOR label IN SELECT enumlabel FROM pg_catalog.pg_enum WHERE enumtypid = enum ORDER BY enumsortorder LOOP
    BEGIN
      PERFORM pg_catalog.enum_in(label::text::cstring, enum) IS NULL;
      labels := labels || label;
    -- The others are for a type that another session has just dropped.
    EXCEPTION WHEN unsafe_new_enum_value_usage OR internal_error OR invalid_text_representation THEN NULL;
    END;
  END LOOP;
  RETURN labels;
END $$;

-- The statements that give a worker the user's extensions, collations, types and functions.
CREATE OR REPLACE FUNCTION shoal.shipped_objects() RETURNS jsonb LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET standard_conforming_strings = on
SET quote_all_identifiers = off AS $$ BEGIN
  RETURN (SELECT coalesce(jsonb_agg(jsonb_strip_nulls(jsonb_build_object(
      'origin', CASE kind WHEN 'type' THEN object::bigint END,
      'kind', kind, 'schema', schema::regnamespace::text, 'identity', identity, 'definition', definition,
        'labels', labels)) ORDER BY object), '[]')
  FROM (
    SELECT oid, 'extension', extnamespace, extname::text,
      format('CREATE EXTENSION IF NOT EXISTS %I SCHEMA %s', extname, extnamespace::regnamespace), NULL::name[]
    FROM pg_extension WHERE shoal.is_users(oid, extnamespace)
    UNION ALL
    SELECT oid, 'collation', collnamespace, oid::regcollation::text,
      format('CREATE COLLATION %s (provider = %s, %s, deterministic = %s)', oid::regcollation,
      CASE collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
      CASE collprovider WHEN 'c' THEN format('lc_collate = %L, lc_ctype = %L', collcollate, collctype)
        ELSE concat('locale = ', quote_literal(coalesce(to_jsonb(c) ->> 'colllocale', to_jsonb(c) ->> 'colliculocale',
          collcollate)),
                    ', rules = ' || quote_literal(to_jsonb(c) ->> 'collicurules')) END, collisdeterministic::text), NULL
    FROM pg_collation c WHERE shoal.is_users(oid, collnamespace) AND NOT shoal.in_extension('pg_collation', oid)
    UNION ALL
    -- A domain's constraints are checked in the catalog.
    SELECT t.oid, 'type', typnamespace, format_type(t.oid, -1), CASE typtype
      WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', t.oid::regtype,
        (SELECT string_agg(quote_literal(label), ', ') FROM unnest(labels) label))
      WHEN 'd' THEN format('CREATE DOMAIN %s AS %s %s', t.oid::regtype, format_type(typbasetype, typtypmod), 'COLLATE '
        || nullif(typcollation, 0)::regcollation)
      WHEN 'r' THEN (SELECT format('CREATE TYPE %s AS RANGE (subtype = %s, multirange_type_name = %s%s)',
        t.oid::regtype, rngsubtype::regtype, rngmultitypid::regtype,
                       ', collation = ' || nullif(rngcollation, 0)::regcollation) FROM pg_range WHERE rngtypid = t.oid)
      ELSE format('CREATE TYPE %s AS (%s)', t.oid::regtype, shoal.columns_of(typrelid)) END, CASE typtype
        WHEN 'e' THEN labels END
    FROM pg_type t, LATERAL (SELECT CASE typtype
      WHEN 'e' THEN shoal.committed_labels(t.oid) END AS labels OFFSET 0) enum
    WHERE t.oid >= 16384 AND CASE WHEN typtype IN ('e', 'd', 'r')
      OR (SELECT relkind = 'c' FROM pg_class WHERE oid = typrelid)
      THEN shoal.is_shipped_type(t.oid) AND NOT shoal.in_extension('pg_type', t.oid) END
    UNION ALL
    -- Its comment makes the definition another one when the result's type is.
    SELECT oid, 'function', pronamespace, oid::regprocedure::text,
      format('%s-- %s %s', pg_get_functiondef(oid), prorettype, proallargtypes), NULL
    FROM pg_proc p WHERE oid >= 16384 AND CASE WHEN shoal.is_users(oid, pronamespace) THEN shoal.is_shipped_function(p)
      AND shoal.is_portable(oid) END
    UNION ALL
    -- One that can be computed in parts comes with a second, which gives its state.
    SELECT p.oid, 'function', schema, format('%s(%s)', name, oidvectortypes(proargtypes)),
      format('CREATE OR REPLACE AGGREGATE %s(%s) (sfunc = %s, stype = %s%s%s) -- %s', name,
        coalesce(nullif(pg_get_function_arguments(p.oid), ''), '*'), aggtransfn, format_type(aggtranstype, -1),
        ', initcond = ' || quote_literal(agginitval), finish, ARRAY[p.oid, aggtransfn::oid, aggfinalfn::oid]), NULL
    FROM pg_proc p JOIN pg_aggregate ON aggfnoid = p.oid, LATERAL (
      SELECT pronamespace, shoal.spell(pronamespace, proname), CASE WHEN aggfinalfn <> 0
        THEN concat(', finalfunc = ', aggfinalfn, CASE WHEN aggfinalextra THEN ', finalfunc_extra' END,
          CASE WHEN aggfinalmodify <> 'r' THEN ', finalfunc_modify = read_write' END) END
      UNION ALL
      SELECT 'shoal'::regnamespace::oid, 'shoal.state_' || p.oid, NULL WHERE shoal.aggregate_states(p.oid) IS NOT NULL
    ) made(schema, name, finish)
    WHERE p.oid >= 16384 AND CASE WHEN shoal.is_users(p.oid, pronamespace) AND NOT shoal.in_extension('pg_proc', p.oid)
      THEN shoal.is_portable(p.oid) END
  ) objects(object, kind, schema, identity, definition, labels));
END $$;

-- The distributed tables, and the views and SQL functions that lead to one.
CREATE OR REPLACE FUNCTION shoal.readers() RETURNS jsonb LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off AS $$ BEGIN
  RETURN (
    WITH RECURSIVE bodies AS MATERIALIZED (SELECT oid, proname, shoal.words(prosrc) AS words FROM pg_proc
      WHERE oid >= 16384 AND prolang = 14 AND shoal.is_users(oid, pronamespace)),
    readers(class, object, name) AS (
      SELECT 'pg_class'::regclass::oid, oid, relname FROM shoal.tables JOIN pg_class ON oid = relation
        WHERE state <> 'new'
      UNION
      SELECT next.* FROM readers r, LATERAL (
        SELECT c.tableoid, c.oid, c.relname FROM pg_depend d JOIN pg_rewrite w ON w.oid = d.objid
          JOIN pg_class c ON c.oid = w.ev_class
        WHERE d.refclassid = r.class AND d.refobjid = r.object AND d.classid = 'pg_rewrite'::regclass
          AND c.relkind = 'v'
        UNION ALL
        SELECT p.tableoid, p.oid, p.proname FROM pg_depend d JOIN pg_proc p ON p.oid = d.objid
        WHERE d.refclassid = r.class AND d.refobjid = r.object AND d.classid = 'pg_proc'::regclass
        UNION ALL
        SELECT 'pg_proc'::regclass::oid, oid, proname FROM bodies WHERE words @> (SELECT shoal.words(r.name))) next)
    SELECT jsonb_build_object('names', ARRAY(SELECT name FROM readers
      UNION SELECT relname FROM shoal.tables JOIN pg_index ON indrelid = relation JOIN pg_class ON oid = indexrelid),
      'exporters', ARRAY(SELECT shoal.exporters()),
      'storages', (SELECT coalesce(jsonb_object_agg(relation::oid::text, storage), '{}') FROM shoal.tables),
      'relations', ARRAY(SELECT object::bigint FROM readers WHERE class = 'pg_class'::regclass)));
END $$;

CREATE OR REPLACE FUNCTION shoal.describe(relation regclass) RETURNS jsonb LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp
SET DateStyle = ISO SET TimeZone = UTC SET IntervalStyle = postgres SET extra_float_digits = 3 SET bytea_output = hex
SET standard_conforming_strings = on SET quote_all_identifiers = off AS $$ BEGIN
  RETURN (
    SELECT jsonb_build_object('oid', c.oid::bigint, 'name', relname, 'sql_name', relation::text,
      'row_security', relrowsecurity, 'shards', shards,
      'policies', CASE WHEN relrowsecurity AND shards IS NOT NULL THEN shoal.policies(relation) ELSE '{}' END,
      'is_readable', has_table_privilege(relation, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE'),
      'row_type', reltype::bigint, 'has_checking_code', shoal.has_checking_code(relation),
      'may_insert', has_table_privilege(relation, 'INSERT'), 'may_update', has_table_privilege(relation, 'UPDATE'),
      'statistics', CASE WHEN shards IS NULL THEN shoal.statistics(relation) END,
      'columns', ARRAY(
        SELECT jsonb_build_object('name', attname, 'sql_name', quote_ident(attname), 'type', atttypid::bigint,
          'modifier', atttypmod, 'type_name', format_type(atttypid, -1),
          'collation', nullif(attcollation, 0)::regcollation::text, 'not_null', attnotnull AND relkind = 'r',
          'has_default', atthasdef OR attidentity <> '', 'generated', attgenerated <> '',
          'constrained', atttypid >= 16384
            AND EXISTS (SELECT FROM pg_type WHERE typtype = 'd' AND oid IN (SELECT shoal.types_of(relation))),
          'indexed', EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indkey[0] = attnum AND indpred IS NULL))
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
      'primary_key', ARRAY(SELECT quote_ident(attname) FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid
                           WHERE conrelid = c.oid AND contype = 'p' AND NOT condeferrable AND attnum = ANY (conkey)),
      'unique', EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND (indisunique OR indisexclusion)),
      'view', CASE WHEN relkind = 'v' THEN jsonb_build_object('definition', rtrim(pg_get_viewdef(c.oid), ';'),
        'owner', CASE WHEN NOT coalesce(options -> 'security_invoker', 'false')::text::boolean
          THEN nullif(pg_get_userbyid(relowner), current_user) END,
        'equalities', ARRAY(SELECT DISTINCT oprnamespace::regnamespace::text FROM pg_rewrite w
          JOIN pg_depend d ON (d.classid, d.objid) = (w.tableoid, w.oid)
          JOIN pg_operator e ON (e.tableoid, e.oid) = (d.refclassid, d.refobjid) WHERE ev_class = c.oid AND oprname = '='),
        'security_barrier', coalesce(options -> 'security_barrier', 'false')) END)
    FROM pg_class c, shoal.shards_of(relation) shards,
      LATERAL (SELECT jsonb_object_agg(option_name, option_value::boolean) FROM pg_options_to_table(reloptions)
        WHERE option_name ~ '^security_') o(options)
    WHERE c.oid = relation);
END $$;

-- The relations among these names and spellings.
CREATE OR REPLACE FUNCTION shoal.relations(names jsonb, spellings jsonb) RETURNS jsonb LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$ BEGIN
  RETURN to_jsonb(ARRAY(SELECT shoal.describe(oid) FROM pg_class
    WHERE relname = ANY (ARRAY(SELECT jsonb_array_elements_text(names)::name)) AND relkind IN ('r', 'v', 'm', 'p', 'f')
      AND spellings ? oid::regclass::text));
END $$;
