//! Where `create_distributed_table` puts rows, and which tables it lets meet.

use itertools::Itertools;

use super::{reads, runs_in_place};
use crate::harness::{Twin, own_schema};

fn bounds(twin: &mut Twin, table: &str) -> Vec<String> {
    let sql =
        format!("SELECT translate(bounds, '''', '') FROM shoal.shards WHERE table_name = '{table}' ORDER BY shard");
    twin.only_cluster(&sql).iter().map(|row| row.trim_matches('\'').to_owned()).collect()
}

#[test]
fn given_bounds_are_shown_and_give_every_value_a_shard() {
    let mut twin = Twin::new("given_bounds");
    twin.script(
        r#"CREATE TABLE r (k int UNIQUE, v text); CREATE TABLE l (k text UNIQUE, v int)
        + SELECT create_distributed_table('r', 'k', 'range', split_points => ARRAY[10, 20])
        + SELECT create_distributed_table('l', 'k', 'list', value_lists => '[["b", "a''); --"], [null, "é"]]')"#,
    );
    assert_eq!(bounds(&mut twin, "r"), ["[MINVALUE, 10)", "[10, 20)", "[20, MAXVALUE), NULL"]);
    assert_eq!(bounds(&mut twin, "l"), ["a); --, b", r"\xc3\xa9, NULL", "others"]);
    twin.copy("COPY r FROM STDIN", "-2147483648\ta\n9\tb\n10\tc\n19\td\n20\te\n\\N\tf\n");
    twin.copy("COPY l FROM STDIN", "b\t1\na'); --\t2\n\\N\t3\né\t4\nz\t5\n\t6\n");
    twin.copy_fails("COPY r FROM STDIN", "10\tagain\n");
    twin.copy_fails("COPY l FROM STDIN", "z\t7\n");
    for condition in ["r WHERE k < 10", "r WHERE k BETWEEN 10 AND 19", "r WHERE k >= 20 OR k IS NULL"] {
        reads(&mut twin, &format!("SELECT * FROM {condition}"), &[1]);
    }
    for condition in ["IN ('b', 'a''); --')", "= 'é' OR k IS NULL", "IN ('z', '')"] {
        reads(&mut twin, &format!("SELECT * FROM l WHERE k {condition}"), &[1]);
    }
    twin.script("TABLE r\nTRUNCATE r\nTABLE r\nSET client_encoding = KOI8R\nSELECT v FROM l WHERE k = 'b'");
}

#[test]
fn bounds_are_chosen_from_the_rows_or_else_from_the_type() {
    let mut twin = Twin::new("chosen_bounds");
    twin.script(
        "CREATE TABLE r AS SELECT i AS k FROM generate_series(1, 900) i; CREATE TABLE e (k int); CREATE TABLE el (k int)
        CREATE TABLE l AS SELECT substr('aaaabbcd', 1 + i % 8, 1) AS k FROM generate_series(1, 80) i
        CREATE TABLE j (k jsonb); CREATE TABLE jl (k jsonb)
        + SET shoal.shard_count = 3
        + SELECT create_distributed_table(t, 'k', 'range') FROM unnest('{r, e, j}'::regclass[]) t
        + SELECT create_distributed_table(t, 'k', 'list') FROM unnest('{l, el, jl}'::regclass[]) t",
    );
    let splits = bounds(&mut twin, "r").into_iter().skip(1).map(|it| it[1..4].parse::<i32>().unwrap()).collect_vec();
    assert_eq!(splits, [301, 601]);
    assert_eq!(bounds(&mut twin, "l"), ["a, NULL, others by hash", "b, others by hash", "c, d, others by hash"]);
    assert_eq!(bounds(&mut twin, "j"), ["[MINVALUE, MAXVALUE), NULL"]);
    assert_eq!(bounds(&mut twin, "jl"), ["NULL, others"]);
    for table in ["e", "el", "j", "jl"] {
        twin.copy(&format!("COPY {table} FROM STDIN"), (0..500).map(|k| format!("{k}\n")).join("") + "\\N\n");
        twin.run(&format!("TABLE {table}"));
        reads(&mut twin, &format!("SELECT * FROM {table} WHERE k = '77'"), &[1]);
    }
    reads(&mut twin, "SELECT * FROM e WHERE k < 500", &[3]);
    reads(&mut twin, "SELECT * FROM el WHERE k IN (1, 2, 3, 4, 5, 6, 7, 8, 9)", &[3]);
}

#[test]
fn only_tables_of_one_scheme_meet_in_place() {
    let mut twin = Twin::new("schemes");
    for (table, ty, arguments) in [
        ("h", "int", "shard_count => 3"),
        ("h2", "bigint", "colocate_with => 'h'"),
        ("r", "int", "'range', split_points => '{10, 22}'"),
        ("r2", "smallint", "'range', colocate_with => 'r'"),
        ("r3", "bigint", "'range', split_points => ARRAY[10, 22]"),
        ("other", "int", "'range', split_points => '{10, 21}'"),
        ("l", "int", "'list', value_lists => '[[10], [20]]'"),
        ("l2", "int", "'list', colocate_with => 'l'"),
    ] {
        twin.run(&format!(
            "CREATE TABLE {table} AS SELECT nullif(i % 30, 0)::{ty} AS k, i AS v FROM generate_series(1, 60) i"
        ));
        twin.only_cluster(&format!("SELECT create_distributed_table('{table}', 'k', {arguments})"));
    }
    let alike = [("h", "h2"), ("r", "r2"), ("r", "r3"), ("l", "l2")];
    let unlike = [("h", "r"), ("r", "h"), ("r", "other"), ("r", "l"), ("l", "h")];
    for (pairs, in_place) in [(&alike[..], true), (&unlike[..], false)] {
        for (a, b) in pairs {
            for sql in [
                format!("SELECT a.k, count(*) FROM {a} a JOIN {b} b ON a.k = b.k AND b.v < 9 GROUP BY 1"),
                format!("SELECT * FROM {a} a FULL JOIN {b} b ON a.k = b.k AND a.v < 20"),
                format!("SELECT k, sum(v) FROM (TABLE {a} UNION ALL TABLE {b}) u GROUP BY k"),
            ] {
                // A cast to the wider type keeps a union's key only if that is bigint.
                if !(sql.contains("UNION") && *b == "r2") {
                    runs_in_place(&mut twin, &sql, in_place);
                }
            }
        }
    }
    for strategy in ["hash", "to_destination", "bloom", "broadcast"] {
        twin.only_cluster(&format!("SET shoal.join_strategy = {strategy}"));
        twin.run(
            "SELECT * FROM r JOIN h ON r.k = h.v JOIN l ON l.k = r.k LEFT JOIN other o ON o.k = l.k WHERE h.k < 15",
        );
    }
    twin.script("CREATE TABLE lone (k int)\n+ SELECT create_distributed_table('lone', 'k', 'hash', 'none', 3)");
    let groups = "SELECT string_agg(DISTINCT table_name, ' ') FROM shoal.shards WHERE table_name !~ '\\.'
        GROUP BY colocation ORDER BY 1";
    assert_eq!(twin.only_cluster(groups), ["'h h2'", "'l l2'", "'lone'", "'other'", "'r r2 r3'"]);
}

#[test]
fn bad_bounds_and_misfits_are_refused_with_their_cause() {
    let (_, mut cluster) = own_schema("bad_bounds");
    cluster.run(
        "CREATE TABLE u (k int, n numeric, t text, i text COLLATE \"en-x-icu\", j json);
         CREATE TABLE keyed (k int, v int UNIQUE); CREATE TABLE h (k int); CREATE TABLE r (t text);
         SELECT create_distributed_table('h', 'k', shard_count => 2), create_distributed_table('r', 't', 'range')",
    );
    for (arguments, code, cause) in [
        ("'u', NULL, 'range'", "22023", "needs a column"),
        ("'u', 'nope', 'list'", "42703", "does not exist"),
        ("'u', 'j', 'range'", "42704", "can be sorted"),
        ("'u', 'k', split_points => '{1}'", "22023", "needs distribution_type"),
        ("'u', 'k', 'range', value_lists => '[]'", "22023", "needs distribution_type"),
        ("'u', 'k', 'range', split_points => '{2, 1}'", "22023", "above the one before"),
        ("'u', 'n', 'range', split_points => '{1.0, 1.00}'", "22023", "above the one before"),
        ("'u', 'k', 'range', split_points => '{1, NULL}'", "22023", "none NULL"),
        ("'u', 'k', 'range', split_points => '{x}'", "22P02", "invalid input"),
        ("'u', 'k', 'range', split_points => '{1}', shard_count => 3", "22023", "make 2 shards"),
        ("'u', 'k', 'range', split_points => ARRAY(SELECT generate_series(1, 1024))", "22023", "from 1 to 1024"),
        ("'u', 'k', 'list', shard_count => 0", "22023", "from 1 to 1024"),
        ("'u', 'k', 'list', value_lists => '[1, 2]'", "22023", "an array for each shard"),
        ("'u', 'k', 'list', value_lists => '{}'", "22023", "an array for each shard"),
        ("'u', 'n', 'list', value_lists => '[[1], [1.0]]'", "22023", "more than once"),
        ("'u', 'k', 'list', value_lists => '[[null], [null]]'", "22023", "more than once"),
        ("'u', 'k', 'range', colocate_with => 'h'", "22023", "methods are range and hash"),
        ("'u', 'n', colocate_with => 'h'", "42804", "types numeric and integer"),
        ("'u', 'k', 'range', colocate_with => 'r'", "42804", "types integer and text"),
        ("'u', 'i', 'range', colocate_with => 'r'", "42P21", "collations"),
        ("'u', 'k', colocate_with => 'h', shard_count => 3", "22023", "has 2"),
        ("'u', 't', 'range', colocate_with => 'r', split_points => '{a}'", "22023", "takes its bounds"),
        ("'u', NULL, 'round_robin', colocate_with => 'h'", "22023", "cannot be co-located"),
        ("'u', 'k', colocate_with => 'nope'", "42P01", "does not exist"),
        ("'keyed', 'k', 'range'", "0A000", "cannot be enforced"),
        ("'r', 't', 'range'", "42P16", "already distributed"),
    ] {
        let (got, message) = cluster.error(&format!("SELECT create_distributed_table({arguments})"));
        assert!(got == code && message.contains(cause), "{arguments}: {got} {message}");
    }
}

/// Each type with values in its own order; those joined by `=` are equal.
const ORDERED_TYPES: [(&str, &str); 13] = [
    ("numeric", "-Infinity|-1.5|1=1.0=1.00|2.5|1e30|NaN"),
    ("float4", "-Infinity|0=-0|1e-40|0.1|7|NaN"),
    ("char(3)", "|A|a=a  |ab|b|é"),
    ("text COLLATE \"en-x-icu\"", "1|a|A|b|é|Z"),
    ("text COLLATE caseless", "1|a=A|b=B|c|é=É|z"),
    ("date", "-infinity|0044-03-15 BC|1999-12-31|2020-01-01|12020-01-01|infinity"),
    ("timestamptz", "-infinity|1999-12-31|2020-01-01 00:00+00=2020-01-01 01:00+01|2020-06-01|2021-01-01|infinity"),
    ("interval", "-1 day|0|1 day=24 hours|1 mon=30 days|1 year|2 years"),
    ("bytea", "|0|a|ab|b|z"),
    ("size", "tiny|small|medium|large|huge|vast"),
    ("jsonb", "null|\"a\"|1=1.0|true|[1]|{}"),
    ("numeric[]", "{}|{1}={1.0}|{1,2}|{1,NULL}|{2}|{NULL}"),
    ("pair", "(1,a)|(1,b)|(2,a)|(2,)|(3,a)|(,)"),
];

#[test]
fn keys_of_any_ordered_type_find_their_shard() {
    let mut twin = Twin::new("ordered_keys");
    twin.run(
        "CREATE TYPE size AS ENUM ('tiny', 'small', 'medium', 'large', 'huge', 'vast');
         CREATE TYPE pair AS (a int, b text); SET TimeZone = 'Asia/Kathmandu'; SET DateStyle = 'SQL, MDY';
         CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
    );
    for (number, (ty, values)) in ORDERED_TYPES.iter().enumerate() {
        let spellings = values.split('|').map(|equal| equal.split('=').collect_vec()).collect_vec();
        let lines = |pick: fn(&[&str]) -> String| spellings.iter().map(|equal| pick(equal) + "\n").join("");
        for method in ["range", "list"] {
            let table = format!("{method}{number}");
            // The first spellings are there before the bounds are chosen, and the last ones come later.
            twin.run(&format!("CREATE TABLE {table} (k {ty}, v int, UNIQUE (k, v))"));
            twin.copy(&format!("COPY {table} FROM STDIN"), lines(|equal| format!("{}\t1", equal[0])));
            twin.only_cluster(&format!(
                "SELECT create_distributed_table('{table}', 'k', '{method}', shard_count => 3)"
            ));
            let later = lines(|equal| format!("{}\t2", equal[equal.len() - 1])) + "\\N\t2\n";
            twin.copy(&format!("COPY {table} FROM STDIN"), later);
            let literal = |at: usize| format!("'{}'::{}", spellings[at][0], ty.split(' ').next().unwrap());
            for at in [1, 2, 5] {
                reads(&mut twin, &format!("SELECT * FROM {table} WHERE k = {}", literal(at)), &[1]);
            }
            twin.run(&format!("SELECT * FROM {table} WHERE k < {} OR k >= {}", literal(2), literal(5)));
            twin.run(&format!("SELECT * FROM {table} WHERE k IS NULL OR k <= {}", literal(0)));
        }
        reads(
            &mut twin,
            &format!("SELECT * FROM range{number} WHERE k > '{}'::{}", spellings[4][0], ty.split(' ').next().unwrap()),
            &[1],
        );
    }
    twin.copy_fails("COPY range9 FROM STDIN", "no such size\t1\n");
}
