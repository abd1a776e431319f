//! Functions of text.

use super::Bench;

const TEXTS: [&str; 3] = ["text", "varchar", "bpchar"];

#[test]
fn patterns() {
    let mut bench = Bench::new("kernel_patterns");
    let chosen = "|%|a|a%|%a|a%a|%a%b%|%é%|\\%%|\\_|\\\\|a %|_|__%|%_a|twelve b%s_%|%É_,%|A%".split('|');
    let random =
        (0..40).map(|_| bench.dice.several(6, || bench.dice.pick(&["a", "b", " ", "é", "%", "%", "_"])).concat());
    let patterns: Vec<_> = chosen.map(String::from).chain(random).collect();
    for ty in TEXTS {
        let table = bench.pairs(ty, "bool");
        for test in ["LIKE", "NOT LIKE", "ILIKE", "NOT ILIKE"] {
            bench.check_all(&table, patterns.iter().map(|pattern| format!("x {test} '{pattern}'")));
        }
    }
}

#[test]
fn functions() {
    let mut bench = Bench::new("kernel_strings");
    for ty in TEXTS {
        let table = bench.pairs(ty, ty);
        let expressions = [
            "substr(x, 1, 0), substr(x, 2, 1), substring(x FROM 2 FOR 13), substring(x FROM 3)",
            "x::text, x::bpchar, x::varchar(2), (id + 1)::varchar(1)",
            "length(x), char_length(x), octet_length(x), lower(x), upper(x)",
            "x || y, x || id, id * 0.5 || x, x || '!'",
            "trim(x), ltrim(x), rtrim(x), trim(BOTH 'a ' FROM x), ltrim(x, '')",
            "strpos(x, y), position('é' IN x), starts_with(x, y)",
            "replace(x, 'a', 'éé'), replace(x, '', 'a'), replace(x, 'aa', '')",
            "split_part(x, ' ', 1), split_part(x, 'a', 3), split_part(x, '', 1), split_part(x, '', 2)",
        ];
        bench.check_all(&table, expressions);
    }
    let table = bench.pairs("text", "int4");
    bench.check_all(&table, ["left(x, y), right(x, y), left(x, y % 5), right(x, y % 5), substr(x, y)"]);
    bench.check_each(&table, ["substr(x, y, 3)", "substr(x, id % 7 - 3, y)", "substr(x, y, y)"]);
}

#[test]
fn case_under_other_collations_is_left_to_postgres() {
    let mut bench = Bench::new("kernel_case");
    let table = bench.filled("words", "(id integer, x text)", "VALUES (1, 'Éa')");
    for expression in ["lower(x)", "x ILIKE 'é%'"] {
        let plan = bench.cluster.explain(&format!("SELECT {expression} FROM {table}"));
        assert!(plan.contains("In PostgreSQL"), "{plan}");
    }
    bench.check(&format!("SELECT lower(x COLLATE \"C\") FROM {table}"));
}
