-- Model-written queries for the corners of the language. Those marked as on the floor are not planned.

-- name: row_as_json
SELECT row_to_json(a), to_jsonb(a.*) FROM a;

-- name: row_of_subquery_as_json
SELECT row_to_json(s) FROM (SELECT k, count(*) AS "How Many" FROM a GROUP BY k) s;

-- name: rows_aggregated_as_json
SELECT k, json_agg(b ORDER BY id), jsonb_agg(b ORDER BY id DESC) FROM b GROUP BY k;

-- name: rows_of_sorted_subquery_as_json
SELECT json_agg(s) FROM (SELECT id, t FROM a ORDER BY id DESC) s;

-- name: row_as_json_in_subquery
SELECT id, (SELECT coalesce(json_agg(s), '[]') FROM (SELECT id, n FROM b WHERE b.k = a.k ORDER BY id) s) FROM a;

-- name: row_padded_by_outer_join
SELECT a.id, row_to_json(b), b IS NULL, b IS NOT NULL, b::text FROM a LEFT JOIN b ON b.k = a.k;

-- name: row_counted
SELECT a.id, count(b), count(b.*) FROM a LEFT JOIN b ON b.k = a.k GROUP BY a.id;

-- name: row_of_nulls_counted
SELECT count(s), count(to_jsonb(s)) FROM a LEFT JOIN (SELECT k, n FROM b) s ON s.k IS NOT DISTINCT FROM a.k;

-- name: row_with_odd_names
SELECT to_json(c) FROM c;

-- name: row_with_aliases
SELECT to_jsonb(x) FROM a x(p, q);

-- name: row_counted_distinct
SELECT count(DISTINCT s) FROM (SELECT k, t FROM b) s;

-- name: row_selected
-- floor
SELECT a FROM a;

-- name: row_of_subquery_selected
SELECT s FROM (SELECT k, t FROM b) s;

-- name: row_star_in_constructor
SELECT ROW(a.*)::text, md5(a::text) FROM a;

-- name: record_selected
-- ordered
SELECT (k, t) FROM a ORDER BY id;

-- name: record_counted_distinct
SELECT count(DISTINCT (k, t)) FROM a;

-- name: record_counted_distinct_by_group
SELECT k, count(DISTINCT (n, t)) FROM b GROUP BY k;

-- name: record_grouped
-- floor
SELECT (k, t), count(*) FROM b GROUP BY 1;

-- name: record_in_array_agg
SELECT k, array_agg((id, t) ORDER BY id) FROM b GROUP BY k;

-- name: record_ordered
-- ordered
-- floor
SELECT id FROM a ORDER BY (k, t), id;

-- name: record_distinct_from
SELECT a.id, b.id FROM a JOIN b ON (a.k, a.n) IS NOT DISTINCT FROM (b.k, b.n);

-- name: record_in_list
SELECT id FROM a WHERE (k, t) IN ((1, 'x'), (2, NULL), (0, 'x'));

-- name: record_is_null
SELECT id, (k, t) IS NULL, (k, t) IS NOT NULL FROM b;

-- name: record_equals_subquery
SELECT id FROM a WHERE (k, t) = (SELECT k, t FROM b WHERE b.id = a.id);

-- name: record_less_than_all
SELECT id, (k, id) < ALL (SELECT k, id FROM b WHERE k > 1) FROM a;

-- name: record_cast_to_composite
SELECT (k, t)::pair, ((k, t)::pair).s FROM a;

-- name: record_from_function
-- floor
SELECT id, (jsonb_each(jb)).* FROM plain WHERE jsonb_typeof(jb) = 'object';

-- name: limit_from_subquery
-- ordered
SELECT id FROM a ORDER BY id LIMIT (SELECT count(*) / 2 FROM b) OFFSET (SELECT min(k) FROM b);

-- name: limit_null_from_subquery
-- ordered
SELECT id FROM a ORDER BY id LIMIT (SELECT max(k) FROM e);

-- name: limit_negative_from_subquery
-- error
SELECT id FROM a ORDER BY id LIMIT (SELECT min(n)::integer FROM b);

-- name: limit_correlated
SELECT a.id, s.id FROM a, LATERAL (SELECT id FROM b ORDER BY id LIMIT a.k) s;

-- name: limit_all_offset
-- ordered
SELECT id FROM a ORDER BY id LIMIT ALL OFFSET 5;

-- name: limit_largest
-- ordered
SELECT id FROM a ORDER BY id LIMIT 9223372036854775807 OFFSET 2;

-- name: limit_fraction
-- ordered
SELECT id FROM a ORDER BY id LIMIT 2.6;

-- name: limit_ties_with_offset
SELECT k FROM b ORDER BY k OFFSET 1 FETCH FIRST 1 ROW WITH TIES;

-- name: outer_aggregate
SELECT k, (SELECT count(*) FROM b WHERE b.id < max(a.id)) FROM a GROUP BY k;

-- name: outer_aggregate_alone
SELECT (SELECT sum(a.k)) FROM a;

-- name: outer_aggregate_in_having
SELECT k FROM a GROUP BY k HAVING EXISTS (SELECT FROM b WHERE b.id = sum(a.id));

-- name: outer_aggregate_beside_inner
SELECT k, (SELECT max(b.id) + min(a.id) FROM b) FROM a GROUP BY k;

-- name: outer_grouping
-- floor
SELECT k, (SELECT grouping(a.k)) FROM a GROUP BY ROLLUP (k);

-- name: search_depth_first
-- ordered
-- floor
WITH RECURSIVE r AS (SELECT id FROM c WHERE parent IS NULL UNION ALL SELECT c.id FROM c JOIN r ON c.parent = r.id) SEARCH DEPTH FIRST BY id SET place SELECT id FROM r ORDER BY place;

-- name: cycle_detected
-- floor
WITH RECURSIVE r AS (SELECT id FROM c WHERE id = 5 UNION ALL SELECT c.id FROM c JOIN r ON c.parent = r.id) CYCLE id SET looped USING path SELECT id, looped FROM r;

-- name: recursion_correlated
SELECT id, (WITH RECURSIVE r(n) AS (SELECT c.parent UNION SELECT p.parent FROM c p JOIN r ON p.id = r.n) SELECT count(n) FROM r) FROM c;

-- name: recursion_correlated_in_step
SELECT id, (WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < a.k) SELECT sum(n) FROM r) FROM a;

-- name: recursion_stopped_by_limit
WITH RECURSIVE r(n) AS (SELECT min(id) FROM a UNION ALL SELECT n + 1 FROM r) SELECT n FROM r LIMIT 5;

-- name: recursion_stopped_by_limit_then_joined
WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r) SELECT id FROM a JOIN (SELECT n FROM r LIMIT 3) s ON s.n = a.id;

-- name: recursion_with_subquery
WITH RECURSIVE r(n) AS (SELECT min(id) FROM b UNION ALL SELECT (SELECT min(id) FROM b WHERE id > r.n) FROM r WHERE n IS NOT NULL) SELECT n FROM r;

-- name: recursion_with_lateral
WITH RECURSIVE r(n) AS (SELECT 0 UNION ALL SELECT s.id FROM r, LATERAL (SELECT id FROM b WHERE id > r.n ORDER BY id LIMIT 1) s) SELECT n FROM r;

-- name: recursion_with_path
WITH RECURSIVE r AS (SELECT id, ARRAY[id] AS path FROM c UNION ALL SELECT c.id, path || c.id FROM r JOIN c ON c.parent = r.id WHERE c.id <> ALL (path)) SELECT * FROM r;

-- name: recursion_with_inner_cte
WITH RECURSIVE r(n) AS (WITH s AS (SELECT id FROM a) SELECT min(id) FROM s UNION SELECT id FROM r, s WHERE id = n + 2) SELECT * FROM r;

-- name: recursion_forward_reference
WITH RECURSIVE x AS (SELECT id + 1 AS id FROM y), y AS (SELECT id FROM a) SELECT * FROM x;

-- name: recursion_not_in
WITH RECURSIVE r(n) AS (SELECT 0 UNION SELECT n + 1 FROM r WHERE n < 9 AND n + 4 NOT IN (SELECT k FROM b WHERE id > 4)) SELECT * FROM r;

-- name: cte_shadows_table
WITH a AS (SELECT id + 1 AS id FROM a) SELECT * FROM a WHERE id IN (WITH a AS (SELECT id * 2 AS id FROM a) SELECT id FROM a);

-- name: cte_unused_fails_not
WITH x AS (SELECT 1 / (k - k) FROM a) SELECT count(*) FROM b;

-- name: cte_volatile_read_twice
WITH x AS (SELECT id, random() AS r FROM a) SELECT count(*) FROM x p JOIN x q USING (id, r);

-- name: group_by_distinct
SELECT k, t, count(*) FROM b GROUP BY DISTINCT ROLLUP (k, t), ROLLUP (k);

-- name: group_by_set_returning
SELECT unnest(ia), count(*) FROM a GROUP BY 1;

-- name: group_by_set_returning_expression
SELECT unnest(ia) % 2 AS parity, sum(id) FROM a GROUP BY parity;

-- name: group_by_primary_key
SELECT a.id, a.t, a.ia, count(b.id) FROM a LEFT JOIN b USING (k) GROUP BY a.id;

-- name: group_by_constant_on_empty
SELECT 1 + 1, count(*) FROM e GROUP BY 1;

-- name: group_by_subquery
SELECT (SELECT max(id) FROM b WHERE b.k = a.k), count(*) FROM a GROUP BY 1;

-- name: group_by_boolean_expression
SELECT k > 1 AND t IS NOT NULL, count(*) > 1 AND (k > 1 AND t IS NOT NULL) FROM a GROUP BY 1;

-- name: group_by_boolean_in_rollup
SELECT k > 1 OR n > 1, (k > 1 OR n > 1) IS NULL, NOT (k > 0) FROM a GROUP BY ROLLUP (k > 1 OR n > 1, NOT (k > 0));

-- name: grouping_sets_on_empty
SELECT k, count(*), grouping(k) FROM e GROUP BY GROUPING SETS ((), k, ());

-- name: grouping_sets_of_expressions
SELECT k + 1, k, grouping(k + 1, k), sum(id) FROM a GROUP BY CUBE (k + 1, k);

-- name: grouping_sets_with_having
SELECT k, t, count(*) FROM a GROUP BY CUBE (k, t) HAVING k IS NULL OR grouping(t) = 1;

-- name: grouping_sets_with_ordered_set
-- floor
SELECT k, rank(3) WITHIN GROUP (ORDER BY id), percentile_cont(0.5) WITHIN GROUP (ORDER BY id) FROM a GROUP BY ROLLUP (k);

-- name: having_without_groups
SELECT 1 FROM a HAVING count(*) > 3;

-- name: having_false
SELECT count(*) FROM a HAVING false;

-- name: order_using
-- ordered
SELECT id, k FROM a ORDER BY k USING >, id USING <;

-- name: order_using_in_aggregate
SELECT array_agg(id ORDER BY id USING >) FROM a;

-- name: order_by_output_name_shadowing
-- ordered
SELECT -id AS id FROM a ORDER BY id;

-- name: order_by_input_name_shadowed
-- ordered
SELECT -id AS id FROM a ORDER BY a.id;

-- name: order_by_constant_column
-- ordered
SELECT 5, 'x', id FROM a ORDER BY 1, 2, 3 DESC;

-- name: order_by_subquery
-- ordered
SELECT id FROM a ORDER BY (SELECT count(*) FROM b WHERE b.k = a.k), id;

-- name: order_by_set_returning
-- ordered
SELECT id, unnest(ia) AS u FROM a ORDER BY u DESC, id;

-- name: order_of_union_of_sorted
-- ordered
(SELECT id FROM a ORDER BY id DESC LIMIT 2) UNION ALL (SELECT id FROM b ORDER BY id LIMIT 2) ORDER BY 1;

-- name: scalar_subquery_of_set_operation
SELECT id, ((SELECT id FROM b WHERE b.k = a.k ORDER BY 1 LIMIT 1) UNION (SELECT id FROM e)) FROM a;

-- name: scalar_subquery_two_rows
-- error
SELECT (SELECT id FROM b WHERE b.k = a.k) FROM a;

-- name: scalar_subquery_two_rows_unreached
SELECT (SELECT id FROM b WHERE b.k = a.k) FROM a WHERE k > 1;

-- name: scalar_subquery_two_rows_for_no_row
SELECT (SELECT id FROM b) FROM e;

-- name: scalar_subquery_two_rows_in_case
SELECT CASE WHEN k > 1 THEN (SELECT id FROM b WHERE b.k = a.k) END FROM a;

-- name: scalar_subquery_two_rows_in_coalesce
SELECT coalesce(id, (SELECT id FROM b)) FROM a;

-- name: scalar_subquery_two_rows_behind_or
SELECT id FROM a WHERE k = 1 OR id < (SELECT id FROM b WHERE b.k = a.k);

-- name: scalar_subquery_of_composite
SELECT id, (SELECT p FROM own WHERE own.id = a.id), (SELECT j FROM plain WHERE plain.id = a.id), (SELECT grid FROM plain WHERE plain.id = a.id) FROM a;

-- name: scalar_subquery_without_from
SELECT (SELECT k + 1 WHERE k > 1), (VALUES (id)) FROM a;

-- name: subquery_failing_in_untaken_branch
SELECT CASE WHEN id < 0 THEN (SELECT sum(1 / (k - 1)) FROM b) ELSE 0 END FROM a;

-- name: subquery_failing_for_other_keys
SELECT id, (SELECT sum(raw::integer) FROM b WHERE b.k = a.k) FROM a;

-- name: subquery_dividing_by_guarded_outer
SELECT CASE WHEN k <> 0 THEN (SELECT sum(b.id / a.k) FROM b) END FROM a;

-- name: subquery_dividing_by_its_count
SELECT CASE WHEN k IN (1, 2) THEN (SELECT 10 / count(*) FROM b WHERE b.k = a.k) END FROM a;

-- name: subquery_dividing_by_coalesced_outer
SELECT CASE WHEN k <> 0 THEN (SELECT sum(b.id / coalesce(a.k, 0)) FROM b) END FROM a;

-- name: subquery_in_filter_clause
SELECT count(*) FILTER (WHERE k IN (SELECT k FROM b)), sum((SELECT max(id) FROM b WHERE b.k = a.k)) FROM a;

-- name: subquery_in_window
SELECT id, sum((SELECT count(*) FROM b WHERE b.k = a.k)) OVER (PARTITION BY (SELECT min(t) FROM b WHERE b.k = a.k) ORDER BY id) FROM a;

-- name: subquery_left_of_in
SELECT id, (SELECT max(k) FROM b WHERE b.id = a.id) IN (SELECT k FROM a) FROM a;

-- name: subquery_with_window_on_left
SELECT id, row_number() OVER (ORDER BY id) IN (SELECT k FROM b) FROM a;

-- name: subquery_with_aggregate_on_left
SELECT k, count(*) IN (SELECT k FROM b), sum(id) > ALL (SELECT id FROM b) FROM a GROUP BY k;

-- name: subquery_in_full_join
-- floor
SELECT a.id, b.id FROM a FULL JOIN b ON a.k = b.k AND EXISTS (SELECT FROM c WHERE c.id = a.id + b.id);

-- name: subquery_as_array
SELECT id, ARRAY(SELECT t FROM b WHERE b.k = a.k ORDER BY id DESC) FROM a;

-- name: subquery_as_array_of_arrays
SELECT ARRAY(SELECT ARRAY[id, k] FROM a ORDER BY id);

-- name: subquery_giving_array_to_any
SELECT id FROM a WHERE k = ANY ((SELECT ia FROM a WHERE id = 1)::integer[]);

-- name: subquery_like_any
SELECT id FROM a WHERE t LIKE ANY (SELECT t || '%' FROM b WHERE t <> '');

-- name: subquery_correlated_on_json
-- spelled
SELECT id, (SELECT count(*) FROM a WHERE a.id::text < plain.j::text OR pt[0] > a.id) FROM plain;

-- name: subquery_correlated_on_composite
-- spelled
SELECT id, (SELECT count(*) FROM a WHERE a.k < (own.p).n) FROM own;

-- name: subquery_correlated_on_scale
SELECT id, (SELECT max(s.n::text || a.id) FROM a) FROM (VALUES (1, 1.0), (2, 1.00)) s(id, n);

-- name: subquery_correlated_on_padding
SELECT id, (SELECT max(octet_length(s.c) + a.id) FROM a) FROM (VALUES (1, 'a'::bpchar), (2, 'a  '::bpchar)) s(id, c);

-- name: subquery_correlated_on_caseless
-- floor
SELECT id, (SELECT max((cl || a.id) COLLATE "C") FROM a) FROM own;

-- name: exists_ignores_its_list
SELECT id FROM a WHERE EXISTS (SELECT 1 / (k - k) FROM b WHERE b.k = a.k);

-- name: exists_of_aggregate
SELECT id FROM a WHERE EXISTS (SELECT max(id) FROM e WHERE e.k = a.k);

-- name: not_in_empty
SELECT id, k NOT IN (SELECT k FROM e) FROM a;

-- name: guard_by_where
SELECT 10 / k FROM a WHERE k <> 0;

-- name: guard_by_join
SELECT raw::integer FROM b JOIN a USING (k);

-- name: guard_by_join_under_aggregate
SELECT a.t, sum(raw::integer) FROM b JOIN a USING (k) GROUP BY 1;

-- name: guard_by_join_over_subquery
SELECT v FROM (SELECT k, raw::integer AS v FROM b) s JOIN a USING (k);

-- name: guard_by_semi_join
SELECT raw::integer FROM b WHERE k IN (SELECT k FROM a);

-- name: guard_by_case_in_join
SELECT a.id FROM a JOIN b ON a.id = CASE WHEN raw ~ '^[0-9]+$' THEN raw::integer END;

-- name: guard_by_filter_clause
SELECT sum(10 / k) FILTER (WHERE k <> 0), count(DISTINCT 10 / k) FILTER (WHERE k <> 0), avg(10 / k) FILTER (WHERE k > 0) FROM a;

-- name: guard_by_having
SELECT k, 10 / sum(k) FROM a GROUP BY k HAVING sum(k) <> 0;

-- name: guard_by_having_on_key
SELECT k FROM a GROUP BY k HAVING count(*) > 1 AND 10 / k > count(*);

-- name: guard_by_offset_fence
SELECT id FROM (SELECT * FROM b WHERE raw ~ '^[0-9]+$' OFFSET 0) s WHERE raw::integer > 5;

-- name: guard_by_materialized_cte
WITH s AS MATERIALIZED (SELECT * FROM b WHERE raw ~ '^[0-9]+$') SELECT id FROM s WHERE raw::integer > 5;

-- name: guard_by_barrier_view
SELECT id FROM guarded WHERE raw::integer > 5;

-- name: guard_by_unused_column
SELECT id FROM (SELECT id, 1 / (k - k) AS never FROM a) s;

-- name: guard_by_limit_zero
SELECT 1 / (k - k) FROM a LIMIT 0;

-- name: guard_by_false
SELECT 1 / (k - k) FROM a WHERE false;

-- name: guard_by_constant_case
SELECT CASE WHEN true THEN id ELSE 1 / 0 END FROM a;

-- name: error_in_constant_on_empty
-- error
SELECT 1 / 0 FROM e;

-- name: error_in_constant_in_untaken_branch
-- error
SELECT CASE WHEN id < 0 THEN 1 / 0 END FROM a;

-- name: error_overflow_after_aggregate
-- error
SELECT max(id) * 2147483647 FROM a;

-- name: error_in_domain
-- error
-- floor
SELECT k::positive FROM a;

-- name: error_in_cast
-- error
SELECT raw::integer FROM b;

-- name: error_in_numeric_field
-- error
SELECT sum(n)::numeric(2,1) FROM a;

-- name: volatile_case_operand
SELECT count(CASE floor(random() * 2) WHEN 0 THEN 'a' WHEN 1 THEN 'b' END) FROM a, generate_series(1, 30);

-- name: volatile_once_per_row
SELECT count(DISTINCT r), count(*) FILTER (WHERE r <> r) FROM (SELECT random() AS r FROM a, b) s;

-- name: volatile_before_join
SELECT count(DISTINCT r) FROM (SELECT k, random() AS r FROM a) s JOIN b USING (k);

-- name: volatile_in_uncorrelated_subquery
SELECT count(DISTINCT r) FROM (SELECT (SELECT random()) AS r FROM a) s;

-- name: volatile_in_lateral
SELECT count(DISTINCT r) FROM a, LATERAL (SELECT random() + a.id * 0 AS r) s;

-- name: volatile_in_function_scan
SELECT count(DISTINCT r) FROM a, random() r;

-- name: volatile_in_subquery_test
-- floor
SELECT count(*) FROM a WHERE floor(random() * 2) + 1 IN (SELECT id FROM b);

-- name: volatile_in_correlated_order
-- floor
SELECT id, (SELECT k FROM b WHERE b.k = a.k ORDER BY random() LIMIT 1) FROM a;

-- name: volatile_under_window
SELECT bool_and(r = m) FROM (SELECT r, max(r) OVER (PARTITION BY id) AS m FROM (SELECT id, random() AS r FROM a) s) w;

-- name: volatile_uuid
SELECT count(DISTINCT gen_random_uuid()) FROM a JOIN b ON true;

-- name: now_is_one_value
SELECT count(DISTINCT now() + (id - id) * interval '1 day'), bool_and(current_timestamp = now()), min(current_user) FROM a;

-- name: age_from_today
SELECT id, age(ts) > interval '1 year', d < current_date FROM c WHERE isfinite(ts);

-- name: join_using_mixed_types
SELECT * FROM a FULL JOIN b USING (k, n, t);

-- name: join_natural
SELECT * FROM a NATURAL LEFT JOIN e NATURAL RIGHT JOIN c;

-- name: join_using_alias
-- floor
SELECT j.k, a.id FROM a JOIN b USING (k) AS j;

-- name: join_aliased
SELECT x.* FROM (a JOIN b USING (id)) x(p, q, r);

-- name: join_using_three_ways
SELECT k, a.id, b.id, e.id FROM a FULL JOIN b USING (k) FULL JOIN e USING (k);

-- name: join_full_on_false
SELECT a.id, b.id FROM a FULL JOIN b ON false;

-- name: join_full_on_true
SELECT a.id, e.id FROM a FULL JOIN e ON true;

-- name: join_full_on_arrays
SELECT x.id, y.id FROM a x FULL JOIN a y ON x.ia = y.ia[1:1];

-- name: join_char_with_text
SELECT a.id, b.id FROM a JOIN b ON a.t = b.c;

-- name: join_char_with_varchar
SELECT x.id, y.id FROM b x JOIN b y ON x.t = y.c;

-- name: join_char_in_subquery
SELECT id, t IN (SELECT c FROM b), c IN (SELECT t FROM b WHERE id = 2), c IN (SELECT t || ' ' FROM a) FROM b;

-- name: join_float_with_numeric
SELECT a.id, b.id, a.f IN (SELECT n FROM b), b.n IN (SELECT f4 FROM plain) FROM a JOIN b ON a.f = b.n;

-- name: join_real_in_numeric
SELECT id, f4 IN (SELECT 1.1 FROM a), CASE f4 WHEN 1.1 THEN 1 END FROM plain;

-- name: join_date_in_timestamp
SELECT id, d IN (SELECT ts FROM c) FROM c;

-- name: join_only
SELECT count(*) FROM ONLY a JOIN ONLY plain USING (id);

-- name: join_with_catalog
SELECT a.id, t.typname FROM a JOIN pg_type t ON t.oid = a.id + 15;

-- name: no_columns
SELECT count(*) FROM (SELECT FROM a) s, (SELECT FROM b LIMIT 2) u;

-- name: set_operation_without_columns
-- floor
SELECT count(*) FROM (SELECT FROM a UNION SELECT FROM b) s;

-- name: set_operation_types_pairwise
SELECT id FROM a UNION SELECT n FROM b UNION SELECT f FROM a;

-- name: set_operation_rounds_pairwise
SELECT id + 16777216 FROM a UNION ALL SELECT f4 FROM plain UNION ALL SELECT f FROM a;

-- name: set_operation_unknown_literals
SELECT NULL, '1' UNION ALL SELECT t, id FROM a;

-- name: set_operation_char_and_text
SELECT c FROM b UNION ALL SELECT t FROM a;

-- name: set_operation_except_all
SELECT k FROM b EXCEPT ALL SELECT k FROM a INTERSECT ALL SELECT id FROM c;

-- name: set_operation_of_domain
SELECT pos FROM own UNION SELECT k FROM a;

-- name: table_statement
TABLE b;

-- name: table_sample
SELECT count(*), (SELECT count(*) FROM b x TABLESAMPLE system (0.0)) FROM a TABLESAMPLE bernoulli (100);

-- name: window_frames
SELECT id, sum(n) OVER (ORDER BY n RANGE BETWEEN 1.5 PRECEDING AND 1 FOLLOWING EXCLUDE TIES), count(*) OVER (ORDER BY id ROWS 1 + 1 PRECEDING) FROM a;

-- name: window_frame_of_interval
SELECT id, count(*) OVER (ORDER BY ts RANGE BETWEEN interval '1 year' PRECEDING AND CURRENT ROW) FROM c;

-- name: window_frame_from_subquery
-- floor
SELECT id, sum(id) OVER (ORDER BY id ROWS (SELECT min(k) FROM b) PRECEDING) FROM a;

-- name: window_named
SELECT id, lag(t, 1, '-') OVER w, nth_value(n, 2) OVER (w ROWS UNBOUNDED PRECEDING), ntile(2) OVER w, lead(n, k, 0) OVER w FROM a WINDOW p AS (PARTITION BY k), w AS (p ORDER BY id);

-- name: window_over_groups
SELECT k, sum(count(*)) OVER (ORDER BY k), rank() OVER (ORDER BY sum(id)) FROM a GROUP BY k;

-- name: window_over_sorted_subquery
SELECT id, row_number() OVER () FROM (SELECT id FROM a ORDER BY t, id) s;

-- name: window_filtered_outside
SELECT * FROM (SELECT id, k, count(*) OVER (PARTITION BY k) AS n, count(*) OVER () AS total FROM a) s WHERE k = 1;

-- name: window_by_caseless
-- spelled
SELECT id, count(*) OVER (PARTITION BY cl), count(*) OVER (PARTITION BY ci), count(*) OVER (PARTITION BY p) FROM own;

-- name: distinct_on_expression
-- ordered
SELECT DISTINCT ON (k % 2) id FROM a ORDER BY k % 2, id DESC;

-- name: distinct_on_with_set_returning
-- floor
SELECT DISTINCT ON (k) k, generate_series(1, 2) FROM a ORDER BY k;

-- name: set_returning_in_step
SELECT id, unnest(ia), generate_series(1, k) FROM a;

-- name: set_returning_nested
SELECT id, generate_series(1, unnest(ia)) FROM a;

-- name: set_returning_over_aggregate
SELECT generate_series(1, count(*)) FROM a;

-- name: set_returning_with_limit
-- ordered
SELECT id, generate_series(1, 3) FROM a ORDER BY id LIMIT 4;

-- name: set_returning_rows_from
SELECT id, r.* FROM a, ROWS FROM (unnest(ia), generate_series(1, k)) WITH ORDINALITY r;

-- name: set_returning_unnest_of_two
SELECT id, u.* FROM a LEFT JOIN unnest(ia, ARRAY[t]) u(x, y) ON x > 1;

-- name: set_returning_record
SELECT id, r.* FROM a, jsonb_to_recordset(jsonb_build_array(jsonb_build_object('v', n))) r(v numeric(8,1), w text);

-- name: set_returning_composites
SELECT id, u.* FROM own, unnest(ps) u;

-- name: set_returning_then_aggregated
SELECT id, (SELECT array_agg(u * 2) FROM unnest(ia) u), ARRAY(SELECT unnest(ia)), (SELECT string_agg(w, '-') FROM regexp_split_to_table(t, '') w) FROM a;

-- name: set_returning_regrouped
SELECT id, array_agg(u ORDER BY o DESC) FROM a, unnest(ia) WITH ORDINALITY x(u, o) GROUP BY id;

-- name: set_returning_first_only
SELECT id, (SELECT u FROM unnest(ia) u LIMIT 1) FROM a;

-- name: aggregate_statistics
SELECT var_samp(n), stddev_pop(n), stddev(k), corr(id, k), regr_slope(id, k), regr_count(f, k), covar_pop(id, n) FROM a;

-- name: aggregate_on_empty
SELECT count(*), sum(k), avg(k), array_agg(k), bool_or(k > 0), var_pop(k), regr_count(k, id), json_agg(k), count(DISTINCT k), mode() WITHIN GROUP (ORDER BY k) FROM e;

-- name: aggregate_of_other_types
SELECT sum(m), max(m), max(o), min(tz), max(net), max(lsn), bit_or(bt), max(grid), range_agg(r), range_intersect_agg(mr), min(nm), avg(f4) FROM plain;

-- name: aggregate_of_intervals
SELECT avg(iv), sum(iv), max(d), min(ts) FROM c;

-- name: aggregate_hypothetical
SELECT k, rank(2, 'x') WITHIN GROUP (ORDER BY id, t), percentile_disc(ARRAY[0.1, 0.9]) WITHIN GROUP (ORDER BY n), percentile_cont(k / 10.0) WITHIN GROUP (ORDER BY id) FROM a GROUP BY k;

-- name: aggregate_distinct_ordered
SELECT string_agg(DISTINCT t, ',' ORDER BY t DESC), array_agg(DISTINCT k), jsonb_object_agg(id, t), sum(DISTINCT k), avg(DISTINCT n) FROM a;

-- name: aggregate_of_users
-- floor
SELECT k, product(n) FROM a GROUP BY k;

-- name: aggregate_of_xml
SELECT xmlagg(x ORDER BY id), string_agg(bin, '\x2c' ORDER BY id) FROM plain;

-- name: types_builtin
SELECT * FROM plain;

-- name: types_builtin_moved
SELECT x.*, y.j, y.x, y.pt, row_number() OVER (ORDER BY x.id) FROM plain x JOIN plain y ON x.id = y.id + 1;

-- name: types_builtin_grouped
SELECT nm, ch, bt, mac, count(*) FROM plain GROUP BY 1, 2, 3, 4;

-- name: types_builtin_ordered
-- ordered
SELECT id FROM plain ORDER BY tz, r, m;

-- name: types_own
SELECT * FROM own;

-- name: types_own_moved
-- spelled
SELECT x.*, y.ps, row_number() OVER (ORDER BY x.id) FROM own x JOIN own y ON x.id = y.id + 1;

-- name: enum_operations
-- spelled
-- ordered
SELECT mood, max(moods), mood = ANY (min(moods)), mood > 'sad', enum_range(mood, NULL) FROM own GROUP BY mood ORDER BY mood DESC;

-- name: composite_operations
-- spelled
-- ordered
SELECT p, (p).n, p IS NULL, p IS NOT NULL, p IS DISTINCT FROM NULL, count(*), count(p) FROM own GROUP BY p ORDER BY p;

-- name: composite_in_coalesce
-- spelled
SELECT id, coalesce(p, (SELECT p FROM own WHERE id = 1)), p IN (SELECT p FROM own WHERE id < 3), p NOT IN (SELECT p FROM own WHERE id = 2) FROM own;

-- name: composite_counted_distinct
-- spelled
SELECT count(DISTINCT p), count(DISTINCT ci), count(DISTINCT cl), count(DISTINCT h), count(DISTINCT moods) FROM own;

-- name: composite_padded_by_outer_join
SELECT a.id FROM a LEFT JOIN own USING (id) WHERE p IS NULL;

-- name: domain_operations
-- floor
SELECT pos + 1, coalesce(pos, 0), sum(pos), array_agg(pos), max(pos) FROM own GROUP BY pos;

-- name: domain_cast
-- floor
SELECT id::positive FROM a;

-- name: citext_join
SELECT x.id, y.id, x.ci IN (SELECT t FROM a), x.ci IN (SELECT ci FROM own WHERE id = 2), x.ci LIKE 'a%' FROM own x JOIN own y USING (ci);

-- name: citext_grouped
SELECT lower(ci), count(*) FROM (SELECT DISTINCT ci FROM own) s GROUP BY 1;

-- name: citext_special_forms
SELECT id, nullif(ci, 'abc'), ci IS DISTINCT FROM 'ABC', CASE ci WHEN 'ABC' THEN 1 END, ci IN ('abc', 'x'), greatest(ci, 'B') FROM own;

-- name: citext_not_in
SELECT id FROM own WHERE ci NOT IN (SELECT ci FROM own WHERE id = 1);

-- name: hstore_operations
SELECT id, h -> 'a', h ? 'b', akeys(h), h['a'], e.* FROM own LEFT JOIN each(h) e ON true;

-- name: caseless_join
SELECT x.id, y.id, x.cl = 'ABC', x.cl IN ('abc', 'x') FROM own x JOIN own y USING (cl);

-- name: caseless_with_plain
SELECT own.id, a.id, a.t IN (SELECT cl FROM own), a.t NOT IN (SELECT cl FROM own WHERE id > 3) FROM own JOIN a ON cl = t;

-- name: caseless_grouped
SELECT count(*) FROM (SELECT cl FROM own UNION SELECT t FROM a) s;

-- name: caseless_by_clause
SELECT count(DISTINCT t COLLATE caseless), count(*) FILTER (WHERE t COLLATE caseless = 'X') FROM a;

-- name: collation_orders
-- ordered
SELECT icu, min(bytewise), max(icu || 'x') FROM own GROUP BY icu ORDER BY icu;

-- name: collation_through_subquery
-- ordered
SELECT v FROM (SELECT t COLLATE "en-x-icu" AS v FROM a) s ORDER BY v;

-- name: collation_explicit_wins
SELECT id, icu < 'a' COLLATE "C", icu COLLATE "C" < bytewise, bytewise < 'a' COLLATE "en-x-icu" FROM own;

-- name: collation_implicit_outside_subquery
SELECT id, v < 'a' COLLATE "en-x-icu" FROM (SELECT id, icu COLLATE "C" AS v FROM own) s;

-- name: collation_default_outside_subquery
-- floor
SELECT own.id, s.id, v < icu FROM (SELECT id, t COLLATE "default" AS v FROM a) s, own;

-- name: collation_of_constant
SELECT id, t < ('a' COLLATE "en-x-icu"), upper(t COLLATE "C") FROM a;

-- name: collation_of_null
-- ordered
SELECT coalesce(NULL::text COLLATE "en-x-icu", t) FROM a ORDER BY 1;

-- name: collation_of_union
-- ordered
SELECT icu FROM own UNION ALL SELECT t FROM a ORDER BY 1;

-- name: collation_conflict
-- error
SELECT icu < bytewise FROM own;

-- name: function_inlined
SELECT id, twice(k), or_zero(k), partners(k), padded(t), padded(width => 2, x => t) FROM a;

-- name: function_of_rows
SELECT a.id, r.* FROM a LEFT JOIN rows_of(a.k) r ON true;

-- name: function_with_limit
SELECT a.id, r.* FROM a, top_of(a.k, 2) r;

-- name: view_joined
SELECT a.id, v.* FROM a JOIN a_totals v USING (k) WHERE v.rows > 1;

-- name: syntax_of_strings
SELECT trim(both 'x' from t), trim(t), position('z' in t), overlay(t placing '_' from 1 for 1), substring(t from '[a-z]'), substring(t for 1), t SIMILAR TO '(x|y)%', t LIKE 'x!%' ESCAPE '!', t NOT ILIKE 'Z%', format('%L', t), concat_ws('-', k, t) FROM a;

-- name: syntax_of_unicode
-- floor
SELECT normalize(t, nfd), t IS NORMALIZED, t IS NOT NFD NORMALIZED, collation for (t) FROM a;

-- name: syntax_of_time
SELECT ts AT TIME ZONE 'Asia/Kathmandu', extract(dow from d), (ts, iv) OVERLAPS (ts, ts), date_part('year', d), to_char(ts, 'Day'), iv::interval hour to minute, ts::timestamp(0) FROM c;

-- name: syntax_of_xml
-- floor
SELECT xmlelement(name r, xmlattributes(id AS i), x), xmlforest(id, nm), x IS DOCUMENT, xmlserialize(content x AS text) FROM plain;

-- name: syntax_of_arrays
SELECT ia[2:], ia[:1], ia[k], ARRAY[ia, ia], ARRAY[]::text[], ia || k, ia @> '{1}', concat(VARIADIC ia), k = ANY ('{1,NULL}'), k <> ALL ('{}'), k = ANY ('[2:3]={1,2}') FROM a;

-- name: syntax_of_json
SELECT j -> 'a', jb #>> '{a,1}', jb['a'][0], jb @? '$.a[*] ? (@ > 1)', jsonb_path_query_array(jb, '$.*'), json_build_object('id', id, 'j', j, 'none', NULL) FROM plain;

-- name: syntax_of_numbers
SELECT -k, +k, @ n, |/ id, id ^ 2, id # 3, ~ id, id << 2, -2147483648, 9223372036854775808, 1e3, -0.0::float8, 1.50, id BETWEEN SYMMETRIC 5 AND 2, B'101', nullif(k, 1.0) FROM a;

-- name: syntax_of_search
SELECT id, tv @@ to_tsquery('simple', 'cat'), ts_rank(tv, 'cat'), to_tsvector(nm::text), pt <-> point(0, 0), r @> 2.0, net >>= '10.1.2.3' FROM plain;

-- name: syntax_of_casts
SELECT t::char(2), t::varchar(1), t::name, t::"char", id::bit(4), n::numeric(6,1), n::money, id::boolean, f::text, ia::text, ia::numeric(4,1)[], t::bytea FROM a;

-- name: type_of_value
-- floor
SELECT pg_typeof(k), pg_typeof(n + f), pg_column_size(id) FROM a;

-- name: implicit_casts_in_special_syntax
SELECT substring(c from 1 for 1), substring(t from id::smallint), trim(c), position(t in c), overlay(c placing t from 2), (date '2020-01-01' + id) AT TIME ZONE 'UTC', (date '2020-01-01' + id, date '2020-01-05') OVERLAPS (date '2020-01-03', date '2020-01-04') FROM b;

-- name: case_of_char_with_text
SELECT id, CASE c WHEN 'x '::text THEN 1 WHEN 'y'::text THEN 2 END FROM b;

-- name: function_aggregating_its_parameter
SELECT id, summed(k) FROM a;

-- name: sorted_subquery_then_distinct_on
SELECT DISTINCT ON (k) k, id FROM (SELECT * FROM b ORDER BY k, id DESC) s;

-- name: sorted_cte_then_aggregated
WITH s AS (SELECT * FROM b ORDER BY id DESC) SELECT string_agg(t, ','), (SELECT array_agg(id) FROM s) FROM s;

-- name: function_results_in_order
-- ordered
SELECT g, (SELECT count(*) FROM b WHERE k = g) FROM generate_series(9, 1, -1) g;

-- name: values_in_order
SELECT id, ARRAY(VALUES (k), (id), (0)), (SELECT max(v) FROM (VALUES (k), (id)) x(v)) FROM a;

-- name: recursion_without_end_searched
WITH RECURSIVE r(n) AS (SELECT min(id) FROM a UNION ALL SELECT n + 1 FROM r) SELECT id FROM b WHERE id IN (SELECT n FROM r LIMIT 3);

-- name: row_in_sorted_groups
-- ordered
SELECT to_jsonb(s) FROM (SELECT k, count(*), max(t) AS s FROM a GROUP BY k) s ORDER BY k;

-- name: row_as_group_key
SELECT to_jsonb(s), count(*) FROM (SELECT k FROM b) s GROUP BY 1;

-- name: row_of_view_and_cte
WITH w(p, q) AS (SELECT id, t FROM a) SELECT row_to_json(w), row_to_json(v) FROM w LEFT JOIN a_totals v ON v.k = w.p;

-- name: row_nested
SELECT row_to_json(o) FROM (SELECT id, (SELECT row_to_json(i) FROM (SELECT b.t, b.n FROM b WHERE b.id = a.id) i) AS inner_row FROM a) o;

-- name: row_compared
SELECT x.id FROM b x JOIN b y ON x = y;

-- name: row_of_function
SELECT to_jsonb(e) FROM plain, jsonb_each(jb) e WHERE id = 1;

-- name: row_in_correlated_subquery
SELECT (SELECT to_jsonb(a) || to_jsonb(b) FROM b WHERE b.id = a.id) FROM a;

-- name: row_with_windows
SELECT to_jsonb(s), count(*) OVER () FROM (SELECT id, rank() OVER (ORDER BY k) FROM a) s;

-- name: row_by_primary_key
SELECT to_jsonb(a), count(*) FROM a JOIN b USING (k) GROUP BY a.id;

-- name: row_under_rollup
SELECT k, json_agg(b ORDER BY id), count(b) FROM b GROUP BY ROLLUP (k);

-- name: outer_aggregate_two_levels_up
SELECT k, (SELECT (SELECT max(a.id) + min(b.id) FROM e HAVING true) FROM b) FROM a GROUP BY k;

-- name: outer_aggregate_ordered
SELECT k, (SELECT array_agg(a.id ORDER BY a.id DESC)) FROM a GROUP BY k;

-- name: outer_aggregate_in_from
SELECT k, (SELECT sum(u) FROM unnest(array_agg(id)) u) FROM a GROUP BY k;

-- name: outer_aggregate_filtered_by_inner
SELECT id, (SELECT sum(a.id) FILTER (WHERE b.k = 1) FROM b) FROM a;

-- name: outer_count_of_constant
SELECT id, (SELECT count(1) FROM b), (SELECT count(*) FILTER (WHERE b.k = a.k) FROM b) FROM a;

-- name: grouped_key_in_subquery_under_rollup
SELECT k, (SELECT count(*) FROM b WHERE b.k IS NOT DISTINCT FROM a.k), k + 1 IN (SELECT id FROM b) FROM a GROUP BY ROLLUP (k);

-- name: grouped_expression_left_of_in
SELECT k + 1, k + 1 IN (SELECT id FROM b), count(*) FROM a GROUP BY ROLLUP (k + 1);

-- name: grouped_condition_with_subquery
SELECT k IN (SELECT k FROM b WHERE id > 2), NOT EXISTS (SELECT FROM b WHERE b.id = a.id), count(*) FROM a GROUP BY CUBE (1, 2);

-- name: grouped_cast_under_rollup
SELECT t::text, upper(t), count(*) FROM b GROUP BY ROLLUP (t);

-- name: grouped_simple_case_under_rollup
SELECT CASE k WHEN 1 THEN 'one' END, k = 1, count(*) FROM b GROUP BY ROLLUP (k = 1, k);

-- name: grouped_constant_under_rollup
SELECT 'x' AS tag, k, 1 AS one, sum(id) + 1 FROM a GROUP BY ROLLUP (tag, k, one);

-- name: grouped_merged_column
SELECT k, count(*) FROM a FULL JOIN b USING (k) GROUP BY ROLLUP (k);

-- name: grouped_function_under_rollup
SELECT twice(k), partners(k), count(*) FROM a GROUP BY CUBE (twice(k), k);

-- name: window_frame_of_null
-- error
SELECT sum(id) OVER (ORDER BY id ROWS NULL PRECEDING) FROM a;

-- name: window_with_filter
SELECT id, array_agg(id) FILTER (WHERE k > 0) OVER (ORDER BY id ROWS 1 PRECEDING), percent_rank() OVER (ORDER BY k), first_value(t) OVER (PARTITION BY k > 1 ORDER BY id) FROM a;

-- name: window_in_distinct
SELECT DISTINCT k, count(*) OVER (PARTITION BY k) FROM b;

-- name: window_guarding_subquery
SELECT id, CASE WHEN row_number() OVER (ORDER BY id) > 2 THEN (SELECT id FROM b WHERE b.k = a.k) END FROM a;

-- name: aggregate_guarding_subquery
SELECT k, CASE WHEN count(*) = 1 THEN (SELECT id / a.k FROM b WHERE b.k = a.k) END FROM a GROUP BY k;

-- name: subquery_under_nested_case
SELECT CASE WHEN k > 1 THEN coalesce((SELECT id FROM b WHERE b.k = a.k + 50), (SELECT abs(id) FROM b WHERE b.k = a.k)) END FROM a;

-- name: subquery_under_case_with_limit
SELECT CASE WHEN k > 0 THEN (SELECT upper(t) FROM b WHERE abs(b.k) = a.k ORDER BY abs(id) DESC LIMIT 1) END FROM a;

-- name: subquery_under_case_with_groups
SELECT CASE WHEN k > 0 THEN EXISTS (SELECT FROM b GROUP BY upper(t) HAVING count(*) > 2 / a.k) END FROM a;

-- name: subquery_under_case_in_outer_join
SELECT a.id, b.id FROM a LEFT JOIN b ON CASE WHEN b.k > 1 THEN a.id = (SELECT abs(x.id) FROM b x WHERE x.k = b.k AND x.k < 9) END;

-- name: subquery_behind_and
SELECT id, k > 1 AND (SELECT id FROM b WHERE b.k = a.k) > 3, k = 1 OR (SELECT id FROM b WHERE b.k = a.k) > 3 FROM a;

-- name: subquery_dividing_behind_or
SELECT id FROM a WHERE k = 0 OR EXISTS (SELECT FROM b WHERE b.id = 6 / a.k);

-- name: subquery_dividing_behind_and
SELECT id FROM a WHERE k <> 0 AND (SELECT count(*) FROM b WHERE b.id < 6 / a.k) > 1;

-- name: subquery_in_filtered_aggregate
SELECT sum((SELECT id FROM b WHERE b.k = a.k)) FILTER (WHERE k > 1) FROM a;

-- name: subquery_guarded_by_join
SELECT a.id, s.v FROM a JOIN (SELECT id, (SELECT id FROM b WHERE b.k = x.k) AS v FROM a x) s USING (id) WHERE a.k > 1;

-- name: subquery_guarded_by_outer_filter
SELECT v FROM (SELECT k, (SELECT 10 / a.k + count(*) FROM b) AS v FROM a) s WHERE k <> 0;

-- name: subquery_guarded_by_having
SELECT k FROM a GROUP BY k HAVING k > 1 AND (SELECT id FROM b WHERE b.k = a.k) > 0;

-- name: guard_by_left_join_condition
SELECT a.id, b.raw::integer FROM a LEFT JOIN b ON b.k = a.k;

-- name: guard_by_join_in_cte
WITH s AS (SELECT k, raw::integer AS v FROM b) SELECT sum(v) FROM s JOIN a USING (k);

-- name: guard_by_join_in_key
SELECT x.id FROM (SELECT * FROM b WHERE raw ~ '^[0-9]+$') x JOIN a ON a.id = x.raw::integer;

-- name: guard_by_outer_join_over_subquery
SELECT a.id, v FROM a LEFT JOIN (SELECT k, raw::integer AS v FROM b) s USING (k);

-- name: guard_by_union_arm
SELECT v FROM (SELECT 1 AS arm, 1 / (k - k) AS v FROM a UNION ALL SELECT 2, id FROM b) s WHERE arm = 2;

-- name: guard_by_set_returning_filter
SELECT id, e FROM plain, jsonb_array_elements(jb) e WHERE jsonb_typeof(jb) = 'array';

-- name: guard_by_join_over_set_returning
SELECT b.id, g FROM a JOIN b USING (k), generate_series(1, raw::integer) g WHERE g < 3;

-- name: sum_overflowing_only_in_parts
SELECT sum(CASE WHEN id % 2 = 0 THEN 9223372036854775807 ELSE -9223372036854775807 END), avg(id + 2147483000) FROM a;

-- name: average_of_special_numbers
SELECT avg(f), stddev(f), var_pop(CASE WHEN id = 1 THEN 'Infinity' ELSE n END), stddev(CASE WHEN id = 1 THEN 'NaN' ELSE n END), var_samp(n) FILTER (WHERE id = 1) FROM a;

-- name: negative_zero_constant
SELECT f * '-0'::float8, '-0'::float8, -0.0, 1e400 > n, 'NaN'::numeric = n FROM a;

-- name: constants_with_odd_text
SELECT id, E'a\\b''c\n', t = ANY ('{x,"Z z",""}'), t IN ('x', 'NULL'), t = ANY (ARRAY['null', 'y']), '$1', '%s', '{"a": "$"}'::jsonb FROM a;

-- name: box_list
SELECT id, box(pt, pt) ~= ANY ('{(1,2),(1,2);(0,0),(0,0)}'::box[]) FROM plain;

-- name: nullif_of_mixed_types
SELECT nullif(k, n), nullif(c, 'x'), nullif(t, 'x'), greatest(k, n, NULL), least(t, c) FROM b;

-- name: typed_parameter_of_length
SELECT 'abc'::char(5), 'abcdef'::varchar(3) || t, c || '|', length(c), c::varchar = t, concat(c, '|') FROM b;

-- name: distinct_on_before_a_call
SELECT DISTINCT ON (k) upper(t), k FROM a ORDER BY k, id;

-- name: extension_operator_before_a_call
SELECT id, h -> lower(icu), h ?| string_to_array(icu, ',') FROM own;

-- name: ranks_without_order
SELECT id, rank() OVER (), cume_dist() OVER (), row_number() OVER (), sum(id) OVER (ROWS 1 PRECEDING), sum(id) OVER () FROM (SELECT id FROM a ORDER BY id DESC) s;

-- name: strict_function_of_composite
SELECT id, number_in(p) FROM own;

-- name: whole_row_beside_exists
SELECT to_jsonb(a) FROM a WHERE NOT EXISTS (SELECT b.* FROM b WHERE b.k = a.k) AND id NOT IN (SELECT id FROM c);

-- name: moments_through_text
SELECT id, (SELECT ARRAY[ts] FROM c x WHERE x.id = c.id), (SELECT ARRAY[id / 3.0::float8] FROM a WHERE a.id = c.id) = ARRAY[id / 3.0::float8], (SELECT ARRAY[ts] FROM c x WHERE x.id = c.id) = ARRAY[ts] FROM c;

-- name: subquery_correlated_on_range
SELECT id, (SELECT count(*) FROM c x WHERE x.ts <@ s.r) FROM (SELECT id, tstzrange(ts, NULL) AS r FROM c) s;

-- name: subquery_correlated_on_floats
SELECT id, (SELECT count(*) FROM a x WHERE x.id / 3.0::float8 <= ALL (s.r)) FROM (SELECT id, ARRAY[id / 3.0::float8] AS r FROM a OFFSET 0) s;

-- name: constants_in_session_style
SELECT id, ts::text, d::text, iv::text, ts > '2020-03-08 15:44', ts::date, concat(date '2020-01-02', id), ('2020-01-02'::date)::text || id, (0.1::float8 + 0.2)::text || id, ts + interval '-1 day 2 hours' FROM c;

-- name: series_of_days_joined
-- ordered
SELECT g::date, count(c.id) FROM generate_series(date '2020-02-28', date '2020-03-01', interval '1 day') g LEFT JOIN c ON c.d = g::date GROUP BY 1 ORDER BY 1;

-- name: series_grouped_with_window
SELECT g % 2, row_number() OVER (ORDER BY g % 2), count(*) OVER () FROM generate_series(1, 9) g WHERE g IN (SELECT id FROM b) GROUP BY 1;

-- name: series_distinct
SELECT DISTINCT g % 2 FROM generate_series(1, 9) g WHERE g NOT IN (SELECT id FROM b WHERE id > 4);

-- name: recursion_stopped_above_native_filter
WITH RECURSIVE r(n) AS (SELECT min(id) FROM a UNION ALL SELECT n + 1 FROM r) SELECT md5(n::text) FROM r WHERE n % 2 = 0 LIMIT 3;

-- name: ties_of_a_set_returning_select_list
SELECT k, unnest(ARRAY[1, 1, 4]) FROM a ORDER BY k FETCH FIRST 1 ROWS WITH TIES;

-- name: full_join_without_a_key_that_postgres_reduces
SELECT a.id, v.x, c.id FROM (a FULL JOIN (VALUES (1), (2)) v(x) ON a.t IS DISTINCT FROM 'a') JOIN c ON c.id = a.k;

-- name: full_join_without_a_key_or_columns_on_one_side
SELECT a.id FROM (a FULL JOIN (VALUES (1), (2)) v(x) ON a.t IS DISTINCT FROM 'a') JOIN c ON c.id = a.k;

-- name: full_join_on_true_of_constants
SELECT a.id, v.x, w.y FROM a, (SELECT 1 AS x) v FULL JOIN (SELECT id AS y FROM e) w ON true;

-- name: ties_of_a_constant_beside_a_set_returning_function
SELECT NULL::integer, unnest(ARRAY[1, 1, 4]) FROM a ORDER BY 1 DESC FETCH FIRST 2 ROWS WITH TIES;

-- name: window_filtered_by_an_aggregate
SELECT id, count(*) FILTER (WHERE total IS NULL) OVER (PARTITION BY id) FROM (SELECT id, sum(n) AS total FROM a GROUP BY id) g;

-- name: chained_full_joins_using
SELECT k, a.id, b.id, e.id FROM a FULL JOIN b USING (k) FULL JOIN (SELECT id, id + 2 AS k FROM c) e USING (k) WHERE k > 1;

-- name: full_join_using_over_a_left_join
SELECT id FROM (SELECT id + 3 AS id FROM c) c FULL JOIN (a LEFT JOIN b USING (id) FULL JOIN e USING (id)) USING (id);

-- name: json_of_a_row_with_one_name_twice
SELECT row_to_json(q)::text, to_jsonb(q) FROM (SELECT a.k, b.k, a.id AS k_9 FROM a JOIN b USING (id)) q;

-- name: records_of_a_subquery_are_equal_with_nulls
SELECT id, r = s, r < s FROM (SELECT id, ROW(id, k) r, ROW(id, k) s FROM a) q;

-- name: volatile_lateral_whose_outer_column_is_unused
SELECT count(DISTINCT r) = count(*) FROM a, LATERAL (SELECT gen_random_uuid()::text r, a.id) q;

-- name: recursive_cte_whose_name_means_an_inner_one
WITH RECURSIVE r(x) AS (SELECT 1 UNION ALL (WITH r AS (SELECT id x FROM a WHERE id = 2) SELECT x FROM r)) TABLE r;

-- name: row_comparison_that_starts_with_citext
SELECT id FROM own WHERE (ci, id) > ('a', 1);
