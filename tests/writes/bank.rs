//! Transfers between accounts while nodes are killed and shards move.
//!
//! `BANK_SEED` and `BANK_ROUNDS` choose other faults, and more of them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;
use rand::prelude::*;

use super::{assert_copies_alike, await_repair};
use crate::harness::{Client, Cluster, eventually};

const ACCOUNTS: u32 = 200;
/// Each sum is 0 in every state that the transfers leave, and so in every consistent cut.
const AUDITS: [&str; 3] = [
    "SELECT sum(balance) FROM accounts",
    "SELECT count(*) FROM accounts a LEFT JOIN (SELECT account, sum(amount) FROM ledger GROUP BY 1) l ON l.account = a.id
     WHERE balance <> coalesce(sum, 0)",
    "SELECT (SELECT count(*) FROM receipts) - (SELECT count(*) FROM ledger WHERE amount > 0 AND transfer % 4 = 0)",
];

#[derive(Default)]
struct Bank {
    is_closed: AtomicBool,
    numbers: AtomicUsize,
    audits: AtomicUsize,
    acknowledged: Mutex<Vec<usize>>,
    faults: Mutex<Vec<String>>,
}

impl Bank {
    /// Repeats some work, on a new connection after each error.
    fn keep(&self, url: &str, mut work: impl FnMut(&mut Client) -> shoal::Result<()>) {
        while !self.is_closed.load(Ordering::Relaxed) {
            let outcome = Client::try_connect(url).and_then(|mut client| {
                while !self.is_closed.load(Ordering::Relaxed) {
                    work(&mut client)?;
                }
                Ok(())
            });
            let is_expected = |code: &str| ["08", "40", "57P", "58"].iter().any(|class| code.starts_with(class));
            self.faults
                .lock()
                .extend(outcome.err().filter(|it| !is_expected(&it.code)).map(|it| format!("{}: {it}", it.code)));
            sleep(Duration::from_millis(50));
        }
    }

    fn transfer(&self, client: &mut Client, random: &mut StdRng) -> shoal::Result<()> {
        let (number, amount) = (self.numbers.fetch_add(1, Ordering::Relaxed), random.random_range(1..100));
        let [from, to] = [(); 2].map(|()| random.random_range(1..=ACCOUNTS));
        client.query(&format!("BEGIN; UPDATE accounts SET balance = balance - {amount} WHERE id = {from}"))?;
        client.query(&match number % 3 {
            0 => format!("UPDATE accounts SET balance = balance + v.n FROM (VALUES ({amount})) v(n) WHERE id = {to}"),
            _ => format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {to}"),
        })?;
        client
            .query(&format!("INSERT INTO ledger VALUES ({number}, {from}, -{amount}), ({number}, {to}, {amount})"))?;
        if number % 4 == 0 {
            client.query(&format!("INSERT INTO receipts VALUES ({number})"))?;
        } else if number % 5 == 0 {
            self.audit(client, AUDITS[1])?;
        }
        client.query("COMMIT").map(|_| self.acknowledged.lock().push(number))
    }

    fn audit(&self, client: &mut Client, sql: &str) -> shoal::Result<()> {
        let found = client.query(sql)?.first_column();
        self.faults.lock().extend((found != ["0"]).then(|| format!("{found:?} from {sql}")));
        self.audits.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn await_progress(&self) {
        let progress = || [self.acknowledged.lock().len(), self.audits.load(Ordering::Relaxed)];
        let before = progress();
        eventually("transfers and audits go on", || {
            progress().iter().zip(before).all(|(now, before)| *now > before + 5)
        });
    }
}

struct Closing<'a>(&'a Bank);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.is_closed.store(true, Ordering::Relaxed);
    }
}

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn cause_faults(cluster: &Cluster, bank: &Bank, random: &mut StdRng) {
    cluster.command(["add-worker"]);
    for round in 0..variable("BANK_ROUNDS", 3) {
        let worker = format!("worker-{}", random.random_range(1..=4));
        let (url, drained) = (cluster.url(), format!("worker-{}", random.random_range(1..=4)));
        cluster.connect().run(&format!("SELECT shoal.set_capacity(name, (name <> '{drained}')::int) FROM shoal.nodes"));
        scope(|threads| {
            threads.spawn(|| Client::try_connect(&url).and_then(|mut it| it.query("SELECT shoal.rebalance()")).is_ok());
            sleep(Duration::from_millis(random.random_range(0..1500)));
            let victim = if round % 3 == 1 { "coordinator" } else { &worker };
            cluster.command(["kill", victim].into_iter().chain(random.random_bool(0.5).then_some("--with-postgres")));
            if round % 3 == 0 {
                bank.await_progress();
            }
            cluster.command(["start", victim]);
        });
        await_repair(cluster, 4);
        bank.await_progress();
    }
}

#[test]
fn transfers_under_kills_and_moves_keep_every_total_and_every_commit() {
    let (cluster, bank, seed) = (Cluster::start(3), Bank::default(), variable("BANK_SEED", 1));
    cluster.connect().run(&format!(
        "CREATE TABLE accounts (id int PRIMARY KEY, balance int); INSERT INTO accounts SELECT generate_series(1, {ACCOUNTS}), 0;
         CREATE TABLE ledger (transfer int, account int, amount int); CREATE TABLE receipts (transfer int);
         SET shoal.replicas = 2; SELECT create_distributed_table('accounts', 'id'), create_distributed_table('ledger', 'transfer')"
    ));
    let (url, bank) = (&cluster.url(), &bank);
    scope(|threads| {
        let _closing = Closing(bank);
        for teller in 0..3 {
            let mut random = StdRng::seed_from_u64(seed * 10 + teller);
            threads.spawn(move || bank.keep(url, |client| bank.transfer(client, &mut random)));
        }
        threads.spawn(|| bank.keep(url, |client| AUDITS.iter().try_for_each(|sql| bank.audit(client, sql))));
        cause_faults(&cluster, bank, &mut StdRng::seed_from_u64(seed));
    });

    await_repair(&cluster, 4);
    let mut client = cluster.connect();
    client.run("SELECT shoal.rebalance()");
    AUDITS.iter().for_each(|sql| bank.audit(&mut client, sql).unwrap());
    assert_eq!(*bank.faults.lock(), [""; 0]);
    let acknowledged = bank.acknowledged.lock();
    let kept = format!("SELECT count(*) FROM ledger WHERE transfer = ANY ('{{{}}}')", acknowledged.iter().join(","));
    assert_eq!(client.value(&kept), (2 * acknowledged.len()).to_string());
    assert_copies_alike(&cluster, "public");
    let left = "SELECT (SELECT count(*) FROM pg_prepared_xacts) + (SELECT count(*) FROM shoal.change_log)
        || ' ' || (SELECT count(*) FROM pg_namespace WHERE nspname ~ '^shoal_')";
    for worker in (1..=4).map(|number| format!("worker-{number}")) {
        let mut database = Client::connect(&cluster.database_url(&worker));
        let wanted = client.value(&format!("SELECT '0 ' || count(*) FROM shoal.shards WHERE node = '{worker}'"));
        eventually("only the shards are left", || database.value(left) == wanted);
    }
    let moves = client.value("SELECT count(*) || ' moves, longest pause ' || max(pause_ms)::int || ' ms' FROM shoal.moves WHERE state = 'done'");
    println!("{} transfers, {} audits, {moves}", acknowledged.len(), bank.audits.load(Ordering::Relaxed));
}
