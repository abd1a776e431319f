-- The start of a query about table $2 of schema $1: the table, and all whose rows count as its own.
WITH RECURSIVE target AS (
  SELECT c.oid, relkind, relnamespace FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE nspname = $1 AND relname = $2),
family(member) AS (
  SELECT oid FROM target
  UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = member)
