-- Row-level security. The shards know nothing of it, so a table's policies become conditions of each statement.

CREATE OR REPLACE FUNCTION shoal.is_restricted(relation oid, role oid) RETURNS boolean LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp AS $$
  SELECT relrowsecurity AND NOT (rolsuper OR rolbypassrls) AND (relforcerowsecurity OR NOT pg_has_role(role, relowner, 'USAGE'))
  FROM pg_class c, pg_roles r WHERE c.oid = relation AND r.oid = role
$$;

-- What the rows that a command meets have to pass, or the new ones that it makes.
CREATE OR REPLACE FUNCTION shoal.policy(relation oid, role oid, command "char", is_new boolean) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT '(' || concat_ws(' AND ', '(' || coalesce(string_agg(test, ' OR ' ORDER BY polname) FILTER (WHERE polpermissive), 'false') || ')',
    string_agg(test, ' AND ' ORDER BY polname) FILTER (WHERE NOT polpermissive)) || ')'
  FROM pg_policy, LATERAL (
    SELECT '(' || pg_get_expr(coalesce(CASE WHEN is_new THEN polwithcheck END, polqual), polrelid) || ')') written(test)
  WHERE polrelid = relation AND polcmd IN (command, '*')
    AND EXISTS (SELECT FROM unnest(polroles) it WHERE CASE it WHEN 0 THEN true ELSE pg_has_role(role, it, 'USAGE') END)
$$;

-- The fields of catalog::policy::Policy, for the client's role as '' and for the owners of views, where they apply.
CREATE OR REPLACE FUNCTION shoal.policies(relation oid) RETURNS jsonb LANGUAGE sql STABLE STRICT
SET search_path = pg_catalog, pg_temp AS $$
  SELECT coalesce(jsonb_object_agg(name, jsonb_build_object('select', shoal.policy(relation, role, 'r', false),
    'update', shoal.policy(relation, role, 'w', false), 'delete', shoal.policy(relation, role, 'd', false),
    'inserted', shoal.policy(relation, role, 'a', true), 'updated', shoal.policy(relation, role, 'w', true))), '{}')
  FROM (SELECT '', oid FROM pg_roles WHERE rolname = current_user
        UNION SELECT pg_get_userbyid(relowner)::text, relowner FROM pg_class WHERE relkind = 'v') roles(name, role)
  WHERE shoal.is_restricted(relation, role)
$$;

-- Parameters can hold rows that the client may not see, and these settings would show them in errors, plans and
-- messages from the server's log. Gives the values that they had.
CREATE OR REPLACE FUNCTION shoal.hide_parameters() RETURNS jsonb LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE before jsonb := (SELECT jsonb_object_agg(name, current_setting(name))
  FROM unnest('{log_parameter_max_length_on_error, plan_cache_mode, client_min_messages}'::text[]) name);
BEGIN
  PERFORM set_config('log_parameter_max_length_on_error', '0', true),
    set_config('plan_cache_mode', 'force_generic_plan', true),
    CASE WHEN before ->> 'client_min_messages' ~ '^(debug|log)' THEN set_config('client_min_messages', 'notice', true) END;
  RETURN before;
END $$;
