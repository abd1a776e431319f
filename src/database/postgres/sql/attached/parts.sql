-- Follows family.sql with the parts of the table's definition. It holds names and numbers, and no SQL.
,
used(type, depth) AS (
  SELECT atttypid, 0 FROM pg_attribute WHERE attrelid = (SELECT oid FROM target) AND attnum > 0 AND atttypid >= 16384
  UNION
  SELECT part, depth + 1 FROM used, LATERAL (SELECT * FROM pg_type WHERE oid = type OFFSET 0) t, LATERAL (
    VALUES (t.typelem), (t.typbasetype)
    UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
    UNION ALL SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid
    UNION ALL SELECT rngtypid FROM pg_range WHERE rngmultitypid = t.oid) inner_types(part)
  WHERE part >= 16384),
types AS (
  SELECT t.*, depth, (SELECT nspname FROM pg_namespace WHERE oid = typnamespace) AS schema,
    (SELECT (SELECT extname FROM pg_extension WHERE oid = refobjid) FROM pg_depend
     WHERE classid = 'pg_type'::regclass AND objid = t.oid AND deptype = 'e') AS extension
  FROM (SELECT type, max(depth) AS depth FROM used GROUP BY type) u,
    LATERAL (SELECT * FROM pg_type WHERE oid = type OFFSET 0) t
  WHERE typtype <> 'm' AND (typtype <> 'b' OR typcategory <> 'A' OR typelem = 0)),
-- Wherever a type is used: in a column, in a field, or under a domain or a range.
places(owner, position, name, type, modifier, collated, not_null) AS (
  SELECT 0::oid, attnum, attname, atttypid, atttypmod, attcollation, attnotnull AND NOT EXISTS (
    SELECT FROM family, LATERAL (
      SELECT FROM pg_attribute WHERE attrelid = member AND attname = a.attname AND NOT attnotnull OFFSET 0) nullable)
  FROM pg_attribute a WHERE attrelid = (SELECT oid FROM target) AND attnum > 0 AND NOT attisdropped
  UNION ALL
  SELECT t.oid, place.* FROM types t, LATERAL (
    SELECT attnum, attname, atttypid, atttypmod, attcollation, false FROM pg_attribute
    WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped
    UNION ALL SELECT 0, NULL, typbasetype, typtypmod, typcollation, typnotnull WHERE typtype = 'd'
    UNION ALL SELECT 0, NULL, rngsubtype, -1, rngcollation, false FROM pg_range WHERE rngtypid = t.oid) place),
slots AS (
  SELECT places.*, type_name, is_array, collation_name,
    CASE WHEN type < 16384 THEN replace(format_type(type, modifier), '"', '')
      ELSE concat(array_to_string(type_name, '.'), '(' || nullif(modifier, -1) || ')', CASE WHEN is_array THEN '[]' END)
    END || concat(CASE WHEN collated <> 100 THEN ' COLLATE ' || array_to_string(collation_name, '.') END,
      CASE WHEN not_null THEN ' NOT NULL' END) AS spelled
  FROM places, LATERAL (
    SELECT (SELECT oid FROM pg_type WHERE oid = t.typelem AND typarray = t.oid) AS element FROM pg_type t
    WHERE t.oid = type OFFSET 0) e, LATERAL (
    SELECT element IS NOT NULL AS is_array,
      (SELECT ARRAY[(SELECT nspname FROM pg_namespace WHERE oid = typnamespace), typname] FROM pg_type
       WHERE oid = coalesce(element, type)) AS type_name,
      (SELECT ARRAY[(SELECT nspname FROM pg_namespace WHERE oid = collnamespace), collname] FROM pg_collation
       WHERE oid = collated) AS collation_name OFFSET 0) names),
own_types AS (
  SELECT oid, depth, schema, typname AS name, extension, CASE
      WHEN extension IS NOT NULL THEN 'extension' WHEN typtype = 'e' THEN 'enum' WHEN typtype = 'd' THEN 'domain'
      WHEN (SELECT relkind = 'c' FROM pg_class WHERE oid = typrelid) THEN 'composite'
      WHEN (SELECT rngcanonical = 0 AND (SELECT opcdefault FROM pg_opclass WHERE oid = rngsubopc) FROM pg_range
            WHERE rngtypid = t.oid) THEN 'range'
      ELSE 'other' END AS kind,
    (SELECT jsonb_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid) AS labels
  FROM types t),
own_collations AS (
  SELECT collation_name[1] AS schema, collation_name[2] AS name, (
    SELECT jsonb_strip_nulls(jsonb_build_object('deterministic', collisdeterministic, 'rules', fields -> 'collicurules')
      || CASE collprovider WHEN 'c' THEN jsonb_build_object('lc_collate', collcollate, 'lc_ctype', collctype)
        ELSE jsonb_build_object('provider', CASE collprovider WHEN 'i' THEN 'icu' ELSE 'builtin' END,
          'locale', coalesce(fields ->> 'colllocale', fields ->> 'colliculocale', collcollate)) END)
    FROM pg_collation c, to_jsonb(c) later(fields) WHERE oid = collated) AS options
  FROM slots WHERE collation_name[1] <> 'pg_catalog' GROUP BY collated, collation_name),
-- Children by inheritance may repeat their parent's keys.
key(columns) AS (
  SELECT ARRAY(SELECT (SELECT attname FROM pg_attribute WHERE attrelid = conrelid AND attnum = number)
               FROM unnest(conkey) number)
  FROM pg_constraint WHERE conrelid = (SELECT oid FROM target WHERE relkind = 'p' OR (SELECT count(*) FROM family) = 1)
    AND contype = 'p' AND NOT condeferrable),
definition(parts) AS (
  SELECT coalesce(jsonb_object_agg(part, is_what), '{}') FROM (
    SELECT 'column ' || name, spelled FROM slots WHERE owner = 0
    UNION ALL
    SELECT format('type %s.%s', schema, name), concat_ws(' ', kind, extension, labels, (
      SELECT '(' || string_agg(concat_ws(' ', s.name, spelled), ', ' ORDER BY position) || ')' FROM slots s
      WHERE owner = t.oid)) FROM own_types t
    UNION ALL SELECT format('collation %s.%s', schema, name), options::text FROM own_collations
    UNION ALL SELECT 'the primary key', '(' || array_to_string(columns, ', ') || ')' FROM key) parts(part, is_what))
