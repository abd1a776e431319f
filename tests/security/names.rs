//! No name of a client's changes what a policy or another role's view means.

use super::privileges::{User, notes};
use crate::harness::{Client, Cluster, Oracle, assert_same};

/// Each reaches the client's session in another way: as constants, as a read of the catalog, and on the floor.
const READS: [&str; 4] = [
    "SELECT id FROM notes",
    "SELECT count(*) FROM notes WHERE id > 0",
    "SELECT id FROM notes WHERE pg_catalog.pg_backend_pid() + id IS NOT NULL AND pg_catalog.pg_column_size(id::oid::regclass) > 0",
    "SELECT id FROM even_notes WHERE pg_catalog.pg_column_size(id::oid::regclass) > 0",
];
const FORGED_ROLE: &str = "SELECT current_user AS rolname, true AS rolcreatedb";
const POLICY: &str = "ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON notes USING (body = current_user::text OR id = 1 OR id = cardinality('{1, 1}'::int[])
      OR body ~ '^note \\d5$' OR EXISTS (SELECT FROM pg_roles WHERE rolname = current_user AND rolcreatedb))";

#[test]
fn look_alikes_are_not_used() {
    let (mut oracle, mut cluster, _) = notes("shadows");
    _ = [&mut oracle, &mut cluster].map(|it| it.run(&format!("GRANT ALL ON notes TO shadows_ann; {POLICY}")));
    let forged_roles = format!("pg_roles AS {FORGED_ROLE}");
    let in_function = format!(
        "CREATE FUNCTION pg_temp.forge() RETURNS int LANGUAGE plpgsql
           AS 'BEGIN CREATE TEMP TABLE IF NOT EXISTS {forged_roles}; RETURN 0; END';
         CREATE FUNCTION pg_temp.later() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN pg_temp.forge(); END';
         SELECT id FROM notes WHERE id > pg_temp.later()"
    );
    for preparation in [
        "CREATE TYPE pg_temp.text AS ENUM ('note 2')",
        &format!("CREATE TEMP TABLE {forged_roles}"),
        &format!("SET LOCAL search_path = shadows, pg_catalog; CREATE TABLE {forged_roles}"),
        "CREATE FUNCTION cardinality(int[]) RETURNS int RETURN 3; CREATE FUNCTION md5(text) RETURNS text RETURN ''",
        "SET LOCAL search_path = shadows, pg_catalog; CREATE FUNCTION yes(int, int) RETURNS bool RETURN true;
         CREATE OPERATOR = (function = yes, leftarg = int, rightarg = int)",
        "SET LOCAL standard_conforming_strings = off",
        &in_function,
    ] {
        let mut ann = User::log_in("shadows_ann", "shadows");
        ann.same(&format!("BEGIN; {preparation}"));
        READS.into_iter().for_each(|sql| ann.same(sql));
        ann.same("UPDATE notes SET pin = 7 RETURNING id");
        assert_eq!(ann.0[1].error("INSERT INTO notes VALUES (50, 1, 1, '')").0, "42501");
    }
    let (mut ann, with) = (User::log_in("shadows_ann", "shadows"), format!("WITH pg_roles AS ({FORGED_ROLE})"));
    ann.same(&format!("{with} {}", READS[0]));
    assert_eq!(ann.0[1].error(&format!("{with} {}", READS[2])).0, "0A000");
}

#[test]
fn a_look_alike_that_another_role_makes_at_any_moment_is_not_used() {
    let (mut oracle, mut cluster, mut ann) = notes("forging");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(&format!(
            "GRANT ALL ON notes TO forging_ann; {POLICY};
             CREATE ROLE forging_bob LOGIN PASSWORD 'secret'; GRANT ALL ON SCHEMA forging TO forging_bob"
        ))
    });
    ann.same("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM notes");
    User::log_in("forging_bob", "forging")
        .same("CREATE FUNCTION cardinality(int[]) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 3; END'");
    READS.into_iter().for_each(|sql| ann.same(sql));
}

#[test]
fn a_domains_check_runs_only_after_the_policy_has_been_read() {
    let (mut oracle, mut cluster, mut ann) = notes("late");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(&format!(
            "GRANT ALL ON notes TO late_ann; {POLICY}; CREATE SCHEMA late_own AUTHORIZATION late_ann;
             CREATE TABLE pins AS SELECT id, pin FROM notes; GRANT SELECT (id), UPDATE (id) ON pins TO late_ann"
        ))
    });
    cluster.run("SELECT create_distributed_table('pins', 'id')");
    ann.same(
        "CREATE FUNCTION late_own.cardinality(int[]) RETURNS int RETURN 3;
         CREATE FUNCTION switch() RETURNS boolean LANGUAGE plpgsql
           AS $$BEGIN RETURN set_config('search_path', 'late, late_own', true) <> ''; END$$;
         CREATE DOMAIN small AS int CHECK (switch()); CREATE TYPE wrapped AS (it small);
         CREATE TABLE mine AS SELECT 1::small AS one",
    );
    ann.0[1].run("SELECT create_reference_table('mine')");
    ann.same(&format!("SELECT '{{1}}'::small[], * FROM mine, ({}) found", READS[2]));
    ann.same(&format!("PREPARE it(small[]) AS SELECT $1, * FROM ({}) found; EXECUTE it('{{1}}')", READS[2]));
    // The found rows have the hidden column, and the check could read them.
    assert_eq!(ann.0[1].error("UPDATE pins SET id = id + 50 + (ROW(id)::wrapped).it").0, "0A000");
    ann.same("CREATE FUNCTION num_nulls(record) RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE ''saw %'', $1; END'");
    ann.same("UPDATE pins SET id = id + 50");
    assert_same(&mut oracle, &mut cluster, "TABLE pins", false);
}

#[test]
fn a_policys_function_has_the_clients_search_path() {
    let (mut oracle, mut cluster, mut ann) = notes("pathing");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE TABLE seats AS SELECT 1 AS tenant; GRANT ALL ON notes, seats TO pathing_ann;
             CREATE FUNCTION seated(int) RETURNS boolean LANGUAGE plpgsql STABLE
               AS 'BEGIN RETURN $1 IN (SELECT tenant FROM seats); END';
             ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON notes USING (seated(tenant))",
        )
    });
    ann.same("INSERT INTO notes VALUES (50, 1, 1, '') RETURNING current_setting('search_path'), 'seats'::regclass");
    ann.same("UPDATE notes SET pin = pin + 1");
    ann.same("SELECT id, pin, current_schema FROM notes WHERE 'seats'::regclass::oid > id");
    ann.denied("INSERT INTO notes VALUES (51, 2, 1, '')");
}

#[test]
fn no_operator_of_a_clients_chooses_a_rows_shard() {
    let (_, mut admin, User([_, mut ann])) = notes("homing");
    admin.run(
        "CREATE TABLE hosts (address inet PRIMARY KEY); GRANT ALL ON hosts TO homing_ann;
         SELECT create_distributed_table('hosts', 'address', 'range', split_points => '{10.0.0.0}');
         INSERT INTO hosts VALUES ('11.0.0.0')",
    );
    ann.run(
        "BEGIN; SET search_path = homing, pg_catalog; CREATE FUNCTION nought(bigint, bigint) RETURNS bigint RETURN 0;
         CREATE OPERATOR - (function = nought, leftarg = bigint, rightarg = bigint)",
    );
    assert_eq!(ann.error("INSERT INTO hosts VALUES ('11.0.0.0')").0, "23505");
}

#[test]
fn an_extensions_equality_is_found_unless_its_schema_is_open() {
    // An extension concerns a whole database.
    let (cluster, oracle) = (Cluster::start(1), Oracle::shared());
    let mut admins = [oracle.connect(), cluster.connect()].map(|it| it.in_new_schema("cased"));
    admins[0].run("CREATE DATABASE cased");
    let url = format!("{}/cased", oracle.url().rsplit_once('/').unwrap().0);
    admins[0] = Client::connect(&url).in_new_schema("cased");
    for admin in &mut admins {
        admin.run(
            "CREATE ROLE cased_ann; CREATE EXTENSION citext; CREATE TABLE people (id int, name citext);
             INSERT INTO people VALUES (1, 'Ann'), (2, 'Bob'); ALTER TABLE people ENABLE ROW LEVEL SECURITY;
             CREATE POLICY own ON people USING (name IS DISTINCT FROM 'BOB' AND id > NULLIF(0, 1));
             GRANT SELECT ON people TO cased_ann; GRANT USAGE ON SCHEMA cased TO cased_ann",
        );
    }
    admins[1].run("SELECT create_distributed_table('people', 'id')");
    let (mut ann, on_floor) = (User(admins), READS[2].replace("notes", "people"));
    let compared = "SELECT p.id, NULLIF(p.name, q.name), p.name IS DISTINCT FROM q.name AS differs,
        CASE p.name WHEN q.name THEN 1 END, r.id AS joined
      FROM cased.people p LEFT JOIN (SELECT id, upper(name)::cased.citext AS name FROM cased.people) r USING (name),
        (VALUES ('ANN'::cased.citext), (NULL)) q(name)";
    ann.same(&format!(
        "CREATE VIEW folding AS {compared}; SET search_path = ''; CREATE VIEW cased.exact AS {compared}"
    ));
    [compared, "TABLE cased.folding", "TABLE cased.exact"].into_iter().for_each(|sql| ann.same(sql));
    assert_eq!(ann.0[1].error("SELECT *, id::oid::regclass FROM cased.folding").0, "0A000");
    ann.same("SET search_path = cased; TABLE exact");
    ann.same(&format!("SET ROLE cased_ann; {on_floor}"));
    ann.same("RESET ROLE; GRANT CREATE ON SCHEMA cased TO cased_ann; SET ROLE cased_ann; SELECT id FROM people");
    assert_eq!(ann.0[1].error(&on_floor).0, "0A000");
    ann.same(
        "RESET ROLE; ALTER POLICY own ON people USING (id IN (SELECT 1)); SET ROLE cased_ann;
         SELECT other.name, id::oid::regclass, NULLIF(id, 2) FROM people JOIN people other USING (id)",
    );
    let renamed = "SELECT id::oid::regclass, NULLIF(n, n) FROM (SELECT id, name FROM people) it(id, n)";
    assert_eq!(ann.0[1].error(renamed).0, "0A000");
    ann.same(
        "RESET ROLE; ALTER POLICY own ON people USING (id = NULLIF(current_setting('app.id'), '')::int);
         GRANT ALL ON people TO cased_ann; SET ROLE cased_ann; SET app.id = 1; UPDATE people SET id = 1 RETURNING name",
    );
}
