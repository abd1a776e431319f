//! Answers from databases that have no temporary tables, none of Shoal's helpers, and not all the same locale.

use super::{App, ESTATE, READERS};
use crate::harness::compare::outcome_difference;

/// Attaches a suite's tables, every third as a copy everywhere, and gives the names of the queries that took the floor.
fn check(name: &str, schema: &str, data: &str, queries: &str) -> Vec<String> {
    let mut app = App::new(name);
    let (catalogs, applications): (Vec<_>, Vec<_>) =
        schema.lines().partition(|line| ["VIEW", "FUNCTION", "AGGREGATE"].contains(&line.split(' ').nth(1).unwrap()));
    // The shared oracle gets its extensions from the other run of this suite, which may be doing so right now.
    app.oracle =
        crate::harness::Client::connect(&super::in_database(&ESTATE.server.url(), "shoal")).in_new_schema(name);
    applications.iter().for_each(|statement| app.everywhere(statement));
    app.oracle.run(&format!("SET TimeZone = UTC; {}\n{data}", catalogs.join("\n")));
    // Checks are not imported, but a domain that the catalog has is kept.
    let domains = applications.iter().filter(|statement| statement.starts_with("CREATE DOMAIN"));
    domains.for_each(|statement| _ = app.client.run(&format!("CREATE SCHEMA IF NOT EXISTS {name}; {statement}")));
    let tables =
        "SELECT oid::regclass FROM pg_class WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace
        ORDER BY relname";
    for (at, table) in app.oracle.column(tables).iter().enumerate() {
        let (shard, kind) = if at % 3 == 2 { ("0, 1, 2", "reference") } else { ("id % 3", "arbitrary") };
        let first = format!(
            "SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum = 1"
        );
        let first = app.oracle.value(&first);
        app.spread(table, &shard.replace("id", &format!("abs({first})")));
        app.client.run(&match (kind, table.as_str()) {
            // Its queries count on the primary key.
            (_, "a") => "SELECT shoal.attach_table('a', 'id')".to_owned(),
            _ => format!("SELECT shoal.attach_table('{table}', distribution_type => '{kind}')"),
        });
    }
    catalogs.iter().for_each(|statement| _ = app.client.run(statement));
    app.client.run("SET TimeZone = UTC; SET shoal.gather_fallback = on");

    let (mut failures, mut floored) = (Vec::new(), Vec::new());
    for (case, sql) in queries.split("-- name: ").skip(1).map(|text| text.split_once('\n').unwrap()) {
        app.client.run("SET shoal.gather_fallback = off");
        let mut got = app.client.query(sql);
        if got.as_ref().is_err_and(|error| error.message.contains("cannot be distributed")) {
            floored.extend((!sql.contains("-- floor")).then(|| case.to_owned()));
            app.client.run("SET shoal.gather_fallback = on");
            got = app.client.query(sql);
        }
        let difference = outcome_difference(app.oracle.query(sql), got, sql.contains("-- ordered"));
        failures.extend(difference.map(|difference| format!("{case}: {difference}")));
    }
    assert!(failures.is_empty(), "{} queries differ:\n{}", failures.len(), failures.join("\n"));
    floored
}

#[test]
fn the_shop_is_answered_without_the_floor() {
    let (schema, data) = (include_str!("../corpus/schema.sql"), include_str!("../corpus/data.sql"));
    assert_eq!(check("attached_shop", schema, data, include_str!("../corpus/queries.sql")), [""; 0]);
}

#[test]
fn the_corners_of_the_language_are_answered() {
    let (schema, data) = (include_str!("../corpus/corners_schema.sql"), include_str!("../corpus/corners_data.sql"));
    let floored = check("attached_corners", schema, data, include_str!("../corpus/corners.sql"));
    assert!(floored.len() <= 10, "{floored:?}");
}

#[test]
fn text_follows_the_catalogs_locale_and_still_is_filtered_on_the_shards() {
    let mut app = App::new("locales");
    app.everywhere("CREATE TABLE words (id integer, word text, tags text[], doc jsonb)");
    let words =
        "SELECT i, w, ARRAY[w], to_jsonb(w) FROM generate_series(0, 2) i, unnest('{a,B,c,É,é,ß,Z,_x,ǅ,10}'::text[]) w";
    app.fill("words", words, "id");
    app.client.run("SELECT shoal.attach_table('words')");
    for sql in [
        "SELECT word FROM words ORDER BY word LIMIT 7",
        "SELECT id, count(*), min(word), max(upper(word)) FROM words WHERE word > 'Z' GROUP BY id",
        "SELECT id, word FROM words WHERE word ILIKE 'SS' OR word ~ '[[:upper:]]' OR upper(word) = 'SS'",
    ] {
        app.same(sql);
        let plan = app.client.explain(sql);
        assert!(plan.contains("COLLATE") && !plan.contains("In PostgreSQL"), "{plan}");
    }
    app.same("SELECT id, word FROM words WHERE tags < '{a}' OR doc > '\"c\"' OR greatest(word, 'b') = 'B'");
    app.same("SELECT id, word FROM words WHERE (word, id) < ('a', 1) AND upper(word) < word COLLATE \"en-x-icu\"");
    app.same(
        "SELECT id, array_agg(DISTINCT word), mode() WITHIN GROUP (ORDER BY word) FROM words GROUP BY id ORDER BY id",
    );
}

#[test]
fn large_inputs_and_the_users_functions_need_nothing_in_the_applications_databases() {
    let mut app = App::new("bare");
    app.everywhere("CREATE TABLE t (k integer, x float8)");
    app.fill("t", "SELECT i, sqrt(i) FROM generate_series(1, 40000) i", "k % 3");
    // The application has a function of this name too, and one that would hide PostgreSQL's own.
    let function =
        |body| format!("CREATE FUNCTION f(k integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS '{body}'");
    for shard in &mut app.shards {
        shard.run(&function("BEGIN RETURN -1; END"));
        shard.run("CREATE FUNCTION array_length(integer[], integer) RETURNS integer RETURN -1");
    }
    app.client.run("SELECT shoal.attach_table('t')");
    let local = "CREATE TYPE size AS ENUM ('s', 'l'); CREATE TABLE own AS SELECT i AS k, 'l'::size FROM generate_series(1, 5000) i";
    _ = [&mut app.oracle, &mut app.client]
        .map(|it| it.run(&format!("{local}; {}", function("BEGIN RETURN k % 7; END"))));
    app.client.run("SELECT create_distributed_table('own', 'k')");
    assert_eq!(app.client.column("SELECT node FROM shoal.shards WHERE table_name = 'own'"), ["worker-1"; 2]);

    app.same("SELECT sum(r) FROM (SELECT rank() OVER (PARTITION BY k % 100 ORDER BY x) * k AS r FROM t) ranked");
    app.same("SELECT f(k), count(*), sum(array_length(ARRAY[k], 1)) FROM t WHERE k < 9000 GROUP BY 1");
    app.same("SELECT sum(array_length(ARRAY[k], 1)) FROM t");
    app.same("SELECT size, count(*) FROM t JOIN own USING (k) WHERE size > (CASE WHEN x > 9 THEN 's' ELSE 'l' END)::size GROUP BY 1");
    let statistical = "SELECT stddev(x), corr(x, nullif(k % 11, 0)), regr_intercept(x, k) FROM t";
    app.same(statistical);
    assert!(app.client.explain(statistical).contains("regr_sxx"));
    let plan = app.client.explain("SELECT k FROM t WHERE f(k) = 1 AND k < 10");
    assert!(
        plan.lines().any(|line| line.contains("Pushdown") && line.contains("< 10") && !line.contains("f(")),
        "{plan}"
    );
    let by_subquery = |most| format!("SELECT k FROM t WHERE x < (SELECT x FROM t WHERE k BETWEEN 5 AND {most})");
    app.same(&by_subquery(5));
    app.refused(&by_subquery(6), "21000", "more than one row returned");

    let nodes = app.client.column("SELECT name FROM shoal.nodes WHERE read_only");
    assert_eq!(nodes, READERS);
    for shard in &mut app.shards {
        assert_eq!(shard.value("SELECT count(*) FROM pg_namespace WHERE nspname ~ '^(shoal|pg_temp)'"), "0");
    }
}
