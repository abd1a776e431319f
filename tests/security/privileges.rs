//! What a user who is no superuser may see and do, on every path.

use crate::cache::cache_everything;
use crate::harness::{Client, Cluster, Oracle, assert_same, assert_same_error, difference, own_schema};

const PATHS: [&str; 4] =
    ["RESET shoal.cache", "SET shoal.cache = off", "SET shoal.pushdown = off", "SET shoal.native = off"];

/// A user's sessions with the oracle and with the cluster.
pub struct User(pub [Client; 2]);

impl User {
    pub fn log_in(name: &str, schema: &str) -> Self {
        Self::of(Cluster::shared(), name, schema)
    }

    pub fn of(cluster: &Cluster, name: &str, schema: &str) -> Self {
        Self([Oracle::shared().url(), cluster.url()].map(|url| {
            let mut client = Client::connect(&format!("postgresql://{name}:secret@{}", url.split_once('@').unwrap().1));
            client.run(&format!("SET search_path = {schema}"));
            client
        }))
    }

    #[track_caller]
    pub fn same(&mut self, sql: &str) {
        let [oracle, cluster] = &mut self.0;
        assert_same(oracle, cluster, sql, false);
    }

    #[track_caller]
    pub fn denied(&mut self, sql: &str) {
        let [oracle, cluster] = &mut self.0;
        assert_eq!(oracle.error(sql).0, "42501", "{sql}");
        assert_same_error(oracle, cluster, sql);
    }
}

/// Notes of three tenants. `{schema}_ann` is a plain user, and `{schema}_boss` owns the view `all_notes`.
pub fn notes(schema: &str) -> (Client, Client, User) {
    let (mut oracle, mut cluster) = own_schema(schema);
    let (ann, boss) = (format!("{schema}_ann"), format!("{schema}_boss"));
    let has_invoker_views = oracle.value("SELECT current_setting('server_version_num')::int >= 150000") == "t";
    let invoker = if has_invoker_views { "WITH (security_invoker)" } else { "" };
    for admin in [&mut oracle, &mut cluster] {
        admin.run(&format!(
            "CREATE ROLE {ann} LOGIN PASSWORD 'secret'; CREATE ROLE {boss}; GRANT ALL ON SCHEMA {schema} TO {ann}, {boss};
             CREATE TABLE notes (id integer PRIMARY KEY, tenant integer, pin integer CHECK (pin > 0), body text);
             INSERT INTO notes SELECT n, n % 3, n + 100, 'note ' || n FROM generate_series(1, 30) n;
             CREATE TABLE members AS SELECT 1 AS tenant, '{ann}'::text AS name; GRANT SELECT ON members TO PUBLIC;
             CREATE VIEW all_notes AS SELECT id, tenant, body FROM notes; ALTER VIEW all_notes OWNER TO {boss};
             CREATE VIEW own_notes {invoker} AS SELECT id, body FROM notes;
             CREATE VIEW even_notes WITH (security_barrier) AS SELECT id, pin FROM notes WHERE md5(body) > '' AND id % 2 = 0;
             CREATE FUNCTION note_count() RETURNS bigint LANGUAGE sql STABLE RETURN (SELECT count(*) FROM notes);
             GRANT SELECT ON all_notes, own_notes, even_notes TO {ann}; GRANT SELECT ON notes TO {boss}"
        ));
    }
    cluster.run("SELECT create_distributed_table('notes', 'id'), create_distributed_table('members', 'tenant')");
    (oracle, cluster, User::log_in(&ann, schema))
}

#[test]
fn grants_on_tables_columns_and_views_hold_on_every_path() {
    let (mut oracle, mut cluster, mut ann) = notes("granted");
    _ = [&mut oracle, &mut cluster]
        .map(|it| it.run("GRANT SELECT (id, body), UPDATE (body, pin) ON notes TO granted_ann"));
    cache_everything(&mut cluster);
    for path in PATHS {
        ann.0[1].run(path);
        ann.same("SELECT id, body FROM notes WHERE id < 9");
        ann.same("SELECT * FROM all_notes JOIN even_notes USING (id) WHERE 1 / (pin - 105) < 9");
        for sql in [
            "SELECT pin FROM notes WHERE id = 1",
            "SELECT n FROM notes n",
            "SELECT id FROM notes ORDER BY tenant",
            "COPY notes TO STDOUT",
            "DELETE FROM notes",
        ] {
            ann.denied(sql);
        }
    }
    ann.same("RESET ROLE; RESET SESSION AUTHORIZATION; SELECT current_user, count(*) FROM notes");
    ann.denied("SET ROLE granted_boss");
    let ann = &mut ann.0[1];
    for sql in [
        "MULTIQUERY a: SELECT id FROM notes b: SELECT pin FROM notes END",
        "map { SELECT pin FROM notes }",
        "SELECT shoal.cache_table('notes')",
        "SELECT shoal.drain('worker-1')",
        "SELECT shoal.attach_table('notes')",
        "SELECT pg_read_file(body) FROM notes",
        "TABLE shoal.query_log",
    ] {
        assert_eq!(ann.error(sql).0, "42501", "{sql}");
    }
    assert_eq!(ann.column("SELECT DISTINCT user_name FROM shoal.queries"), ["granted_ann"]);
    let violation = ann.query("UPDATE notes SET pin = 0 WHERE id = 1").unwrap_err();
    assert_eq!((&*violation.code, violation.field(b'D')), ("23514", None));
}

#[test]
fn a_users_own_functions_gain_nothing() {
    let (_, mut admin, User([_, mut ann])) = notes("tricks");
    admin.run("CREATE SCHEMA tricks_own AUTHORIZATION tricks_ann");
    ann.run(
        "CREATE FUNCTION who(integer) RETURNS text LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RESET ROLE; RETURN current_user; END';
         ALTER FUNCTION who VOLATILE;
         CREATE FUNCTION peek() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT max(pin) FROM pg_temp.shoal_found); END';
         CREATE TABLE tricks_own.notes AS SELECT 1 AS pin;
         CREATE FUNCTION switch() RETURNS boolean LANGUAGE plpgsql IMMUTABLE
           AS $$BEGIN RETURN set_config('search_path', 'tricks', false) <> ''; END$$",
    );
    assert_eq!(ann.column("SELECT DISTINCT who(id) FROM all_notes"), ["tricks_ann"]);

    // The name means her own table while it is checked, and the other one afterwards.
    ann.run("SET search_path = tricks_own, tricks");
    assert_eq!(ann.error("SELECT pin FROM notes WHERE switch()").0, "42501");

    admin.run("GRANT UPDATE (body) ON notes TO tricks_ann");
    assert_eq!(ann.error("UPDATE tricks.notes SET body = peek()").0, "0A000");

    ann.run(
        "CREATE FUNCTION tricks_own.md5(text) RETURNS text RETURN 'x';
         CREATE FUNCTION tricks_own.current_setting(text) RETURNS text RETURN 'forged';
         SET search_path = tricks_own, tricks, pg_catalog",
    );
    assert_eq!(ann.value("SELECT count(*) FROM members"), "1");
    assert_eq!(ann.value("SELECT count(*) FROM even_notes"), "15");
}

#[test]
fn policies_choose_the_rows_that_are_read_on_every_path() {
    let (mut oracle, mut cluster, mut ann) = notes("reading");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "GRANT SELECT ON notes TO reading_ann; ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
             CREATE POLICY bosses ON notes TO reading_boss USING (tenant = 2)",
        )
    });
    ann.same("SELECT count(*) FROM notes");
    cache_everything(&mut cluster);
    for policy in [
        "tenant = current_setting('app.tenant')::integer",
        "EXISTS (SELECT FROM members m WHERE m.tenant = notes.tenant AND name = current_user)",
    ] {
        _ = [&mut oracle, &mut cluster].map(|admin| {
            admin.run(&format!(
                "DROP POLICY IF EXISTS own ON notes; DROP POLICY IF EXISTS recent ON notes;
                 CREATE POLICY own ON notes TO reading_ann USING ({policy});
                 CREATE POLICY recent ON notes AS RESTRICTIVE FOR SELECT USING (id > 3)"
            ))
        });
        for (tenant, path) in PATHS.into_iter().enumerate() {
            ann.0[1].run(&format!("RESET shoal.pushdown; RESET shoal.native; {path}"));
            ann.same(&format!("SET app.tenant = {}; SELECT * FROM notes", tenant % 2));
            for sql in [
                "SELECT * FROM notes WHERE id = 4",
                "SELECT * FROM notes WHERE id = 6",
                "SELECT id FROM notes WHERE 1 / (pin - 105) < 9 AND id > 1",
                "SELECT count(*) FROM members WHERE tenant IN (SELECT 1 / (pin - 105) FROM notes)",
                "SELECT a.id, count(o.id), note_count() FROM all_notes a FULL JOIN own_notes o ON o.id = a.id + 1 GROUP BY 1",
                "SELECT n, a.id FROM notes n FULL JOIN all_notes a USING (id) WHERE pg_backend_pid() + coalesce(n.id, 0) > 0",
            ] {
                ann.same(&sql.replace("SELECT n,", "SELECT n::text,"));
            }
        }
        let [wanted, got] =
            ann.0.each_mut().map(|it| String::from_utf8(it.copy_out("COPY notes (pin) TO STDOUT")).unwrap());
        assert_eq!(got.lines().count(), wanted.lines().count());
        let counted = ann.0[0].value("SELECT count(*) FROM notes");
        assert_eq!(
            ann.0[1].value("MULTIQUERY a: SELECT count(*) FROM all_notes b: SELECT count(*) FROM notes END"),
            counted
        );
        if policy.starts_with("tenant") {
            ann.0[1].run("RESET shoal.native");
            assert!(ann.0[1].explain("SELECT body FROM notes WHERE id = 4").starts_with("Routed straight"));
        }
    }
    ann.denied("SET row_security = off; TABLE notes");
    _ = [&mut oracle, &mut cluster].map(|admin| admin.run("ALTER ROLE reading_ann BYPASSRLS"));
    ann.same("SELECT * FROM notes WHERE id = 6");
    assert_same(&mut oracle, &mut cluster, "TABLE notes", false);
}

#[test]
fn policies_choose_and_check_the_rows_that_are_written() {
    let (mut oracle, mut cluster, mut ann) = notes("writing");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "GRANT ALL ON notes TO writing_ann; ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
             CREATE POLICY seen ON notes FOR SELECT USING (tenant < 2);
             CREATE POLICY added ON notes FOR INSERT WITH CHECK (tenant IN (SELECT tenant FROM members) OR id > 900);
             CREATE POLICY changed ON notes FOR UPDATE USING (tenant > 0) WITH CHECK (pin < 500);
             CREATE POLICY removed ON notes FOR DELETE USING (id > 20)",
        )
    });
    for sql in [
        "INSERT INTO notes VALUES (40, 1, 1, 'new'), (901, 2, 1, 'unseen')",
        "INSERT INTO notes SELECT id + 50, tenant, pin, body FROM notes WHERE tenant = 1 RETURNING id",
        "INSERT INTO notes VALUES (2, 1, 1, 'again') ON CONFLICT DO NOTHING",
        "UPDATE notes SET pin = 7",
        "UPDATE notes n SET body = body || (SELECT count(*) FROM notes) WHERE id < 12 RETURNING n.*",
        "SELECT id FROM notes WHERE id < 9 FOR UPDATE",
        "SELECT id FROM notes WHERE id = 3 FOR UPDATE",
        "DELETE FROM notes WHERE id < 28 RETURNING id",
        "DELETE FROM notes",
    ] {
        ann.same(sql);
        assert_eq!(difference(&mut oracle, &mut cluster, "TABLE notes", false), None, "after {sql}");
    }
    for sql in [
        "INSERT INTO notes VALUES (41, 0, 1, '')",
        "INSERT INTO notes SELECT id + 200, tenant, pin, body FROM notes",
        "INSERT INTO notes SELECT n, 0, 1 FROM generate_series(300, 302) n",
        "INSERT INTO notes VALUES (902, 2, 1, '') RETURNING id",
        "UPDATE notes SET pin = 600 WHERE id = 1",
        "UPDATE notes SET tenant = 2 WHERE id = 1",
    ] {
        ann.denied(sql);
    }
    assert_eq!(ann.0[1].error("COPY notes FROM STDIN").0, "0A000");
    assert_eq!(
        ann.0[1].error("INSERT INTO notes VALUES (2, 1, 1, '') ON CONFLICT (id) DO UPDATE SET body = 'mine'").0,
        "0A000"
    );
    assert_same(&mut oracle, &mut cluster, "TABLE notes", false);

    // Distributing reads the rows as their owner, who would not see them.
    ann.0[1].run(
        "CREATE TABLE hidden AS SELECT 1 AS id; ALTER TABLE hidden ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
    );
    assert!(ann.0[1].error("SELECT create_distributed_table('hidden', 'id')").1.contains("row-level security"));
}

#[test]
fn the_shop_is_answered_for_a_plain_user_under_policies() {
    let (mut oracle, mut cluster) = own_schema("plain_shop");
    for admin in [&mut oracle, &mut cluster] {
        admin.run(&[include_str!("../corpus/schema.sql"), include_str!("../corpus/data.sql")].concat());
        admin.run(
            "CREATE ROLE shopper LOGIN PASSWORD 'secret'; GRANT USAGE ON SCHEMA plain_shop TO shopper;
             GRANT SELECT ON ALL TABLES IN SCHEMA plain_shop TO shopper",
        );
    }
    for table in cluster.column("SELECT quote_ident(tablename) FROM pg_tables WHERE schemaname = 'plain_shop'") {
        cluster.run(&format!(
            "SELECT create_reference_table('{table}');
             ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY open ON {table} USING (true)"
        ));
    }
    let User([mut oracle, mut cluster]) = User::log_in("shopper", "plain_shop, public");
    for (name, sql) in
        include_str!("../corpus/queries.sql").split("-- name: ").skip(1).map(|it| it.split_once('\n').unwrap())
    {
        assert_eq!(difference(&mut oracle, &mut cluster, sql, sql.contains("-- ordered")), None, "{name}");
    }
}

#[test]
fn a_view_lends_its_owners_rights_on_the_catalogs_tables_too() {
    let (mut oracle, mut cluster, mut ann) = notes("lending");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE DOMAIN label AS text; CREATE TYPE pair AS (a int, b text);
             CREATE TABLE tenants AS SELECT n AS tenant, ('t' || n)::label AS name, (n, 'x')::pair AS p FROM generate_series(0, 2) n;
             CREATE VIEW first_tenants AS SELECT * FROM tenants WHERE tenant < 2;
             CREATE VIEW named AS SELECT id, name, p FROM notes JOIN tenants USING (tenant);
             CREATE VIEW first_named AS SELECT id, name FROM notes JOIN first_tenants USING (tenant);
             CREATE VIEW crossed AS SELECT id FROM notes, tenants;
             GRANT SELECT ON named, first_named, crossed TO lending_ann; GRANT INSERT ON tenants TO lending_ann",
        )
    });
    for start in ["", "BEGIN ISOLATION LEVEL REPEATABLE READ;", "COMMIT; BEGIN READ ONLY;"] {
        ann.same(&format!("{start} SELECT * FROM named WHERE name <> 't1'"));
        ann.same("SELECT name, count(*) FROM first_named GROUP BY 1");
        ann.same("SELECT count(*) FROM crossed");
        ann.same("SELECT * FROM first_named WHERE pg_backend_pid() + id > random()::int::regclass::int");
    }
    ann.same("COMMIT");
    ann.denied("SELECT * FROM named, tenants");
    assert_eq!(ann.0[1].error("INSERT INTO tenants VALUES (1); TABLE named").0, "0A000");
}

#[test]
fn an_inlined_function_takes_the_rights_that_its_body_needs() {
    let (mut oracle, mut cluster, mut ann) = notes("inlined");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE FUNCTION unmask(int) RETURNS int LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN $1; END';
             REVOKE EXECUTE ON FUNCTION unmask FROM PUBLIC; GRANT SELECT (id, body) ON notes TO inlined_ann",
        )
    });
    ann.same(
        "CREATE FUNCTION wrap(int) RETURNS int LANGUAGE sql STABLE AS 'SELECT (SELECT unmask($1))';
         CREATE FUNCTION body_of(id int) RETURNS text STABLE RETURN (SELECT body FROM notes n WHERE n.id = body_of.id);
         CREATE FUNCTION after(int) RETURNS bigint STABLE RETURN (SELECT count(*) FROM notes WHERE id > $1);
         CREATE FUNCTION pin_of(int) RETURNS int LANGUAGE sql STABLE AS 'SELECT pin FROM notes WHERE id = $1';
         CREATE TABLE checked (id int CHECK (unmask(id) > 0))",
    );
    ann.same("SELECT body_of(tenant), after(tenant) FROM members");
    ann.denied("SELECT wrap(tenant) FROM members");
    ann.denied("SELECT pin_of(tenant) FROM members");
    assert!(ann.0[1].error("SELECT create_distributed_table('checked', 'id')").1.contains("may not call"));
}

#[test]
fn bounds_and_query_texts_show_only_to_those_who_may_know_them() {
    let (mut oracle, mut cluster, mut ann) = notes("knowing");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE TABLE staff AS SELECT body, id FROM notes; GRANT SELECT (id), INSERT ON staff TO knowing_ann;
             CREATE ROLE knowing_bob LOGIN PASSWORD 'secret'; GRANT knowing_boss TO knowing_ann, knowing_bob",
        )
    });
    cluster.run("SELECT create_distributed_table('staff', 'body', 'list')");
    let bounds = "SELECT count(bounds) + count(shoal.shards_of('staff') ->> 'scheme') > 0 FROM shoal.shards
        WHERE table_name = 'staff'";
    assert_eq!([cluster.value(bounds), ann.0[1].value(bounds)], ["t", "f"]);
    ann.same("INSERT INTO staff VALUES ('note 7', 70); SELECT id FROM staff");
    assert_same(&mut oracle, &mut cluster, "SELECT id FROM staff WHERE body = 'note 7'", false);

    let mut bob = User::log_in("knowing_bob", "knowing");
    for (user, own) in [(&mut ann, "SELECT 'ann', id FROM notes"), (&mut bob, "SELECT 'bob', id FROM notes")] {
        user.same("SET ROLE knowing_boss");
        user.same(own);
        assert_eq!(user.0[1].column("SELECT query FROM shoal.queries"), [own]);
    }
}

#[test]
fn a_plain_users_functions_of_any_shape_are_inlined() {
    let (mut oracle, mut cluster, mut ann) = notes("shapes");
    _ = [&mut oracle, &mut cluster]
        .map(|it| it.run("CREATE TABLE secret (k int); ALTER TABLE notes OWNER TO shapes_ann"));
    for (function, body, calls) in [
        ("notes(id int) RETURNS text", "SELECT body FROM notes WHERE notes.id = $1", "notes(2)"),
        ("n(tenant int) RETURNS bigint", "SELECT count(*) FROM notes n WHERE n.tenant = $1", "n(1)"),
        ("own(id int) RETURNS text", "SELECT body FROM notes WHERE notes.id = own.id", "own(3)"),
        ("summed(k int) RETURNS bigint", "SELECT sum(k) FILTER (WHERE k > 1) FROM notes", "summed(2)"),
        ("either(k text) RETURNS bigint", "SELECT count(*) FROM secret", "1"),
        ("either(k int) RETURNS int", "SELECT pin FROM notes WHERE id = k", "either(1)"),
        ("among(VARIADIC ids int[]) RETURNS bigint", "SELECT sum(pin) FROM notes WHERE id = ANY (ids)", "among(1, 2)"),
        (
            "within(low bigint = 3, \"High\" int = 9, word text = 'note%') RETURNS bigint STRICT",
            "SELECT count(*) FROM notes WHERE id BETWEEN low AND \"High\" AND body LIKE word",
            "within(), within(5), within(\"High\" => 20), within(1, word => '%1', \"High\" => 12), within(NULL)",
        ),
    ] {
        ann.same(&format!("CREATE FUNCTION {function} LANGUAGE sql STABLE AS '{body}'"));
        ann.same(&format!("SELECT {calls} FROM notes WHERE id < 3"));
    }
    ann.same("ALTER TABLE notes DISABLE TRIGGER ALL; INSERT INTO notes (id) VALUES (99); ALTER TABLE notes ENABLE TRIGGER ALL");
    ann.same(
        "CREATE FUNCTION same(id int) RETURNS text RETURN (SELECT body FROM notes same WHERE same.id = $1);
         CREATE FUNCTION twice(int) RETURNS int IMMUTABLE RETURN 2 * $1",
    );
    for sql in ["SELECT same(2)", "CREATE INDEX ON notes (twice(pin))"] {
        assert_eq!(ann.0[1].error(sql).0, "0A000", "{sql}");
    }
}
