//! Each native kernel, aggregate, key and text form against PostgreSQL, on edge values and seeded random ones.
//!
//! `KERNEL_SEED` chooses other random values.

mod values;

use itertools::Itertools;

use self::values::{FLOATS, INTEGERS, literals, types};
use crate::generator::dice::Dice;
use crate::harness::{Client, assert_same_error, own_schema};

/// For each row of a table: NULL, or the SQLSTATE with which the expression fails on it.
const FAILURE: &str = "
    CREATE FUNCTION failure(expression text, input anyelement) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
      EXECUTE format('SELECT %s FROM (SELECT ($1).*) pair', expression) USING input;
      RETURN NULL;
    EXCEPTION WHEN data_exception THEN RETURN SQLSTATE;
    END $$";

struct Bench {
    oracle: Client,
    cluster: Client,
    dice: Dice,
}

impl Bench {
    fn new(name: &str) -> Self {
        let (mut oracle, mut cluster) = own_schema(name);
        for client in [&mut oracle, &mut cluster] {
            client.run("SET TimeZone = UTC");
            client.run("CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad')");
        }
        oracle.run(FAILURE);
        cluster.run("SET shoal.pushdown = off; SET shoal.gather_fallback = off; SET shoal.shard_count = 3");
        let seed = std::env::var("KERNEL_SEED").map_or(1, |seed| seed.parse().expect("not a number"));
        Self { oracle, cluster, dice: Dice::new(seed) }
    }

    /// A table `(id, x, y)` of all pairs of values of the two types, hashed by `x`.
    fn pairs(&mut self, x: &str, y: &str) -> String {
        let table = format!("{x}_{y}");
        let collated = |ty: &str| match ty {
            "text" | "varchar" | "bpchar" => format!("{ty} COLLATE \"C\""),
            _ => ty.to_owned(),
        };
        let (xs, ys) = (literals(x, &self.dice), literals(y, &self.dice));
        let rows = xs.iter().cartesian_product(&ys).enumerate().map(|(id, (x, y))| format!("({id}, {x}, {y})"));
        let create = format!("CREATE TABLE {table} (id integer, x {}, y {})", collated(x), collated(y));
        self.oracle.run(&format!("{create}; INSERT INTO {table} VALUES {}", rows.format(", ")));
        self.cluster.run(&create);
        self.cluster.run(&format!("SELECT create_distributed_table('{table}', 'x')"));
        let rows = self.oracle.copy_out(&format!("COPY {table} TO STDOUT"));
        self.cluster.copy_in(&format!("COPY {table} FROM STDIN"), rows);
        table
    }

    /// The query is ordered, and its floats have to agree to the last digit.
    #[track_caller]
    fn check(&mut self, sql: &str) {
        let plan = self.cluster.explain(sql);
        assert!(!plan.contains("In PostgreSQL"), "not native: {plan}");
        let (wanted, got) = (self.oracle.rows(sql), self.cluster.rows(sql));
        assert!(!wanted.is_empty(), "no rows in: {sql}");
        assert_eq!(got.len(), wanted.len(), "in: {sql}");
        got.iter().zip(&wanted).for_each(|(got, wanted)| assert_eq!(got, wanted, "in: {sql}"));
    }

    #[track_caller]
    fn check_all(&mut self, table: &str, expressions: impl IntoIterator<Item = impl std::fmt::Display>) {
        self.check(&format!("SELECT id, x, y, {} FROM {table} ORDER BY id", expressions.into_iter().format(", ")));
    }

    /// Compares the values of the rows that have one, and the errors of a few of each kind that do not.
    #[track_caller]
    fn check_fallible(&mut self, table: &str, expression: &str) {
        let failing = self.oracle.column(&format!(
            "SELECT string_agg(id::text, ',' ORDER BY id) FROM {table} t, failure('{expression}', t) state
             WHERE state IS NOT NULL GROUP BY state"
        ));
        let excluded = failing.iter().map(String::as_str).chain(["-1"]).join(",");
        self.check_all(table, [format!("CASE WHEN id <> ALL ('{{{excluded}}}') THEN {expression} END")]);
        for ids in failing {
            let id = self.dice.pick(&ids.split(',').collect_vec());
            let sql = format!("SELECT CASE WHEN id = {id} THEN {expression} END FROM {table}");
            assert_same_error(&mut self.oracle, &mut self.cluster, &sql);
        }
    }
}

const COMPARISONS: [&str; 7] = ["x = y", "x <> y", "x < y", "x <= y", "x > y", "x >= y", "x IS NOT DISTINCT FROM y"];
const MIXED: [(&str, &str); 4] = [("int2", "int8"), ("int4", "int2"), ("int8", "int4"), ("float4", "float8")];

#[test]
fn arithmetic_and_casts_of_numbers() {
    let mut bench = Bench::new("kernel_numbers");
    for (x, y) in INTEGERS.into_iter().chain(FLOATS).chain(["numeric"]).map(|ty| (ty, ty)).chain(MIXED) {
        let table = bench.pairs(x, y);
        let mut expressions = vec!["x + y", "x - y", "x * y", "x / y"];
        expressions.extend(INTEGERS.contains(&x).then_some("x % y"));
        if x != y {
            bench.check_all(&table, COMPARISONS);
        } else if INTEGERS.contains(&x) {
            bench.check_all(&table, ["x::int8", "x::float8", "x::numeric", "x::text"]);
            expressions.extend(["- x", "x::int2", "x::int4"]);
        } else {
            expressions.extend(["- x", "x::float8"]);
            expressions.extend((x == "numeric").then_some("x::text"));
        }
        expressions.into_iter().for_each(|expression| bench.check_fallible(&table, expression));
    }
}

#[test]
fn equal_values_compare_group_join_and_sort_alike() {
    let mut bench = Bench::new("kernel_keys");
    for ty in types() {
        let table = bench.pairs(ty, ty);
        bench
            .check_all(&table, COMPARISONS.iter().chain(&["coalesce(x, y)", "x IS NULL", "x = y OR x > y AND id > 9"]));
        bench.check(&format!("SELECT id FROM {table} ORDER BY x, y DESC NULLS LAST, id"));
        // By x the groups stay where the placement hash has put them, and by y they are shuffled.
        bench.check(&format!(
            "SELECT min(id), count(*), count(y) FROM {table} GROUP BY x
             UNION ALL SELECT -1 - min(id), count(*), count(x) FROM {table} GROUP BY y ORDER BY 1"
        ));
        bench.check(&format!(
            "SELECT l.id, r.id FROM {table} l FULL JOIN (SELECT * FROM {table} WHERE id < 30) r
             ON l.x = r.y ORDER BY 1, 2"
        ));
    }
}

#[test]
fn aggregates() {
    let mut bench = Bench::new("kernel_aggregates");
    for ty in types().filter(|ty| !["bytea", "uuid"].contains(ty)) {
        let table = bench.pairs(ty, ty);
        let calls: &[&str] = match ty {
            "bool" => &["bool_and(x)", "bool_or(x)", "every(x) FILTER (WHERE y)"],
            "int2" | "int4" | "int8" | "numeric" => &["sum(x)", "avg(x)", "sum(x) FILTER (WHERE x < y)"],
            // The sum of two floats does not depend on their order.
            "float4" | "float8" => &["sum(x) FILTER (WHERE x > '-1e30' AND x < '1e30' OR x = 'NaN')"],
            _ => &["count(DISTINCT x)"],
        };
        let count = bench.oracle.value(&format!("SELECT sqrt(count(*)) FROM {table}"));
        // Each group has two different values of x.
        let groups = format!("{table} GROUP BY id % {count}, id / {count} / 2");
        bench.check(&format!("SELECT min(id), count(x), {} FROM {groups} ORDER BY 1", calls.join(", ")));
        if ty != "bool" {
            // Which of several equal values is the extreme is open.
            bench.check(&format!(
                "SELECT g.id, t.id, t.x = g.least, t.x = g.most FROM {table} t
                 JOIN (SELECT min(id) AS id, min(x) AS least, max(x) AS most FROM {groups}) g USING (id) ORDER BY 1"
            ));
        }
        bench.check(&format!("SELECT count(x), {} FROM {table} WHERE id < 0", calls.join(", ")));
    }
}

#[test]
fn text_functions_lists_and_dates() {
    let mut bench = Bench::new("kernel_text");
    let patterns = ["", "%", "a", "a%", "%a", "a%a", "%a%b%", "%é%", "\\%%", "\\_", "\\\\", "a %"];
    let likes = || patterns.iter().flat_map(|it| [format!("x LIKE '{it}'"), format!("x NOT LIKE '{it}'")]);
    for ty in ["text", "varchar", "bpchar"] {
        let table = bench.pairs(ty, "bool");
        let parts = ["substr(x, 1, 0)", "substr(x, 2, 1)", "substring(x FROM 2 FOR 9)", "x::text", "x::bpchar"];
        bench.check_all(&table, likes().chain(parts.map(String::from)).chain(["octet_length(x::bpchar)".into()]));
    }
    let table = bench.pairs("date", "bool");
    bench.check_all(&table, ["year", "month", "day"].map(|field| format!("extract({field} FROM x)")));

    // A constant is read natively, so this also tests the reading of text forms.
    let lists = [
        ("int2", "1, -32768"),
        ("int8", "2, 9223372036854775807"),
        ("float8", "0, 0.1, 'NaN'"),
        ("float4", "0.1::float4, 'Infinity'"),
        ("numeric", "1.000, 0, -1.5, 'NaN'"),
        ("text", "'a', 'é'"),
        ("bpchar", "'a ', 'b'"),
        ("date", "'2000-02-29', '0001-01-01'"),
        ("time", "'12:00:00.5', '00:00:00.000001'"),
        ("timestamp", "'2000-01-01', '1999-12-31 23:59:59.999999'"),
        ("timestamptz", "'2000-01-01', '0001-01-01'"),
        ("uuid", "'80000000-0000-0000-0000-00000000000a', 'ffffffff-0000-0000-0000-000000000000'"),
        ("mood", "'sad', 'glad'"),
    ];
    for (ty, list) in lists {
        let table = bench.pairs(ty, "mood");
        let tests = ["IN", "NOT IN"].map(|test| format!("x {test} ({list}), x {test} ({list}, NULL)"));
        bench.check_all(&table, tests);
    }
}

/// One value that Shoal cannot print sends its whole batch to PostgreSQL, so each is also asked for alone.
#[test]
fn text_forms_under_any_settings() {
    let mut bench = Bench::new("kernel_forms");
    let types = ["float4", "float8", "date", "timestamp", "timestamptz", "time", "interval", "bytea", "uuid"];
    let tables = types.map(|ty| bench.pairs(ty, "bool"));
    for table in &tables {
        for id in bench.oracle.column(&format!("SELECT id FROM {table} WHERE y")) {
            let sql = format!("SELECT x FROM {table} WHERE id = {id}");
            assert_eq!(bench.cluster.rows(&sql), bench.oracle.rows(&sql), "in: {sql}");
        }
    }
    let settings = "SET TimeZone = 'Asia/Kathmandu'; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard;
                    SET extra_float_digits = -3; SET bytea_output = escape";
    bench.oracle.run(settings);
    bench.cluster.run(settings);
    for table in &tables {
        let sql =
            format!("SELECT x, x::text, ARRAY[x], x = (SELECT x FROM {table} WHERE id = 3) FROM {table} ORDER BY id");
        assert_eq!(bench.cluster.rows(&sql), bench.oracle.rows(&sql), "in: {sql}");
    }
}
