-- PostgreSQL reads a statement by the latest definitions, whereas a query of its catalog sees the transaction's snapshot.

-- A digest of the relations with these names and spellings, but for the skipped ones, and of such SQL functions.
CREATE OR REPLACE FUNCTION shoal.version(names jsonb, spellings jsonb, skipped jsonb, has_functions boolean) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET jit = off AS $$
DECLARE named name[] := ARRAY(SELECT jsonb_array_elements_text(names));
BEGIN
  RETURN (SELECT encode(sha256(convert_to(coalesce(string_agg(part, '' ORDER BY object), ''), 'UTF8')), 'hex') FROM (
    SELECT oid, concat(oid, relrowsecurity, relforcerowsecurity, relowner,
      CASE relkind WHEN 'v' THEN reloptions END,
      ARRAY(SELECT (attname, atttypid, atttypmod, attcollation, attnotnull, attidentity, attgenerated)
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
      ARRAY(SELECT adbin::text FROM pg_attrdef WHERE adrelid = c.oid ORDER BY adnum),
      ARRAY(SELECT oid FROM pg_constraint WHERE conrelid = c.oid AND contype IN ('p', 'c') ORDER BY 1),
      ARRAY(SELECT xmin FROM pg_policy WHERE polrelid = c.oid ORDER BY oid),
      ARRAY(SELECT xmin FROM pg_rewrite WHERE ev_class = c.oid ORDER BY oid))
    FROM pg_class c
    WHERE relname = ANY (named) AND relkind IN ('r', 'v', 'm', 'p', 'f') AND relpersistence <> 't'
      AND spellings ? oid::regclass::text AND NOT skipped @> to_jsonb(oid::bigint)
    UNION ALL
    SELECT oid, concat(oid, prosrc, prosqlbody) FROM pg_proc
    WHERE has_functions AND proname = ANY (named) AND prolang = 14 AND shoal.is_users(oid, pronamespace)
      AND spellings ? shoal.spell(pronamespace, proname)
  ) parts(object, part));
END $$;

-- The relations that this transaction may have changed itself, and the digest of the others.
CREATE OR REPLACE FUNCTION shoal.version_seen(names jsonb, spellings jsonb, is_defining boolean) RETURNS jsonb
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  SELECT jsonb_build_array(own::text, shoal.version(names, spellings, own, NOT is_defining))
  FROM to_jsonb(ARRAY(SELECT it::bigint FROM shoal.locked_for_change() it WHERE is_defining)) own
$$;
