//! Each part of the fast path, seen at work in `EXPLAIN ANALYZE` and held against one PostgreSQL.

use crate::harness::{Client, Cluster, Oracle, assert_same, eventually, own_schema};

const TABLES: &str = "
    CREATE TABLE shops (id integer PRIMARY KEY, city text);
    CREATE TABLE buyers (id integer PRIMARY KEY, shop integer, name text, credit numeric(8,2));
    CREATE TABLE sales (id integer PRIMARY KEY, buyer integer, amount numeric, note text);
    CREATE TABLE parcels (sale integer, weight integer);
    INSERT INTO shops SELECT n, 'city ' || n % 3 FROM generate_series(1, 10) n;
    INSERT INTO buyers SELECT n, 1 + n % 10, 'buyer ' || n, n % 1000 FROM generate_series(1, 20000) n;
    INSERT INTO sales SELECT n, 1 + n::bigint * 7919 % 20000, round(n / 7.0, n % 4), md5(n::text) FROM generate_series(1, 60000) n;
    INSERT INTO parcels SELECT 1 + n / 2, n % 50 FROM generate_series(1, 30000) n";

fn load((mut oracle, mut cluster): (Client, Client)) -> (Client, Client) {
    oracle.run(TABLES);
    cluster.run(TABLES);
    cluster.run(
        "SELECT create_reference_table('shops'), create_distributed_table('buyers', 'id'),
                create_distributed_table('sales', 'id'), create_distributed_table('parcels', 'sale')",
    );
    cluster.run("SET shoal.gather_fallback = off");
    (oracle, cluster)
}

/// Checks the answer, and gives the plan as it ran.
#[track_caller]
fn analyzed((oracle, cluster): &mut (Client, Client), sql: &str) -> String {
    assert_same(oracle, cluster, sql, sql.contains("ORDER BY"));
    cluster.explain_analyze(sql)
}

/// The sum of a figure over the lines that start with the label.
fn total(plan: &str, label: &str, figure: &str) -> u64 {
    let lines = plan.lines().filter(|line| line.trim_start().starts_with(label));
    let values = lines.flat_map(str::split_whitespace).filter_map(|word| word.strip_prefix(figure)?.strip_prefix('='));
    values.map(|value| value.parse::<u64>().unwrap()).sum()
}

#[track_caller]
fn assert_shows(plan: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(plan.contains(part), "no {part:?} in\n{plan}"));
}

#[test]
fn filters_joins_partial_aggregates_and_top_n_fuse_into_one_statement_per_shard() {
    let mut both = load(own_schema("fusing"));
    let colocated = "SELECT weight, avg(amount) FROM sales JOIN parcels ON sale = id WHERE weight < 5 GROUP BY 1";
    let with_reference = "SELECT city, count(*) FROM buyers b JOIN shops s ON s.id = b.shop GROUP BY 1";
    let top = "SELECT id, amount FROM sales WHERE buyer > 100 ORDER BY amount DESC, id LIMIT 4";
    for (sql, clauses, most_rows) in [
        (colocated, [" JOIN ", "GROUP BY"], 30),
        (with_reference, [" JOIN ", "GROUP BY"], 18),
        (top, ["WHERE", "LIMIT 4"], 24),
    ] {
        let plan = analyzed(&mut both, sql);
        let pushed: Vec<_> = plan.lines().filter(|line| line.contains("Pushdown to 6 shards")).collect();
        assert_eq!((pushed.len(), total(&plan, "From PostgreSQL", "statements")), (1, 6), "{plan}");
        assert_shows(pushed[0], &clauses);
        assert!((1..=most_rows).contains(&total(&plan, "From PostgreSQL", "rows")), "{plan}");
    }
    both.1.run("SET shoal.pushdown = off");
    assert_eq!(total(&analyzed(&mut both, top), "From PostgreSQL", "rows"), 60000);
}

#[test]
fn rows_move_by_hash_broadcast_gather_and_ordered_merge() {
    let mut both = load(own_schema("exchanges"));
    let join = "SELECT count(*), sum(amount * credit) FROM sales s JOIN buyers b ON b.id = s.buyer";
    for (setting, sql, exchange) in [
        ("hash", join, "hash exchange"),
        ("broadcast", join, "broadcast exchange"),
        ("auto", "SELECT * FROM sales", "gather exchange"),
        ("auto", "SELECT * FROM sales ORDER BY note", "ordered merge exchange"),
    ] {
        both.1.run(&format!("SET shoal.join_strategy = {setting}"));
        let plan = analyzed(&mut both, sql);
        assert_shows(&plan, &[exchange]);
        assert!(total(&plan, "Actual", "bytes") > 50_000, "{plan}");
    }
}

#[test]
fn each_receivers_bloom_filter_keeps_back_the_rows_it_cannot_use() {
    let mut both = load(own_schema("bloom"));
    let sql = "SELECT max(note), max(name) FROM sales s JOIN buyers b ON b.id = s.buyer WHERE credit < 10";
    for strategy in ["hash", "bloom"] {
        let [with, without] = ["on", "off"].map(|bloom| {
            // Without pushdown, the Bloom filters alone do the work.
            both.1.run(&format!(
                "SET shoal.pushdown = off; SET shoal.join_strategy = {strategy}; SET shoal.bloom = {bloom}"
            ));
            analyzed(&mut both, sql)
        });
        assert_shows(&with, &["through each receiver's Bloom filter"]);
        assert!(total(&with, "Bloom filters", "removed") > 55_000, "{with}");
        assert!(total(&with, "Actual", "bytes") * 5 < total(&without, "Actual", "bytes"), "{with}\n{without}");
    }
}

#[test]
fn join_filters_keep_rows_inside_postgres_as_an_array_or_a_bit_vector() {
    let mut both = load(own_schema("key_filters"));
    for (credit, form, most_rows) in [(10, "key array of 200 keys", 1000), (300, "bit vector of 6000 keys", 26_000)] {
        both.1.run("SET shoal.join_strategy = broadcast");
        let sql =
            format!("SELECT max(note), max(name) FROM sales s JOIN buyers b ON b.id = s.buyer WHERE credit < {credit}");
        let plan = analyzed(&mut both, &sql);
        assert_shows(&plan, &["buyer IN <join filter", form]);
        assert!(total(&plan, "From PostgreSQL", "rows") <= most_rows, "{plan}");
    }
}

#[test]
fn operators_above_exchanges_run_natively_with_exact_numerics() {
    let mut both = load(own_schema("native"));
    let sql =
        "SELECT shop, sum(amount * credit * 1e30) / 3, avg(amount - credit), min(amount / 7), count(DISTINCT buyer)
               FROM sales s JOIN buyers b ON b.id = s.buyer GROUP BY shop ORDER BY 2 DESC";
    let plan = analyzed(&mut both, sql);
    assert_shows(&plan, &["Hash join", "Final aggregate", "Sort by"]);
    assert!(!plan.contains("In PostgreSQL"), "{plan}");
    both.1.run("SET shoal.native = off");
    assert_shows(&analyzed(&mut both, sql), &["In PostgreSQL (shoal.native is off)"]);
}

#[test]
fn the_statistics_and_not_the_text_decide_the_join_order() {
    let mut both = load(own_schema("join_order"));
    let tables = ["parcels p", "sales s", "buyers b"];
    for (filter, first) in [("b.name = 'buyer 7'", "buyers"), ("s.note = md5('7')", "sales")] {
        for from in [tables.join(", "), format!("{}, {}, {}", tables[2], tables[0], tables[1])] {
            let sql = format!("SELECT count(*) FROM {from} WHERE p.sale = s.id AND s.buyer = b.id AND {filter}");
            let plan = analyzed(&mut both, &sql);
            let unfiltered = |line: &&str| line.contains("Pushdown") && !line.contains("<join filter");
            assert_shows(plan.lines().find(unfiltered).unwrap(), &[first]);
            assert!(total(&plan, "From PostgreSQL", "rows") < 2000, "{plan}");
        }
    }
}

#[test]
fn few_groups_merge_up_a_tree_of_logarithmic_depth_and_many_are_repartitioned() {
    let cluster = Cluster::start(8);
    let mut both = load((Oracle::shared().connect().in_new_schema("tree"), cluster.connect()));
    for (fan_in, senders) in [(2, &[2, 4, 8][..]), (3, &[3, 8]), (8, &[8])] {
        both.1.run(&format!("SET shoal.aggregate_fan_in = {fan_in}"));
        let plan = analyzed(&mut both, "SELECT shop, avg(credit), count(*) FROM buyers GROUP BY shop");
        let levels: Vec<_> = plan.lines().filter(|line| line.contains("aggregation tree")).collect();
        assert_eq!(levels.len(), senders.len(), "{plan}");
        for ((line, senders), level) in levels.iter().zip(senders).zip((1..=levels.len()).rev()) {
            assert_shows(line, &[&format!("on {senders} workers"), &format!("level {level}, fan-in {fan_in}")]);
        }
        // Each task sends each of the ten groups once.
        assert_eq!(total(&plan, "Actual", "rows"), 10 * (1 + senders.iter().sum::<u64>()), "{plan}");
    }
    let plan = analyzed(&mut both, "SELECT buyer, sum(amount) FROM sales GROUP BY buyer");
    assert!(plan.contains("hash exchange") && !plan.contains("aggregation tree"), "{plan}");
}

#[test]
fn shards_are_read_side_by_side_on_pooled_connections_and_wait_for_a_slow_reader() {
    let cluster = Cluster::start(1);
    let (mut client, mut database) = (cluster.connect(), Client::connect(&cluster.database_url("worker-1")));
    client.run(
        "CREATE TABLE wide AS SELECT n FROM generate_series(1, 200000) n; SELECT create_distributed_table('wide', 'n')",
    );
    client.run("SET shoal.cache = off");
    let backends = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'shoal'";
    (0..30).for_each(|_| assert_eq!(client.value("SELECT count(*) FROM wide"), "200000"));
    assert!(database.value(backends).parse::<u32>().unwrap() < 10);

    client.run("BEGIN; DECLARE slow NO SCROLL CURSOR FOR SELECT repeat(md5(n::text), 30) FROM wide; FETCH 1 slow");
    let blocked = format!("{backends} AND query LIKE 'COPY%' AND wait_event = 'ClientWrite'");
    eventually("both shards wait for the reader", || database.value(&blocked) == "2");
    assert_eq!(client.run("MOVE ALL slow").tag, "MOVE 199999");
}
