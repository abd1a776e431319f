-- Finds code of ordinary roles that could run where nobody has called it: with a superuser's rights, or while rows
-- that its owner may not read are at hand.

CREATE OR REPLACE FUNCTION shoal.calls_in(expression pg_catalog.pg_node_tree) RETURNS SETOF oid LANGUAGE sql IMMUTABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT call[1]::oid FROM regexp_matches(expression::text, ':(?:op)?funcid (\d+)', 'g') call
$$;

-- The functions that a table's shards call by themselves.
CREATE OR REPLACE FUNCTION shoal.stored_calls(relation regclass) RETURNS SETOF oid LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT DISTINCT shoal.calls_in(expression) FROM (
    SELECT conbin FROM pg_constraint WHERE conrelid = relation
    UNION ALL SELECT indexprs FROM pg_index WHERE indrelid = relation
    UNION ALL SELECT indpred FROM pg_index WHERE indrelid = relation
    UNION ALL SELECT adbin FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
      WHERE adrelid = relation AND attgenerated <> '') stored(expression)
$$;

-- The domains within a type whose checks call more than the workers could. Reading a value runs those.
CREATE OR REPLACE FUNCTION shoal.input_hooks(type oid) RETURNS TABLE (domain oid, function oid) LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT contypid, call FROM shoal.parts_of(ARRAY[type]) part JOIN pg_constraint ON contypid = part,
    shoal.calls_in(conbin) call WHERE NOT shoal.is_portable(call)
$$;

-- Whether taking a value to text and back may run a user's code.
CREATE OR REPLACE FUNCTION shoal.has_hooks(type oid) RETURNS boolean LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT EXISTS (SELECT FROM shoal.input_hooks(type)) OR EXISTS (
    SELECT FROM pg_cast c JOIN pg_proc p ON p.oid = castfunc
    WHERE c.oid >= 16384 AND ARRAY[castsource, casttarget] @> ARRAY[type, 'text'::regtype::oid]
      AND NOT shoal.in_extension('pg_cast', c.oid))
$$;

-- Ordinary roles' functions and operators with the name of one of PostgreSQL's. Normalized text spells those without a
-- schema, so they could take one's place.
CREATE OR REPLACE FUNCTION shoal.namesakes() RETURNS TABLE (name text, owner oid, schema oid) LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT objects.* FROM (
    SELECT oid::regprocedure::text, proowner, pronamespace FROM pg_proc p
    WHERE oid >= 16384 AND EXISTS (SELECT FROM pg_proc WHERE proname = p.proname AND pronamespace = 11)
    UNION ALL SELECT oid::regoperator::text, oprowner, oprnamespace FROM pg_operator o
    WHERE oid >= 16384 AND EXISTS (SELECT FROM pg_operator WHERE oprname = o.oprname AND oprnamespace = 11)
  ) objects(name, owner, schema) JOIN pg_roles r ON r.oid = owner WHERE NOT rolsuper
$$;

-- Fails if the client has such an object on its search path, which is given with the implicit schemas.
CREATE OR REPLACE FUNCTION shoal.check_names(path name[]) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  schemas oid[] := ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY (path));
  earlier oid[] := ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY (path[:array_position(path, 'pg_catalog') - 1]));
BEGIN
  PERFORM shoal.refuse(
    format('%s has the name of one of PostgreSQL''s own, and could change what a view or a policy shows', name),
    'Rename it, or give it to a superuser.')
  FROM (
    SELECT name, owner FROM shoal.namesakes() WHERE schema = ANY (schemas)
    -- A table has a type of its own name.
    UNION ALL SELECT typname, typowner FROM pg_type t WHERE oid >= 16384 AND typnamespace = ANY (earlier)
      AND EXISTS (SELECT FROM pg_type WHERE typname = t.typname AND typnamespace = 11)
    UNION ALL SELECT collname, collowner FROM pg_collation c WHERE oid >= 16384 AND collnamespace = ANY (earlier)
      AND EXISTS (SELECT FROM pg_collation WHERE collname = c.collname AND collnamespace = 11)
  ) objects(name, owner)
  WHERE pg_has_role(session_user, owner, 'MEMBER') AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user);
END $$;

-- Fails if reading a constant or a parameter of these types runs the client's code, in the middle of parsing.
CREATE OR REPLACE FUNCTION shoal.check_inputs(constants jsonb, parameters jsonb) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$ BEGIN
  PERFORM shoal.refuse(format('the check of domain %s cannot run beside rows that may not be read', domain::regtype))
  FROM (SELECT oid FROM pg_type WHERE typname = ANY (ARRAY(SELECT jsonb_array_elements_text(constants)::name))
        UNION SELECT jsonb_array_elements_text(parameters)::oid) given(type), shoal.input_hooks(type)
    JOIN pg_type d ON d.oid = domain JOIN pg_proc f ON f.oid = function
  WHERE type >= 16384
    AND (pg_has_role(session_user, d.typowner, 'MEMBER') OR pg_has_role(session_user, f.proowner, 'MEMBER'))
    AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = session_user);
END $$;
