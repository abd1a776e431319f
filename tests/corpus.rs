//! The query files in `corpus/`, under every layout and every setting that must not change an answer.

use std::sync::LazyLock;

use crate::cache::cache_everything;
use crate::harness::{Client, Cluster, Oracle, compare};

const TABLES: &str = "
    SELECT c.oid::regclass::text, a.attname, c.relhasindex
    FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = 1
    WHERE c.relkind = 'r' AND c.relnamespace = current_schema()::regnamespace ORDER BY c.relname";

/// The name of each layout, and the ways of distributing that its tables take in turn.
const LAYOUTS: [(&str, &[&str]); 4] = [
    ("hash", &["hash"]),
    ("round_robin", &["round_robin"]),
    ("mixed", &["hash", "reference", "round_robin", "hash", "local"]),
    ("bounded", &["range", "list", "range", "hash", "range"]),
];

const OTHER_STYLES: &str = "TimeZone = 'Asia/Kathmandu'; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = iso_8601;
    SET extra_float_digits = 0; SET bytea_output = escape";

const CACHED: &str = "shoal.cache = on";

struct Suite {
    name: &'static str,
    /// A statement a line.
    schema: &'static str,
    data: &'static str,
    queries: &'static str,
}

/// A shop with skewed keys, and the queries that people ask of one.
static SHOP: LazyLock<Suite> = LazyLock::new(|| {
    let (schema, data) = (include_str!("corpus/schema.sql"), include_str!("corpus/data.sql"));
    Suite { name: "shop", schema, data, queries: include_str!("corpus/queries.sql") }.loaded()
});

/// A few rows of unusual types, and the corners of the language.
static CORNERS: LazyLock<Suite> = LazyLock::new(|| {
    let (schema, data) = (include_str!("corpus/corners_schema.sql"), include_str!("corpus/corners_data.sql"));
    Suite { name: "corners", schema, data, queries: include_str!("corpus/corners.sql") }.loaded()
});

/// A query under `-- name: X`, with the marks `-- ordered`, `-- error`, `-- floor` and `-- spelled` where they apply.
struct Case {
    name: &'static str,
    sql: &'static str,
}

impl Case {
    fn is(&self, mark: &str) -> bool {
        self.sql.lines().any(|line| line.strip_prefix("-- ") == Some(mark))
    }
}

impl Suite {
    fn loaded(self) -> Self {
        let mut oracle = Oracle::shared().connect().in_new_schema(self.name);
        oracle.run("SET TimeZone = UTC");
        oracle.run(self.schema);
        oracle.run(self.data);
        oracle.run("ANALYZE");
        for (layout, methods) in LAYOUTS {
            let mut cluster = Cluster::shared().connect().in_new_schema(&format!("{}_{layout}", self.name));
            self.schema.lines().for_each(|statement| _ = cluster.run(statement));
            for (row, method) in oracle.rows(TABLES).iter().zip(methods.iter().cycle()) {
                let [Some(table), Some(column), Some(has_key)] = &row[..] else { panic!("a table without a name") };
                let call = match (*method, has_key == "t") {
                    ("local", _) => None,
                    ("reference", _) => Some(format!("create_reference_table('{table}')")),
                    ("round_robin", false) => {
                        Some(format!("create_distributed_table('{table}', NULL, distribution_type => 'round_robin')"))
                    }
                    ("range" | "list", _) => {
                        Some(format!("create_distributed_table('{table}', '{column}', '{method}')"))
                    }
                    // A primary key cannot be enforced without a distribution column.
                    _ => Some(format!("create_distributed_table('{table}', '{column}')")),
                };
                // Bounds are chosen from the rows that a table holds.
                let call = call.map(|call| format!("SELECT {call}"));
                let (before, after) = if layout == "bounded" { (None, call) } else { (call, None) };
                before.inspect(|call| _ = cluster.run(call));
                let rows = oracle.copy_out(&format!("COPY {table} TO STDOUT"));
                cluster.copy_in(&format!("COPY {table} FROM STDIN"), rows);
                after.inspect(|call| _ = cluster.run(call));
                cluster.run(&format!("ANALYZE {table}"));
            }
        }
        self
    }

    fn cases(&self) -> impl Iterator<Item = Case> {
        let named = self.queries.split("-- name: ").skip(1).map(|text| text.split_once('\n').unwrap());
        named.map(|(name, sql)| Case { name, sql })
    }

    /// Only the cases marked `-- floor` may reach the floor, and under lossy styles those whose values are `-- spelled`.
    fn check(&self, layout: &str, setting: Option<&str>) {
        let enter = |mut client: Client, schema: &str| {
            client.run(&format!("SET search_path = {schema}, public; SET TimeZone = UTC"));
            client
        };
        let mut oracle = enter(Oracle::shared().connect(), self.name);
        let mut cluster = enter(Cluster::shared().connect(), &format!("{}_{layout}", self.name));
        cluster.run("SET statement_timeout = '60s'; SET shoal.cache = off");
        if let Some(setting) = setting {
            // PostgreSQL accepts, and ignores, a setting with a dot in its name.
            oracle.run(&format!("SET {setting}"));
            cluster.run(&format!("SET {setting}"));
        }
        let is_cached = setting.is_some_and(|setting| setting.starts_with(CACHED));
        if is_cached {
            cache_everything(&mut cluster);
        }
        let mut failures = Vec::new();
        for case in self.cases() {
            let wanted = oracle.query(case.sql);
            assert_eq!(wanted.is_err(), case.is("error"), "{}: {:?}", case.name, wanted.err());
            let may_gather =
                case.is("floor") || (case.is("spelled") && setting.is_some_and(|it| it.ends_with(OTHER_STYLES)));
            cluster.run(&format!("SET shoal.gather_fallback = {may_gather}"));
            let difference = compare::outcome_difference(wanted, cluster.query(case.sql), case.is("ordered"));
            failures.extend(difference.map(|difference| format!("{}: {difference}", case.name)));
        }
        assert!(failures.is_empty(), "{} queries differ:\n{}", failures.len(), failures.join("\n"));
        if is_cached {
            let used = "SELECT sum(hits) > 100 FROM shoal.cache WHERE table_name NOT LIKE '%.%'";
            assert_eq!(cluster.value(used), "t");
        }
    }
}

#[test]
fn no_query_of_the_shop_is_let_onto_the_floor() {
    assert_eq!(SHOP.cases().filter(|case| !case.is("floor")).count(), 152);
}

macro_rules! configurations {
    ($($name:ident: $suite:ident, $layout:literal, $setting:expr;)*) => {$(
        #[test]
        fn $name() {
            $suite.check($layout, $setting);
        }
    )*};
}

configurations! {
    shop_hashed: SHOP, "hash", None;
    shop_round_robin: SHOP, "round_robin", None;
    shop_in_ranges_and_lists: SHOP, "bounded", None;
    shop_mixed: SHOP, "mixed", None;
    shop_without_native: SHOP, "mixed", Some("shoal.native = off");
    shop_without_pushdown: SHOP, "hash", Some("shoal.pushdown = off");
    shop_without_bloom: SHOP, "hash", Some("shoal.bloom = off");
    shop_with_broadcast_joins: SHOP, "hash", Some("shoal.join_strategy = broadcast");
    shop_with_hash_joins: SHOP, "mixed", Some("shoal.join_strategy = hash");
    shop_with_bloom_joins: SHOP, "round_robin", Some("shoal.join_strategy = bloom");
    shop_joined_at_the_destination: SHOP, "hash", Some("shoal.join_strategy = to_destination");
    shop_joined_at_the_largest: SHOP, "mixed", Some("shoal.join_strategy = to_largest");
    shop_joined_with_least_bandwidth: SHOP, "hash", Some("shoal.join_strategy = min_bandwidth");
    shop_joined_by_tabu_search: SHOP, "round_robin", Some("shoal.join_strategy = tabu");
    shop_cached: SHOP, "hash", Some(CACHED);
    shop_mixed_and_cached: SHOP, "mixed", Some(CACHED);
    corners_cached: CORNERS, "bounded", Some(CACHED);
    corners_cached_in_other_styles: CORNERS, "hash", Some(&format!("{CACHED}; SET {OTHER_STYLES}"));
    corners_hashed_in_other_styles: CORNERS, "hash", Some(OTHER_STYLES);
    corners_mixed: CORNERS, "mixed", None;
    corners_without_native: CORNERS, "round_robin", Some("shoal.native = off");
    corners_without_pushdown: CORNERS, "bounded", Some("shoal.pushdown = off");
}
