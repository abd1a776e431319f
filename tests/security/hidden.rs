//! Stored values that pass through a client's session with the catalog stay hidden from it.

use super::privileges::{User, notes};
use crate::harness::assert_same;

const ON_FLOOR: &str = "SELECT id, id::oid::regclass FROM";

#[test]
fn policies_views_and_defaults_may_name_what_is_in_a_closed_schema() {
    let (mut oracle, mut cluster, mut ann) = notes("api");
    _ = [&mut oracle, &mut cluster].map(|admin| {
        admin.run(
            "CREATE SCHEMA api_own; CREATE TYPE api_own.state AS ENUM ('new', 'old'); CREATE SEQUENCE api_own.ids START 40;
             CREATE TABLE api_own.seats AS SELECT 1 AS tenant; GRANT ALL ON api_own.seats, api_own.ids TO api_ann;
             CREATE FUNCTION api_own.tenant() RETURNS int LANGUAGE plpgsql STABLE SECURITY DEFINER AS 'BEGIN RETURN 1; END';
             CREATE FUNCTION api_own.may(int) RETURNS bool LANGUAGE plpgsql STABLE SECURITY DEFINER AS 'BEGIN RETURN $1 = 1; END';
             CREATE TABLE jobs (id int PRIMARY KEY DEFAULT nextval('api_own.ids'), tenant int DEFAULT api_own.tenant(),
               state api_own.state NOT NULL DEFAULT 'new', body text);
             INSERT INTO jobs SELECT id, tenant, 'old', body FROM notes; GRANT ALL ON jobs TO api_ann;
             CREATE TABLE api_own.tasks AS TABLE jobs; CREATE VIEW tasks AS TABLE api_own.tasks; GRANT SELECT ON tasks TO api_ann;
             ALTER TABLE jobs ENABLE ROW LEVEL SECURITY",
        )
    });
    cluster.run("SELECT create_distributed_table('jobs', 'id'), create_distributed_table('api_own.tasks', 'id')");
    ann.same("SELECT id FROM tasks WHERE state = 'old' AND id < 4");
    ann.same(&format!("{ON_FLOOR} tasks WHERE state <> 'new'"));
    ann.same("PREPARE it AS SELECT id FROM tasks WHERE state = $1 AND id = $2; EXECUTE it('old', 2)");
    for policy in ["tenant = api_own.tenant()", "api_own.may(tenant)", "tenant IN (TABLE api_own.seats)"] {
        _ = [&mut oracle, &mut cluster].map(|it| {
            it.run(&format!("DROP POLICY IF EXISTS own ON jobs; CREATE POLICY own ON jobs USING ({policy})"))
        });
        for sql in [
            "TABLE jobs",
            "INSERT INTO jobs (body) VALUES ('one') RETURNING *",
            "INSERT INTO jobs (body) SELECT body FROM jobs WHERE id = 1",
            "UPDATE jobs SET state = 'new', tenant = DEFAULT WHERE state = 'old' AND id < 9 RETURNING id, state",
            "SELECT id FROM jobs WHERE state = 'new' FOR UPDATE",
            "DELETE FROM jobs WHERE id = (SELECT max(id) FROM jobs)",
            "SELECT current_setting('search_path'), count(*) FROM pg_prepared_statements WHERE name <> 'shoal internal'",
        ] {
            ann.same(sql);
        }
        ann.denied("UPDATE jobs SET tenant = 2 WHERE id = 1");
    }
    assert_same(&mut oracle, &mut cluster, "TABLE jobs", false);
    ann.denied("SELECT api_own.tenant() FROM jobs");
    ann.denied("SELECT id FROM api_own.tasks");
    assert_eq!(ann.0[1].error("SELECT shoal.prepare_signed('SELECT api_own.tenant()', '{}', '', '')").0, "42501");
}

#[test]
fn no_setting_or_check_shows_a_hidden_value() {
    let (_, mut admin, User([_, mut ann])) = notes("showing");
    admin.run(
        "CREATE FUNCTION is_mail(text) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RETURN $1 ~ '@'; END$$;
         CREATE DOMAIN mail AS text CHECK (is_mail(VALUE));
         CREATE TABLE people AS SELECT id, (body || '@')::mail AS address FROM notes;
         CREATE TABLE seats AS SELECT 1 AS seat;
         CREATE FUNCTION seat() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN (TABLE seats); END';
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON notes USING (id = seat());
         GRANT SELECT ON seats TO showing_ann; GRANT SELECT (id), UPDATE (id) ON notes, people TO showing_ann;
         SELECT create_distributed_table('people', 'id'); REVOKE CREATE ON SCHEMA showing FROM showing_ann",
    );
    let update = "UPDATE notes SET id = 1 WHERE id = 1";
    ann.run(&format!("BEGIN; {update}"));
    assert_eq!(ann.value("SHOW plan_cache_mode"), "auto");
    ann.run("COMMIT");
    for sql in [
        format!("SET xmloption = document; {ON_FLOOR} notes"),
        format!("SET array_nulls = off; {update}"),
        format!("CREATE TEMP VIEW seats AS TABLE showing.seats; {update}"),
        format!("{ON_FLOOR} people"),
        "UPDATE people SET id = id WHERE id = 1".into(),
    ] {
        assert_eq!(ann.error(&sql).0, "0A000", "{sql}");
    }
    assert_eq!(ann.value("SELECT count(id) FROM people"), "30");
}

#[test]
fn a_superuser_who_reads_a_table_runs_none_of_its_owners_checks() {
    let (_, mut admin, User([_, mut ann])) = notes("rereading");
    ann.run(
        "CREATE FUNCTION fits(int) RETURNS bool LANGUAGE plpgsql AS $$BEGIN RETURN current_user <> 'postgres'; END$$;
         CREATE DOMAIN small AS int CHECK (fits(VALUE)); CREATE TABLE mine AS SELECT 1 AS id, 1::small AS it;
         SELECT create_distributed_table('mine', 'id')",
    );
    assert_eq!(admin.value("SELECT it FROM mine"), "1");
    for sql in [&format!("{ON_FLOOR} mine"), "CREATE TABLE copied AS TABLE mine", "SELECT FROM mine FOR UPDATE"] {
        assert_eq!(admin.error(sql).0, "0A000", "{sql}");
        ann.run(sql.trim_start_matches("CREATE TABLE copied AS"));
    }
}
