//! Where the engines' own SQL would give another answer, and values that PostgreSQL does not have.

use super::Place::*;
use super::{ENGINES, Mixed, assert_refused};

#[test]
fn text_numbers_and_nulls_mean_what_they_do_in_postgres() {
    let mut mixed = Mixed::new("mixed_meaning");
    mixed.oracle.run(
        r"CREATE TABLE source (id bigint, word varchar(12), code char(4), price numeric(8,2), at timestamp, flag boolean);
        CREATE INDEX ON source (word); CREATE INDEX ON source (id);
        INSERT INTO source SELECT n, w, left(w, 4), nullif(n % 5, 0) * 1.1 - 2, '2020-01-01'::timestamp + n * interval '0.5 s',
          nullif(n % 3, 2) = 1
        FROM unnest(ARRAY['a', 'A', 'a ', '', ' ', 'ä', 'ß', 'ss', 'a\b', 'it''s', '%', 'a_', '[a]*', '😀', NULL, 'Z', 'a!'])
          WITH ORDINALITY u(w, n)",
    );
    for place in [MariaDb, Sqlite] {
        let t = format!("{place:?}").to_lowercase();
        mixed.oracle.run(&format!("CREATE TABLE {t} (LIKE source INCLUDING ALL); INSERT INTO {t} TABLE source"));
        mixed.deal(&t, &[place], "");
        let conditions = [
            "word = 'a'",
            "word <> 'a'",
            "word = ''",
            "word IN ('A', 'ss', '😀')",
            "word NOT IN ('a', NULL)",
            r"word = 'a\b'",
            "word = 'it''s'",
            "word < 'a'",
            "word >= 'ä'",
            "word LIKE 'a%'",
            "word LIKE '_'",
            r"word LIKE 'a\_'",
            "word LIKE '[a]*'",
            "word NOT LIKE '%!'",
            r"word LIKE '%\\%'",
            "code = 'a  '",
            "code > 'a'",
            "code LIKE 'a%'",
            "code::text = word",
            "price = 0.2",
            "price <= -0.9",
            "at = '2020-01-01 00:00:00.5'",
            "at > '2020-01-01 00:00:04'",
            "flag",
            "flag IS NOT TRUE",
            "word IS DISTINCT FROM 'A'",
            "id % 3 = 1",
        ];
        for condition in conditions {
            mixed.same(&format!("SELECT * FROM {t} WHERE {condition}"));
        }
        let all = mixed.pushed(&format!("SELECT 1 FROM {t} WHERE {}", conditions.join(" OR ")));
        assert!(all.iter().any(|statement| statement.contains("WHERE")), "{all:?}");
        for sql in [
            "SELECT id FROM $ WHERE id / 2 = 1 OR code LIKE 'a___' OR price / 3 = 0.2 / 3 OR word ILIKE 'SS'",
            "SELECT word, count(*), min(code), sum(price), avg(price), bool_and(flag), max(at) FROM $ GROUP BY 1",
            "SELECT code, count(*), count(DISTINCT word), sum(price * (1 - price)), sum(id) FILTER (WHERE flag) FROM $ GROUP BY 1",
            "SELECT flag, sum(CASE WHEN id > 99 THEN price ELSE 0 END), min(word), max(price) FROM $ GROUP BY 1",
            "SELECT count(*), sum(price) FROM $ WHERE id < 0",
            "SELECT id FROM $ ORDER BY price, word DESC, id LIMIT 15 OFFSET 1",
            "SELECT id FROM $ ORDER BY word DESC NULLS LAST LIMIT 3",
            "SELECT a.id, b.id FROM $ a LEFT JOIN $ b ON a.word = b.word AND b.flag",
            "SELECT id FROM $ a WHERE NOT EXISTS (SELECT FROM $ b WHERE a.word = b.word AND b.id > 1)",
            "SELECT id FROM $ WHERE price > (SELECT avg(price) FROM $) AND md5(word) > '5'",
        ] {
            mixed.same(&sql.replace('$', &t));
        }
        assert_eq!(mixed.client.error(&format!("SELECT 1 / (id - 1) FROM {t}")).0, "22012");
    }
}

#[test]
fn each_of_mariadbs_types_has_its_postgres_type() {
    let mut mixed = Mixed::new("mixed_types");
    let columns = [
        ("tinyint(1)", "1", "true"),
        ("tinyint unsigned", "255", "255::smallint"),
        ("mediumint(9) zerofill", "42", "42"),
        ("int unsigned", "4294967295", "4294967295"),
        ("bigint unsigned", "18446744073709551615", "18446744073709551615"),
        ("bit(1)", "0", "false"),
        ("bit(12)", "b'101'", "5::bigint"),
        ("year", "2155", "2155::smallint"),
        ("decimal(65,30)", "-0.5", "(-0.5)::numeric(65,30)"),
        ("float", "1.2345678", "1.2345678::real"),
        ("double(20,2)", "0.1", "0.1::float8"),
        ("char(3) CHARACTER SET latin1", "'é'", "'é'::char(3)"),
        ("longtext", "'x'", "'x'::text"),
        ("enum('b', 'a')", "'a'", "'a'::text"),
        ("json", "'[1]'", "'[1]'::text"),
        ("varbinary(4)", "x'00ff'", r"'\x00ff'::bytea"),
        ("date", "'0001-01-01'", "'0001-01-01'::date"),
        ("time(3)", "'24:00:00'", "'24:00'::time"),
        ("timestamp(6) NULL", "'2020-06-01 12:00:00.25'", "'2020-06-01 12:00:00.25+00'::timestamptz"),
        ("uuid", "'123e4567-e89b-12d3-a456-426614174000'", "'123e4567-e89b-12d3-a456-426614174000'::uuid"),
    ];
    type Column<'a> = (&'a str, &'a str, &'a str);
    let list = |part: &dyn Fn(usize, &Column) -> String| {
        columns.iter().enumerate().map(|(at, it)| part(at, it)).collect::<Vec<_>>().join(", ")
    };
    let (definition, values) = (list(&|at, it| format!("c{at} {}", it.0)), list(&|_, it| it.1.into()));
    ENGINES.run(MariaDb, &format!("CREATE TABLE Kinds ({definition}); INSERT INTO Kinds VALUES ({values})"));
    mixed.oracle.run(&format!("CREATE TABLE kinds AS SELECT {}", list(&|at, it| format!("{} AS c{at}", it.2))));
    mixed.client.run("SELECT shoal.attach_table('shop.kinds', as_name => 'mixed_types.kinds')");
    _ = [&mut mixed.oracle, &mut mixed.client].map(|it| it.run("SET TimeZone = 'America/New_York'"));
    mixed.same("TABLE kinds");
    let equalities = columns.iter().enumerate().map(|(at, it)| format!("c{at} = {}", it.2)).collect::<Vec<_>>();
    mixed.same(&format!(
        "SELECT count(*), sum(c1 - 300), sum(c4 - 2 * c4), min(c13) FROM kinds WHERE {}",
        equalities.join(" AND ")
    ));
}

#[test]
fn sqlites_dynamic_values_are_read_by_their_columns_types() {
    let mut mixed = Mixed::new("mixed_dynamic");
    ENGINES.run(
        Sqlite,
        "CREATE TABLE dynamic (id INTEGER PRIMARY KEY, at DATETIME, day DATE, price DECIMAL(6,2), ok BOOLEAN, anything, name TEXT COLLATE NOCASE);
         CREATE INDEX dynamic_name ON dynamic (name);
         INSERT INTO dynamic VALUES (1, '2020-01-01T10:00:00Z', '2020-01-01', 0.1 + 0.2, 'true', 7, 'a'),
           (2, '2020-01-01 12:00+02:00', '2020-01-01 00:00:00', 3, 0, '7', 'A'), (3, '2020-01-01 10:30:00.000', NULL, '0.3', 1, 1.5, 'b')",
    );
    mixed.oracle.run(
        "CREATE TABLE dynamic (id bigint, at timestamp, day date, price numeric(6,2), ok boolean, anything text, name text);
         INSERT INTO dynamic VALUES (1, '2020-01-01 10:00', '2020-01-01', 0.3, true, '7', 'a'),
           (2, '2020-01-01 10:00', '2020-01-01', 3, false, '7', 'A'), (3, '2020-01-01 10:30', NULL, 0.3, true, '1.5', 'b')",
    );
    mixed.client.run("SELECT shoal.attach_table('main.dynamic', as_name => 'mixed_dynamic.dynamic')");
    mixed.same("TABLE dynamic");
    for column in ["at", "day", "price", "ok", "anything", "name"] {
        mixed.same(&format!("SELECT {column}, count(*), sum(price) FROM dynamic GROUP BY 1"));
    }
    mixed
        .same("SELECT id FROM dynamic WHERE name = 'a' AND anything = '7' AND price = 0.3 AND at < '2020-01-01 10:15'");
}

#[test]
fn a_value_without_a_postgres_form_is_named_whether_it_is_fetched_or_only_compared() {
    let mut client = Mixed::new("mixed_misfits").client;
    let cases = [
        (MariaDb, "date", "'0000-00-00'", "22007", "'0000-00-00'", "< '2020-01-01'"),
        (MariaDb, "datetime", "'2020-00-10 01:00:00'", "22007", "'2020-00-10 01:00:00'", "> '2000-01-01'"),
        (MariaDb, "time", "'838:59:59'", "22007", "'838:59:59'", "> '01:00'"),
        (MariaDb, "tinyint(1)", "5", "22P02", "'5'", "= true"),
        (Sqlite, "INTEGER", "'many'", "22P02", "'many'", "< 5"),
        (Sqlite, "INTEGER", "1.5", "22P02", "1.5", "> 1"),
        (Sqlite, "DATE", "'03/04/2020'", "22007", "'03/04/2020'", "> '2000-01-01'"),
        (Sqlite, "TEXT", "x'ff00'", "22021", "x'ff00'", "<> ''"),
    ];
    for (at, (place, ty, value, code, shown, test)) in cases.into_iter().enumerate() {
        let table = format!("misfit{at}");
        ENGINES.run(
            place,
            &format!("CREATE TABLE {table} (id int, odd {ty}); INSERT INTO {table} VALUES (1, NULL), (2, {value})"),
        );
        client.run(&format!("SELECT shoal.attach_table('public.{table}')"));
        for sql in [
            format!("TABLE {table}"),
            format!("SELECT count(*) FROM {table} WHERE odd {test}"),
            format!("SELECT count(odd) FROM {table}"),
        ] {
            assert_refused(&mut client, &sql, code, &[&table, "\"odd\"", shown]);
        }
        assert_eq!(client.value(&format!("SELECT sum(id) FROM {table}")), "3");
    }
    ENGINES
        .run(MariaDb, "CREATE VIEW mended AS SELECT id, CAST(NULLIF(odd, '0000-00-00') AS date) AS odd FROM misfit0");
    client.run("SELECT shoal.attach_table('public.mended')");
    assert_eq!(client.value("SELECT count(*) FROM mended WHERE odd IS NULL"), "2");
}

#[test]
fn a_changed_or_differing_definition_is_named() {
    let mut client = Mixed::new("mixed_changes").client;
    ENGINES.run(MariaDb, "CREATE TABLE changing (id int, n int); INSERT INTO changing VALUES (1, 2)");
    ENGINES.run(Sqlite, "CREATE TABLE changing (id INTEGER, n TEXT)");
    assert_refused(
        &mut client,
        "SELECT shoal.attach_table('public.changing')",
        "42P16",
        &["column n is integer on worker-3"],
    );
    client.run("SELECT shoal.attach_table('public.changing', workers => '{worker-3}')");
    ENGINES.run(MariaDb, "ALTER TABLE changing MODIFY n varchar(5)");
    assert_refused(&mut client, "TABLE changing", "55000", &["column n is character varying(5) on worker-3"]);
    client.run("SELECT shoal.attach_table('changing')");
    assert_eq!(client.value("SELECT n || '!' FROM changing"), "2!");
}
