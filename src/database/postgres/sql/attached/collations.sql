-- The collations that come with the server, each with the locales of its order and its classes.
SELECT coalesce(jsonb_agg(jsonb_build_array(quote_ident(collname), coalesce(provided, 'c ' || collcollate),
  coalesce(provided, 'c ' || collctype)) ORDER BY c.oid), '[]')
FROM pg_collation c, to_jsonb(c) later(fields),
  LATERAL (SELECT nullif(collprovider::text, 'c') || ' '
    || coalesce(fields ->> 'colliculocale', fields ->> 'colllocale', collcollate)) l(provided)
WHERE collnamespace = 'pg_catalog'::regnamespace AND collprovider <> 'd' AND collisdeterministic
  AND collencoding IN (-1, 6)
