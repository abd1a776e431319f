-- What scripts need of the catalog.

-- The workers on which a script's map runs, and those among which its steps shuffle.
CREATE TABLE IF NOT EXISTS shoal.script_catalogs (
  name text,
  part text CHECK (part IN ('partitions', 'reducers')),
  workers text[] NOT NULL,
  PRIMARY KEY (name, part)
);
GRANT SELECT ON shoal.script_catalogs TO PUBLIC;

CREATE OR REPLACE FUNCTION shoal.script_workers(name text, part text) RETURNS text[] LANGUAGE sql STABLE AS $$
  SELECT coalesce((SELECT workers FROM shoal.script_catalogs c WHERE (c.name, c.part) = ($1, $2)), '{}')
$$;

CREATE OR REPLACE FUNCTION shoal.set_script_workers(name text, part text, workers text[]) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM shoal.check_may_attach();
  PERFORM shoal.check_worker(given) FROM unnest(workers) given;
  RAISE NOTICE 'the % of catalog "%" of scripts are %', part, name, array_to_string(workers, ', ');
  INSERT INTO shoal.script_catalogs VALUES ($1, $2, $3)
  ON CONFLICT ON CONSTRAINT script_catalogs_pkey DO UPDATE SET workers = $3;
END $$;

-- What LOAD REDUCERS stands for.
CREATE OR REPLACE FUNCTION shoal.load_reducers(name text, location text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
  PERFORM shoal.request(jsonb_build_object('reducers', jsonb_build_object('name', name, 'location', location)));
END $$;

-- The right to call this is the right to run a map, whose statements have a superuser's powers on the workers.
CREATE OR REPLACE FUNCTION shoal.allow_map() RETURNS void LANGUAGE plpgsql AS $$ BEGIN END $$;
REVOKE ALL ON FUNCTION shoal.allow_map FROM PUBLIC;

-- The distributed tables that any of these words name.
CREATE OR REPLACE FUNCTION shoal.mapped_tables(words jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE named regclass; described jsonb := '[]';
BEGIN
  FOR named IN SELECT to_regclass(quote_ident(word)) FROM jsonb_array_elements_text(words) word WHERE word <> '' LOOP
    CONTINUE WHEN named IS NULL OR shoal.shards_of(named) IS NULL;
    EXECUTE format('LOCK ONLY %s IN ACCESS SHARE MODE', named);
    described := described || shoal.describe(named);
  END LOOP;
  RETURN described;
END $$;
