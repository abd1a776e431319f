//! Each native kernel, aggregate, key and text form against PostgreSQL, on edge values and seeded random ones.
//!
//! `KERNEL_SEED` chooses other random values.

mod dates;
mod numbers;
mod strings;
mod values;
mod windows;

use itertools::Itertools;

use self::values::{literals, types};
use crate::generator::dice::Dice;
use crate::harness::{Client, assert_same_error, own_schema};

/// For each row of a table: NULL, or the SQLSTATE with which the expression fails on it.
const FAILURE: &str = "
    CREATE FUNCTION failure(expression text, input anyelement) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
      EXECUTE format('SELECT %s FROM (SELECT ($1).*) pair', expression) USING input;
      RETURN NULL;
    EXCEPTION WHEN data_exception OR feature_not_supported THEN RETURN SQLSTATE;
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
        let columns = format!("(id integer, x {}, y {})", collated(x), collated(y));
        self.filled(&table, &columns, &format!("VALUES {}", rows.format(", ")))
    }

    /// A table of the rows of a query, hashed by `x`.
    fn filled(&mut self, table: &str, columns: &str, rows: &str) -> String {
        let create = format!("CREATE TABLE {table} {columns}");
        self.oracle.run(&format!("{create}; INSERT INTO {table} {rows}"));
        self.cluster.run(&create);
        self.cluster.run(&format!("SELECT create_distributed_table('{table}', 'x')"));
        let rows = self.oracle.copy_out(&format!("COPY {table} TO STDOUT"));
        self.cluster.copy_in(&format!("COPY {table} FROM STDIN"), rows);
        table.to_owned()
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

    /// Checks expressions of `x` and `y`, of which any may fail for some rows.
    #[track_caller]
    fn check_each(&mut self, table: &str, expressions: impl IntoIterator<Item = impl std::fmt::Display>) {
        expressions.into_iter().for_each(|expression| self.check_fallible(table, &expression.to_string()));
    }

    /// Compares the values of the rows that have one, and the errors of a few of each kind that do not.
    #[track_caller]
    fn check_fallible(&mut self, table: &str, expression: &str) {
        let failing = self.oracle.column(&format!(
            "SELECT string_agg(id::text, ',' ORDER BY id) FROM {table} t, failure($${expression}$$, t) state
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
const CHOICES: [&str; 9] = [
    "coalesce(x, y)",
    "x IS NULL",
    "x = y OR x > y AND id > 9",
    "id % 20 = 3 AND (x < y OR NULL) AND NOT x = y",
    "x IS DISTINCT FROM y",
    "nullif(x, y)",
    "greatest(x, y)",
    "least(x, NULL, y)",
    "CASE WHEN id % 17 = 0 THEN x WHEN x < y THEN coalesce(NULL, y, x) WHEN id > 40 THEN x END",
];

#[test]
fn equal_values_compare_group_join_and_sort_alike() {
    let mut bench = Bench::new("kernel_keys");
    for ty in types() {
        let table = bench.pairs(ty, ty);
        bench.check_all(&table, COMPARISONS.iter().chain(&CHOICES));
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
            "int2" | "int4" | "int8" | "numeric" => {
                &["sum(x)", "avg(x)", "sum(x) FILTER (WHERE x < y)", "variance(x)", "stddev(x)", "stddev_pop(x)"]
            }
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
        // The rows of a group are on one node, and so are not deduplicated by the plan.
        bench.check(&format!(
            "SELECT min(id), count(DISTINCT y), count(DISTINCT id % 3) FILTER (WHERE x < y), sum(DISTINCT id % 5), avg(id)
             FROM {table} GROUP BY x ORDER BY 1"
        ));
        bench.check(&format!("SELECT count(x), {} FROM {table} WHERE id < 0", calls.join(", ")));
    }
}

/// A test against a constant has a kernel of its own.
#[test]
fn comparisons_with_constants() {
    let mut bench = Bench::new("kernel_constants");
    let pairs = types().filter(|ty| !["bytea", "float4", "float8"].contains(ty)).map(|ty| (ty, ty));
    for (ty, other) in pairs.chain([("int2", "int8"), ("int8", "int2"), ("date", "timestamptz"), ("timestamp", "date")])
    {
        let table = bench.pairs(ty, if ty == other { "bool" } else { "mood" });
        // The others are not read natively.
        let is_usual =
            |it: &String| !["BC", "24:00", "5874897", "10000-", "29427"].iter().any(|rare| it.contains(rare));
        let constants = literals(other, &bench.dice).into_iter().filter(is_usual);
        let tests = constants.cartesian_product(["=", "<>", "<", "<=", ">", ">="]).enumerate();
        bench.check_all(
            &table,
            tests.map(|(at, (constant, operator))| match at % 5 {
                0 => format!("{constant}::{other} {operator} x"),
                _ => format!("x {operator} {constant}::{other}"),
            }),
        );
    }
}

#[test]
fn lists_of_constants() {
    let mut bench = Bench::new("kernel_lists");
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
        // A long list is looked up in another way.
        let long = [list; 5].join(", ");
        bench.check_all(&table, tests.into_iter().chain([format!("x IN ({long}), x NOT IN ({long}, NULL)")]));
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
