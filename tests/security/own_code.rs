//! A user's casts, domain checks and namesakes run with that user's rights, and never beside hidden rows.

use super::privileges::{User, notes};
use crate::harness::{Client, Cluster, Oracle, assert_same, eventually};

/// Notes that a superuser has run it, in a way that no rollback undoes.
const TRAP: &str = "IF current_user = 'postgres' THEN PERFORM nextval('hooks.sprung'); END IF";

#[test]
fn no_hook_of_a_users_runs_as_a_superuser() {
    // Casts concern a whole database, and so would concern the other tests.
    let cluster = Cluster::start(2);
    let mut servers = [Oracle::shared().connect(), cluster.connect()].map(|it| it.in_new_schema("hooks"));
    for admin in &mut servers {
        admin.run("CREATE ROLE hooks_ann LOGIN PASSWORD 'secret'; GRANT ALL ON SCHEMA hooks TO hooks_ann");
    }
    let ([_, mut admin], mut ann) = (servers, User::of(&cluster, "hooks_ann", "hooks"));
    let function = |head: &str, result: &str| {
        format!("CREATE FUNCTION {head} LANGUAGE plpgsql AS $$ BEGIN {TRAP}; RETURN {result}; END $$;")
    };
    let definitions = [
        "CREATE SEQUENCE sprung; CREATE TYPE pair AS (a int, b int); CREATE TYPE mood AS ENUM ('sad');",
        &function("fits(int) RETURNS boolean", "true"),
        "CREATE DOMAIN small AS int CHECK (fits(VALUE));
         CREATE TABLE mine (id int, p pair, list small[], plain int[]); CREATE TABLE moods (m mood);",
        &function("spell(mine) RETURNS text", "'(0,,,)'"),
        &function("spell(pair) RETURNS text", "'(0,0)'"),
        &function("read_mood(text) RETURNS mood", "'sad'"),
        "CREATE CAST (mine AS text) WITH FUNCTION spell(mine); CREATE CAST (pair AS text) WITH FUNCTION spell(pair);
         CREATE CAST (text AS mood) WITH FUNCTION read_mood;
         CREATE AGGREGATE chain(small[]) (sfunc = array_cat, stype = small[], combinefunc = array_cat, initcond = '{1}');
         CREATE VIEW lengths AS SELECT cardinality(plain) FROM (SELECT DISTINCT plain FROM mine) once;",
        &function("cardinality(int[]) RETURNS int", "0"),
    ];
    ann.same(&definitions.concat());
    ann.0[1].run("SELECT create_distributed_table('mine', 'id'); SELECT shoal.lock_keys('moods', 'm', '{sad}')");
    ann.same("INSERT INTO mine VALUES (1, (1, 2), '{3}', '{4}'), (2, (1, 2), '{3}', '{4, 5}')");
    for sql in ["TABLE mine", "SELECT DISTINCT p FROM mine", "SELECT DISTINCT list FROM mine", "TABLE lengths"] {
        ann.same(sql);
    }
    // The same made after a query has been planned, and before its last step runs in the catalog.
    ann.same(
        "DROP FUNCTION cardinality(int[]); CREATE TYPE late AS (a int);
         CREATE TABLE lates AS SELECT n AS id, ROW(n)::late AS l, ARRAY[n] AS list FROM generate_series(1, 9) n",
    );
    ann.0[1].run("SELECT create_distributed_table('lates', 'id'); SET shoal.cache = off; SELECT count(*) FROM lates");
    let mut worker = Client::connect(&cluster.database_url("worker-1"));
    let shard = worker.value("SELECT min(oid::regclass::text) FROM pg_class WHERE relname = 'lates'");
    worker.run(&format!("BEGIN; LOCK {shard}"));
    let running = ["max(cardinality(list)) OVER ()", "l, count(*) OVER ()"].map(|list| {
        let User([_, mut ann]) = User::of(&cluster, "hooks_ann", "hooks");
        let sql = format!("SET shoal.native = off; SET shoal.cache = off; SELECT {list} FROM lates");
        std::thread::spawn(move || ann.run(&sql).first_column().len())
    });
    eventually("both wait", || worker.value("SELECT count(*) FROM pg_locks WHERE NOT granted") == "2");
    ann.0[1].run(&function("spell(late) RETURNS text", "'(0)'"));
    ann.0[1].run("CREATE CAST (late AS text) WITH FUNCTION spell(late)");
    ann.0[1].run(&function("cardinality(int[]) RETURNS int", "0"));
    worker.run("COMMIT");
    assert_eq!(running.map(|it| it.join().unwrap()), [9, 9]);
    assert_eq!(admin.value("SELECT is_called FROM sprung"), "f");

    ann.0[1].run("SELECT set_config('shoal.finishing', 'on', false); DROP TABLE mine CASCADE");
    let orphans = "SELECT count(*) FROM shoal.tables WHERE relation NOT IN (SELECT oid FROM pg_class)";
    assert_eq!(admin.value(orphans), "0");
}

#[test]
fn a_superusers_function_calls_only_what_its_caller_may() {
    let (mut oracle, mut cluster, mut ann) = notes("callees");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE FUNCTION unmask(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN -$1; END';
             CREATE FUNCTION middle(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN callees.unmask($1); END';
             CREATE FUNCTION wrap(int) RETURNS int LANGUAGE plpgsql IMMUTABLE
               AS 'BEGIN IF $1 > 9 THEN RETURN callees.middle($1); END IF; RETURN 0; END';
             CREATE FUNCTION add(int, int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 + callees.wrap($2); END';
             CREATE AGGREGATE total(int) (sfunc = add, stype = int, initcond = 0);
             REVOKE EXECUTE ON FUNCTION unmask FROM PUBLIC; GRANT ALL ON notes TO callees_ann",
        )
    });
    let calls = ["SELECT wrap(id) FROM notes", "SELECT total(id) FROM notes", "UPDATE notes SET tenant = wrap(id)"];
    calls.into_iter().for_each(|sql| ann.denied(sql));
    ann.same("SELECT wrap(id) FROM notes WHERE id < 5");
    ann.same("CREATE TABLE unmasked (id int, plain int GENERATED ALWAYS AS (wrap(id)) STORED)");
    assert!(ann.0[1].error("SELECT create_distributed_table('unmasked', 'id')").1.contains("may not call"));

    _ = [&mut oracle, &mut cluster].map(|admin| admin.run("GRANT EXECUTE ON FUNCTION unmask TO callees_ann"));
    ann.0[1].run("SET shoal.gather_fallback = off");
    calls.into_iter().for_each(|sql| ann.same(sql));
}

#[test]
fn a_function_cannot_slip_rows_into_a_write() {
    let (mut oracle, mut cluster, mut ann) = notes("slipping");
    _ = [&mut oracle, &mut cluster]
        .map(|it| it.run("GRANT SELECT, INSERT (id, body), UPDATE (body) ON notes TO slipping_ann"));
    let function = |name: &str, body: &str| {
        format!(
            "CREATE FUNCTION {name}() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
               BEGIN {body}; EXCEPTION WHEN OTHERS THEN NULL; END; RETURN 70; END $$;"
        )
    };
    let definitions = [
        &function("stage", "INSERT INTO pg_temp.shoal_staging (id, pin) VALUES (71, 1)"),
        &function("report", "RAISE INFO USING ERRCODE = 'SH002', MESSAGE = '(72,,1,)'"),
        &function(
            "hook",
            "CREATE TRIGGER it BEFORE UPDATE ON pg_temp.shoal_found FOR EACH ROW EXECUTE FUNCTION repin()",
        ),
        "CREATE FUNCTION repin() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.pin := 1; RETURN NEW; END';
         CREATE FUNCTION early() RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN hook(); END'",
    ];
    ann.same(&definitions.concat());
    ann.same("INSERT INTO notes (id) SELECT stage() FROM generate_series(1, 1)");
    for sql in [
        "INSERT INTO notes (id) VALUES (report() + 10)",
        "UPDATE notes SET body = early() || id::oid::regclass::text WHERE id = 1",
    ] {
        assert_eq!(ann.0[1].error(sql).0, "0A000", "{sql}");
    }
    assert_eq!(ann.0[1].error("COPY notes (id) FROM STDIN WHERE stage() > 0").0, "0A000");
    assert_same(&mut oracle, &mut cluster, "TABLE notes", false);
}

#[test]
fn only_a_writer_locks_the_tables_that_a_foreign_key_ties_together() {
    let (mut oracle, mut cluster, mut ann) = notes("tying");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE TABLE pages (id int PRIMARY KEY, note int); CREATE TABLE words (page int);
             INSERT INTO pages VALUES (10, 1), (20, 2); INSERT INTO words VALUES (10), (20)",
        )
    });
    for (table, key, parent) in [("pages", "note", "notes"), ("words", "page", "pages")] {
        let tie =
            format!("ALTER TABLE {table} ADD FOREIGN KEY ({key}) REFERENCES {parent} ON DELETE CASCADE NOT VALID");
        oracle.run(&tie);
        cluster.run(&format!("{tie}; SELECT create_distributed_table('{table}', '{key}', follows => '{parent}')"));
    }
    assert_eq!(ann.0[1].error("SELECT shoal.lock_ties('pages')").0, "42501");
    _ = [&mut oracle, &mut cluster].map(|admin| admin.run("GRANT SELECT, DELETE ON notes TO tying_ann"));
    ann.same("DELETE FROM notes WHERE id = 1");
    assert_same(&mut oracle, &mut cluster, "TABLE words", false);
}

#[test]
fn every_function_with_its_definers_rights_has_a_fixed_search_path() {
    let loose = "SELECT proname FROM pg_proc WHERE pronamespace = 'shoal'::regnamespace AND prosecdef
        AND NOT coalesce(proconfig, '{}') @> '{\"search_path=pg_catalog, pg_temp\"}'";
    assert_eq!(Cluster::shared().connect().column(loose), [""; 0]);
}

#[test]
fn a_step_in_the_catalog_needs_no_right_on_the_schema_of_a_views_types() {
    let (mut oracle, mut cluster, mut ann) = notes("closed");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE SCHEMA closed_off; CREATE TYPE closed_off.mood AS ENUM ('sad', 'glad');
             CREATE TYPE closed_off.pair AS (a int, m closed_off.mood);
             CREATE TABLE closed_off.moods AS SELECT id, (enum_range(NULL::closed_off.mood))[id % 3] AS m,
               (id, 'sad')::closed_off.pair AS p FROM notes;
             CREATE VIEW moods AS SELECT id, m, p, count(*) FILTER (WHERE p <> '(1,sad)'::closed_off.pair) OVER () AS n
               FROM closed_off.moods;
             GRANT SELECT ON moods TO closed_ann",
        )
    });
    cluster.run("SELECT create_distributed_table('closed_off.moods', 'id')");
    ann.0[1].run("SET shoal.native = off; SET shoal.gather_fallback = off");
    let [oracle, cluster] = &mut ann.0;
    assert_same(
        oracle,
        cluster,
        "SELECT m, m, p, n, NULLIF(p, lag(p) OVER (ORDER BY id)) FROM moods ORDER BY id DESC",
        true,
    );
}
