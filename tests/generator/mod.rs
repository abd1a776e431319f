//! Random schemas, layouts, settings and queries, held against one PostgreSQL.
//!
//! `GENERATOR_COUNT` sets how many queries are compared, and `GENERATOR_SEED` the first schema's seed. Each
//! further schema takes the next seed, so a failure's seed repeats it.

pub mod dice;
mod expr;
mod query;
mod schema;
mod sql;

use itertools::Itertools;
use shoal::error::state;

use self::dice::Dice;
use self::query::{Statement, statement};
use self::schema::Schema;
use crate::cache::cache_everything;
use crate::engines::{EVERYWHERE, Mixed, Place};
use crate::harness::{Client, compare, own_schema};

const QUERIES_PER_SCHEMA: usize = 100;
/// So many queries in a row are also run as one `MULTIQUERY`.
const BATCH: usize = 4;
const MOST_ROWS: usize = 5000;
const MOST_FAILURES: usize = 10;

#[derive(Clone, Debug, PartialEq)]
enum Outcome {
    /// PostgreSQL refuses it, or its answer is too large.
    Unfit,
    Planned,
    /// It agrees, but on the floor, for this reason.
    Floor(String),
    /// With the SQLSTATE if the cluster failed.
    Differs(Option<String>, String),
}

struct Servers {
    oracle: Client,
    cluster: Client,
}

impl Servers {
    fn in_postgres(dice: &Dice, name: &str) -> (Schema, Self) {
        let (schema, (mut oracle, mut cluster)) = (Schema::new(dice), own_schema(name));
        for (statement, cluster_only) in &schema.statements {
            cluster.run(statement);
            if !cluster_only {
                oracle.run(statement);
            }
        }
        (schema, Self::new(oracle, cluster))
    }

    fn across_engines(dice: &Dice, name: &str) -> (Schema, Self) {
        let (schema, mut mixed) = (Schema::common_to_engines(dice), Mixed::new(name));
        schema.statements.iter().for_each(|(statement, _)| _ = mixed.oracle.run(statement));
        mixed.client.run(&schema.statements[0].0);
        for table in &schema.tables {
            let places =
                dice.pick(&[&[Place::MariaDb][..], &[Place::MariaDb, Place::Sqlite], &EVERYWHERE, &EVERYWHERE]);
            mixed.deal(&table.name, places, dice.pick(&["", ", 'id'"]));
        }
        (schema, Self::new(mixed.oracle, mixed.client))
    }

    fn new(mut oracle: Client, mut cluster: Client) -> Self {
        oracle.run("SET statement_timeout = '1s'; SET jit = off");
        cluster.run("SET statement_timeout = '60s'; SET jit = off; SET shoal.gather_fallback = off");
        Self { oracle, cluster }
    }

    fn compare(&mut self, statement: &Statement) -> Outcome {
        let sql = statement.sql.to_string();
        let Some(wanted) = self.oracle.query(&sql).ok().filter(|answer| answer.rows.len() <= MOST_ROWS) else {
            return Outcome::Unfit;
        };
        let (mut got, mut agreement) = (self.cluster.query(&sql), Outcome::Planned);
        if let Some(refusal) = got.as_ref().err().filter(|error| error.code == state::FEATURE_NOT_SUPPORTED) {
            agreement = Outcome::Floor(refusal.message.clone());
            self.cluster.run("SET shoal.gather_fallback = on");
            got = self.cluster.query(&sql);
            self.cluster.run("SET shoal.gather_fallback = off");
        }
        let code = got.as_ref().err().map(|error| error.code.clone());
        match compare::outcome_difference(Ok(wanted), got, statement.ordered) {
            Some(difference) => Outcome::Differs(code, difference),
            None => agreement,
        }
    }

    /// How a batch of statements, which agree with PostgreSQL by themselves, differs from that.
    fn batch_difference(&mut self, batch: &[Statement]) -> Option<String> {
        let members = batch.iter().enumerate().map(|(at, it)| format!("q{at}: {}", it.sql)).join(";\n");
        let (sql, mut answers) = (format!("SET shoal.share = always; MULTIQUERY {members}\nEND"), Vec::new());
        if let Err(error) = self.cluster.0.query_each(&sql, |answer| answers.push(answer)) {
            return Some(format!("{error}\n{sql};"));
        }
        assert_eq!(answers.len(), batch.len() + 1);
        let differences = batch.iter().zip(answers.into_iter().skip(1)).enumerate().filter_map(|(at, (it, got))| {
            let wanted = self.oracle.query(&it.sql.to_string()).ok()?;
            Some(format!("q{at}: {}\n{sql};", compare::answer_difference(wanted, got, it.ordered)?))
        });
        differences.last()
    }

    /// A statement that fails the same way, and no longer does if any one part is made simpler.
    fn shrink(&mut self, mut statement: Statement, code: &Option<String>) -> Statement {
        // Changes that did not help are tried again only once the others are through.
        let (mut tried, mut shrunk) = (0, false);
        let mut candidates = statement.sql.simplifications();
        while tried < candidates.len() || std::mem::take(&mut shrunk) {
            tried = if tried < candidates.len() { tried } else { 0 };
            let Some(sql) = candidates.get(tried).cloned() else { break };
            let simpler = Statement { sql, ordered: statement.ordered };
            if matches!(self.compare(&simpler), Outcome::Differs(own, _) if own == *code) {
                (candidates, statement, shrunk) = (simpler.sql.simplifications(), simpler, true);
            } else {
                tried += 1;
            }
        }
        statement
    }
}

fn settings(dice: &Dice) -> String {
    let switch = |name: &str, percent| format!("SET shoal.{name} = {}; ", dice.chance(percent));
    let strategy = dice.pick(&[
        "auto",
        "auto",
        "auto",
        "broadcast",
        "hash",
        "bloom",
        "to_destination",
        "to_largest",
        "min_bandwidth",
        "tabu",
    ]);
    let switches = [switch("native", 85), switch("pushdown", 75), switch("bloom", 80)].concat();
    let eager = dice.pick(&["auto", "always"]);
    format!("{switches}SET shoal.join_strategy = {strategy}; SET shoal.eager_aggregation = {eager}")
}

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("not a number"))
}

#[test]
fn generated_queries_agree_with_postgres() {
    compare_generated(
        "generated",
        variable("GENERATOR_COUNT", 200) as usize,
        variable("GENERATOR_SEED", 1),
        Servers::in_postgres,
    );
}

#[test]
fn generated_queries_agree_with_everything_cached() {
    let (count, first_seed) = (variable("GENERATOR_COUNT", 100) as usize, variable("GENERATOR_SEED", 101));
    compare_generated("generated_cached", count, first_seed, |dice, name| {
        let (schema, mut servers) = Servers::in_postgres(dice, name);
        cache_everything(&mut servers.cluster);
        (schema, servers)
    });
}

#[test]
fn generated_queries_agree_across_engines() {
    let (count, first_seed) = (variable("GENERATOR_COUNT", 100) as usize, variable("GENERATOR_SEED", 201));
    compare_generated("generated_mixed", count, first_seed, Servers::across_engines);
}

fn compare_generated(name: &str, count: usize, first_seed: u64, prepare: fn(&Dice, &str) -> (Schema, Servers)) {
    let (mut compared, mut unfit, mut failures, mut floor) = (0, 0, 0, Vec::new());
    for seed in first_seed.. {
        let dice = Dice::new(seed);
        let (schema, mut servers) = prepare(&dice, &format!("{name}_{seed}"));
        let (goal, failures_before) = (count.min(compared + QUERIES_PER_SCHEMA), failures);
        let (mut chosen, mut batch) = (String::new(), Vec::new());
        while compared < goal && failures < MOST_FAILURES {
            if chosen.is_empty() || dice.chance(15) {
                chosen = settings(&dice);
                servers.cluster.run(&chosen);
                batch.clear();
            }
            let statement = statement(&dice, &schema.tables);
            match servers.compare(&statement) {
                Outcome::Unfit => {
                    unfit += 1;
                    continue;
                }
                Outcome::Planned => batch.push(statement),
                Outcome::Floor(reason) => floor.push((reason, statement.sql.to_string())),
                Outcome::Differs(code, _) => {
                    let small = servers.shrink(statement, &code);
                    println!("-- seed {seed}: {:?}\n{chosen};\n{};", servers.compare(&small), small.sql);
                    failures += 1;
                }
            }
            if batch.len() == BATCH
                && let Some(difference) = servers.batch_difference(&std::mem::take(&mut batch))
            {
                println!("-- seed {seed}, in a batch:\n{chosen};\n-- {difference}");
                failures += 1;
            }
            compared += 1;
        }
        if failures > failures_before {
            println!("-- the schema of seed {seed}:\n{};", schema.statements.iter().map(|(sql, _)| sql).join(";\n"));
        }
        for client in [&mut servers.oracle, &mut servers.cluster] {
            client.run(&format!("DROP SCHEMA {name}_{seed} CASCADE"));
        }
        println!("{compared} compared, {failures} differ, {} on the floor; {unfit} unfit", floor.len());
        if compared >= count || failures >= MOST_FAILURES {
            break;
        }
    }
    for (reason, queries) in floor.iter().cloned().into_group_map().into_iter().sorted() {
        let shortest = queries.iter().min_by_key(|sql| sql.len()).unwrap();
        println!("{} on the floor: {reason}\n{shortest};", queries.len());
    }
    assert_eq!(failures, 0, "the shrunk queries are printed above");
    assert!(floor.len() * 20 <= compared, "more than one query in twenty reached the floor");
    assert!(unfit * 4 <= compared, "PostgreSQL refuses too many of the queries");
}
