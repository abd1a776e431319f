-- Finds code of ordinary roles that could run where nobody has called it: with a superuser's rights, or while rows
-- that its owner may not read are at hand.

CREATE OR REPLACE FUNCTION shoal.calls_in(expression pg_catalog.pg_node_tree) RETURNS SETOF oid LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
  SELECT call[1]::oid FROM regexp_matches(expression::text, ':(?:op)?funcid (\d+)', 'g') call;
END;

-- The functions that a table's shards call by themselves.
CREATE OR REPLACE FUNCTION shoal.stored_calls(relation regclass) RETURNS SETOF oid LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN QUERY SELECT DISTINCT shoal.calls_in(expression) FROM (
    SELECT conbin FROM pg_constraint WHERE conrelid = relation
    UNION ALL SELECT indexprs FROM pg_index WHERE indrelid = relation
    UNION ALL SELECT indpred FROM pg_index WHERE indrelid = relation
    UNION ALL SELECT adbin FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
      WHERE adrelid = relation AND attgenerated <> '') stored(expression);
END $$;

-- The domains whose checks call more than the workers could, with each type whose input runs those.
CREATE OR REPLACE FUNCTION shoal.input_hooks() RETURNS TABLE (type oid, domain oid, function oid)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$ BEGIN
  RETURN QUERY WITH RECURSIVE hooked(holder, checked, called) AS (
    SELECT contypid, contypid, call FROM pg_constraint, shoal.calls_in(conbin) call
    WHERE contypid >= 16384 AND NOT shoal.is_portable(call)
    UNION
    SELECT next, checked, called FROM hooked, LATERAL (
      SELECT CASE classid WHEN 'pg_type'::regclass THEN objid ELSE (SELECT reltype FROM pg_class WHERE oid = objid) END
      FROM pg_depend WHERE (refclassid, refobjid) = ('pg_type'::regclass, holder)
        AND classid IN ('pg_type'::regclass, 'pg_class'::regclass) OFFSET 0) holders(next)
    WHERE next <> 0)
  TABLE hooked;
END $$;

-- The types whose values may run a user's code on their way to text and back.
CREATE OR REPLACE FUNCTION shoal.hooked_types() RETURNS oid[] LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN ARRAY(SELECT type FROM shoal.input_hooks() UNION
    SELECT type FROM pg_cast, unnest(ARRAY[castsource, casttarget]) type
    WHERE oid >= 16384 AND castfunc <> 0 AND 'text'::regtype IN (castsource, casttarget) AND type >= 16384
      AND NOT shoal.in_extension('pg_cast', oid));
END $$;

-- Where ordinary roles have functions and operators with the name of one of PostgreSQL's. Normalized text spells those
-- without a schema, so they could take one's place.
CREATE OR REPLACE FUNCTION shoal.namesake_schemas() RETURNS SETOF regnamespace LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$
DECLARE superusers oid[] := ARRAY(SELECT oid FROM pg_roles WHERE rolsuper);
BEGIN
  RETURN QUERY SELECT pronamespace::regnamespace FROM pg_proc p
    WHERE oid >= 16384 AND proowner <> ALL (superusers)
      AND EXISTS (SELECT FROM pg_proc WHERE proname = p.proname AND pronamespace = 11 OFFSET 0)
    UNION SELECT oprnamespace FROM pg_operator o
    WHERE oid >= 16384 AND oprowner <> ALL (superusers)
      AND EXISTS (SELECT FROM pg_operator WHERE oprname = o.oprname AND oprnamespace = 11 OFFSET 0);
END $$;

-- A function that the bodies of these may call and the role may not. On a worker, nothing would stop that call.
CREATE OR REPLACE FUNCTION shoal.barred_call(functions oid[], role oid) RETURNS regprocedure LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
  RETURN (WITH RECURSIVE reached(function, schema) AS (
      SELECT function, 0::oid FROM unnest(functions) function
      UNION
      SELECT next.* FROM reached JOIN pg_proc p ON p.oid = function AND p.oid >= 16384, LATERAL (
        -- An aggregate's parts are called with its owner's rights.
        SELECT unnest(ARRAY[aggtransfn, aggfinalfn, aggcombinefn]::oid[]), 0::oid FROM pg_aggregate WHERE aggfnoid = p.oid
        UNION ALL
        SELECT oid, pronamespace FROM pg_proc
        WHERE shoal.is_shipped_function(p) AND proname = ANY (shoal.names_in(p)) OFFSET 0) next)
    SELECT function FROM reached
    WHERE CASE WHEN schema NOT IN (0, 'shoal'::regnamespace)
      THEN NOT (has_function_privilege(role, function, 'EXECUTE') AND has_schema_privilege(role, schema, 'USAGE')) END
    LIMIT 1);
END $$;

-- Whether reading a table's rows from text runs a function that is not PostgreSQL's or an extension's.
CREATE OR REPLACE FUNCTION shoal.has_checking_code(relation regclass) RETURNS boolean LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  RETURN EXISTS (SELECT FROM shoal.types_of(relation) type JOIN pg_constraint ON contypid = type, shoal.calls_in(conbin) call
    WHERE call >= 16384 AND NOT shoal.in_extension('pg_proc', call));
END $$;

-- PostgreSQL does not check a stored value again, so a superuser who only reads one runs none of its domain's code.
CREATE OR REPLACE FUNCTION shoal.check_rereading(type oid) RETURNS void LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
    PERFORM shoal.refuse(format('this statement would run %s, an ordinary role''s check of domain %s, as a superuser',
      call::regprocedure, contypid::regtype), 'Send it as another role.')
    FROM shoal.parts_of(ARRAY[type]) part JOIN pg_constraint ON contypid = part, shoal.calls_in(conbin) call
    WHERE (SELECT NOT rolsuper FROM pg_proc p JOIN pg_roles r ON r.oid = proowner WHERE p.oid = call);
  END IF;
END $$;

-- Fails if a function that is written without schemas could meet the client's objects on this path.
CREATE OR REPLACE FUNCTION shoal.check_path(path name[]) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  IF EXISTS (SELECT FROM pg_depend WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, pg_my_temp_schema()))
    OR EXISTS (SELECT FROM pg_namespace n, pg_roles r WHERE nspname = ANY (path) AND pg_has_role(session_user, r.oid, 'MEMBER')
      AND NOT rolsuper AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user)
      AND (nspowner = r.oid OR has_schema_privilege(r.oid, n.oid, 'CREATE')))
  THEN
    PERFORM shoal.refuse('a write to rows that may not be read cannot call a function while the client has temporary '
      'objects, or may create objects on its search path');
  END IF;
END $$;
