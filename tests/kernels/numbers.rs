//! Arithmetic, rounding and casts.

use super::values::{FLOATS, INTEGERS};
use super::{Bench, COMPARISONS};

const MIXED: [(&str, &str); 4] = [("int2", "int8"), ("int4", "int2"), ("int8", "int4"), ("float4", "float8")];

fn numbers() -> impl Iterator<Item = &'static str> {
    INTEGERS.into_iter().chain(FLOATS).chain(["numeric"])
}

#[test]
fn arithmetic() {
    let mut bench = Bench::new("kernel_arithmetic");
    for (x, y) in numbers().map(|ty| (ty, ty)).chain(MIXED) {
        let table = bench.pairs(x, y);
        bench.check_each(&table, ["x + y", "x - y", "x * y", "x / y"]);
        bench.check_all(&table, COMPARISONS);
        if !FLOATS.contains(&x) {
            bench.check_each(&table, ["x % y", "mod(y, x)"]);
        }
        if INTEGERS.contains(&x) {
            bench.check_all(&table, ["x & y", "x | y", "x # y"]);
        }
    }
}

#[test]
fn rounding_and_casts() {
    let mut bench = Bench::new("kernel_casts");
    for ty in numbers() {
        let table = bench.pairs(ty, "bool");
        let targets = numbers().chain(["numeric(4, 2)", "numeric(30)", "numeric(2, 4)", "numeric(3, -2)"]);
        bench.check_each(&table, targets.map(|target| format!("x::{target}")));
        bench.check_each(&table, ["- x", "abs(x)", "sqrt(x)"]);
        bench.check_all(&table, ["+ x", "round(x)", "trunc(x)", "floor(x)", "ceil(x)", "sign(x)", "y::int4"]);
        match ty {
            "float4" | "float8" => {}
            "numeric" => bench.check_all(&table, ["x::text", "scale(x)", "round(x, id % 9 - 4)", "trunc(x, 20000)"]),
            "int4" => bench.check_all(&table, ["x::text", "x::bool"]),
            _ => bench.check_all(&table, ["x::text"]),
        }
        let places = [-40, -2, 1, 2, 20, 400];
        bench.check_all(
            &table,
            places.map(|places| format!("round(x::numeric, {places}), trunc(x::numeric, {places})")),
        );
    }
}

/// Columns of one scale take the short cuts, in batches of many rows, and overflow them now and then.
#[test]
fn sums_and_products_of_decimals() {
    let mut bench = Bench::new("kernel_decimals");
    let seed = bench.dice.below(1_000_000);
    let table = bench.filled(
        "decimals",
        "(id integer, x numeric(18, 2), y numeric(4, 3))",
        &format!(
            "SELECT id, nullif(hashint8extended(id, {seed}) % (10 ^ (id % 19))::int8, 7) * 0.01,
                    nullif(hashint4extended(id, {seed}) % 1000, 0) * 0.001 FROM generate_series(1, 30000) id"
        ),
    );
    bench.check(&format!(
        "SELECT id % 19, sum(x), sum(x * (1 - y) * (1 + y)), avg(x * x), min(x - y), max(x / (y + 2)), sum(round(x * y, 1)),
                sum(CASE WHEN y BETWEEN 0.05 AND 0.0705 THEN x * y ELSE 0 END), count(*) FILTER (WHERE x < y OR x > 24)
         FROM {table} GROUP BY 1 ORDER BY 1"
    ));
}
