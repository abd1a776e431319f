-- What every node needs for the user's aggregates, and for those that Shoal has in Rust.

CREATE OR REPLACE FUNCTION shoal.merge_state(state anyelement, other anyelement, combine text) RETURNS anyelement
LANGUAGE plpgsql STABLE AS $$
DECLARE merged record;
BEGIN
  IF num_nulls(state) = 1 THEN
    RETURN other;
  ELSIF num_nulls(other) = 1 THEN
    RETURN state;
  END IF;
  EXECUTE format('SELECT %s($1, $2) AS state', combine) INTO merged USING state, other;
  RETURN merged.state;
END $$;

-- Merges states by the combine function of this name.
CREATE OR REPLACE AGGREGATE shoal.merge_states(anyelement, text) (sfunc = shoal.merge_state, stype = anyelement);

-- The rest stands in for the sketches wherever PostgreSQL runs the aggregate, as on its own tables or in a window.
CREATE OR REPLACE FUNCTION shoal.count_distinct(anycompatiblearray) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
  SELECT count(DISTINCT value) FROM (SELECT unnest($1) AS value) given
$$;

-- The state is how often the sample was halved, the fraction, and the sample. Text is copied far quicker than an array.
CREATE OR REPLACE FUNCTION shoal.sample_value(state text, value float8, fraction float8) RETURNS text
LANGUAGE plpgsql STRICT AS $$
DECLARE halvings integer := ascii(state) - ascii('0');
BEGIN
  IF fraction NOT BETWEEN 0 AND 1 THEN
    RAISE numeric_value_out_of_range USING MESSAGE = format('percentile value %s is not between 0 and 1', fraction);
  ELSIF value IN ('NaN', 'Infinity', '-Infinity') OR random() * 2 ^ halvings >= 1 THEN
    RETURN state;
  ELSIF octet_length(state) > 100000 THEN
    RETURN concat_ws(' ', chr(ascii(state) + 1), fraction,
      (SELECT string_agg(kept, ' ') FROM unnest((string_to_array(state, ' '))[3:]) kept WHERE random() < 0.5));
  END IF;
  RETURN CASE WHEN octet_length(state) = 1 THEN '0 ' || fraction ELSE state END || (' ' || value);
END $$;

CREATE OR REPLACE FUNCTION shoal.percentile_of_sample(state text) RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
  SELECT percentile_cont(nullif(split_part(state, ' ', 2), '')::float8) WITHIN GROUP (ORDER BY value::float8)
  FROM unnest((string_to_array(state, ' '))[3:]) value
$$;

-- Clients call them without a schema, and plans with one.
DO $$ DECLARE schema name; BEGIN
  FOREACH schema IN ARRAY '{shoal,pg_catalog}'::name[] LOOP
    EXECUTE format('CREATE OR REPLACE AGGREGATE %I.approx_count_distinct(anycompatible)
      (sfunc = array_append, stype = anycompatiblearray, finalfunc = shoal.count_distinct, initcond = %L)', schema, '{}');
    EXECUTE format('CREATE OR REPLACE AGGREGATE %I.approx_percentile(float8, float8)
      (sfunc = shoal.sample_value, stype = text, finalfunc = shoal.percentile_of_sample, initcond = 0)', schema);
  END LOOP;
END $$;
