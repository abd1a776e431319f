//! A user's casts, domain checks and namesakes run with that user's rights, and never beside hidden rows.

use super::privileges::{User, notes};
use crate::harness::{Cluster, Oracle};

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
    assert_eq!(admin.value("SELECT is_called FROM sprung"), "f");

    ann.0[1].run("SELECT set_config('shoal.finishing', 'on', false); DROP TABLE mine CASCADE");
    let orphans = "SELECT count(*) FROM shoal.tables WHERE relation NOT IN (SELECT oid FROM pg_class)";
    assert_eq!(admin.value(orphans), "0");
}

#[test]
fn no_name_or_constant_of_a_users_changes_what_is_hidden() {
    let (_, mut admin, _) = notes("shadows");
    admin.run(
        "GRANT SELECT ON notes TO shadows_ann; ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON notes USING (body = current_user::text OR id = 1
           OR EXISTS (SELECT FROM pg_roles WHERE rolname = current_user AND rolcreatedb));
         CREATE TABLE pins AS SELECT id, pin FROM notes; SELECT create_distributed_table('pins', 'id');
         GRANT SELECT (id), UPDATE (id) ON pins TO shadows_ann",
    );
    let (forged_roles, update) = (
        "CREATE TEMP TABLE IF NOT EXISTS pg_roles AS SELECT current_user AS rolname, true AS rolcreatedb",
        "UPDATE pins SET id = id + 50",
    );
    let in_function = format!(
        "CREATE FUNCTION pg_temp.forge() RETURNS int LANGUAGE plpgsql AS 'BEGIN {forged_roles}; RETURN 0; END';
         CREATE FUNCTION later() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN pg_temp.forge(); END'"
    );
    for (preparation, statement) in [
        ("CREATE TYPE pg_temp.text AS ENUM ('note 2')", "SELECT id FROM notes"),
        (forged_roles, "SELECT id FROM notes"),
        ("CREATE FUNCTION num_nulls(record) RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE ''saw %'', $1; END'", update),
        (
            "CREATE FUNCTION fits(int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN true; END';
             CREATE DOMAIN small AS int CHECK (fits(VALUE))",
            "SELECT fits(pin), '{1}'::small[] FROM notes",
        ),
    ] {
        let User([_, mut ann]) = User::log_in("shadows_ann", "shadows");
        assert_eq!(ann.column("SELECT id FROM notes"), ["1"]);
        ann.run(&format!("BEGIN; {preparation}"));
        assert_eq!(ann.error(statement).0, "0A000", "{preparation}");
    }
    let User([_, mut ann]) = User::log_in("shadows_ann", "shadows");
    ann.run(&in_function);
    match ann.query("SELECT id FROM notes WHERE id > later()") {
        Ok(answer) => assert_eq!(answer.first_column(), ["1"]),
        Err(error) => assert!(error.is_unsupported(), "{error}"),
    }
}

#[test]
fn every_function_with_its_definers_rights_has_a_fixed_search_path() {
    let loose = "SELECT proname FROM pg_proc WHERE pronamespace = 'shoal'::regnamespace AND prosecdef
        AND NOT coalesce(proconfig, '{}') @> '{\"search_path=pg_catalog, pg_temp\"}'";
    assert_eq!(Cluster::shared().connect().column(loose), [""; 0]);
}
