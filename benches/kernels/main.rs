//! The time per row of decoding, hashing, filters, aggregates and joins, on one core: `cargo bench --bench kernels`.

mod rows;

use std::hint::black_box;
use std::time::Duration;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, SamplingMode, Throughput};
use futures::{StreamExt, TryStreamExt, stream};
use shoal::native::{Executor, ipc};
use shoal::plan::*;
use shoal::types::Type;
use shoal::types::binary::{RowDecoder, write_row};
use shoal::types::key::hash_rows;

use crate::rows::{ROWS, Rows, character};

/// The allocator of `node`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Group<'a> = BenchmarkGroup<'a, WallTime>;

const COLUMN_SETS: [(&str, &[&str]); 3] = [
    ("3 integers", &["order", "part", "day"]),
    ("3 numerics", &["quantity", "price", "discount"]),
    ("3 texts", &["flag", "mode", "comment"]),
];

fn number(text: &str) -> Expr {
    Expr::literal(Type::numeric(), text)
}

fn decoding(group: &mut Group, factory: &ColumnFactory) {
    for (name, columns) in COLUMN_SETS {
        let rows = Rows::new(factory, columns);
        let (kinds, mut copy, mut ends) = (kinds_of(&rows.columns), Vec::new(), vec![0]);
        for (batch, row) in rows.batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row))) {
            write_row(batch.columns(), row, &kinds, &mut copy);
            ends.push(copy.len());
        }
        group.bench_function(format!("COPY of {name}"), |bencher| {
            bencher.iter(|| {
                let mut decoder = RowDecoder::new(kinds.clone());
                for message in ends.windows(2) {
                    decoder.push(&copy[message[0]..message[1]]).unwrap();
                    if decoder.is_full() {
                        black_box(decoder.take().unwrap());
                    }
                }
            });
        });
        group.bench_function(format!("IPC of {name}, both ways"), |bencher| {
            bencher.iter(|| rows.batches.iter().for_each(|it| _ = black_box(ipc::decode(ipc::encode(it).unwrap()))));
        });
    }
}

fn hashing(group: &mut Group, factory: &ColumnFactory) {
    for name in ["order", "part", "price", "mode", "comment"] {
        let rows = Rows::new(factory, &[name]);
        let ty = &rows.columns[0].ty;
        group.bench_function(ty.name(), |bencher| {
            let hash = |batch: &arrow::array::RecordBatch| hash_rows([(batch.column(0), ty.kind())], batch.num_rows());
            bencher.iter(|| rows.batches.iter().for_each(|batch| _ = black_box(hash(batch))));
        });
    }
}

/// Times one operator over these inputs.
fn measure(group: &mut Group, name: &str, op: Op, inputs: &[&Rows]) {
    let (folder, runtime) =
        (tempfile::tempdir().unwrap(), tokio::runtime::Builder::new_current_thread().build().unwrap());
    let executor = Executor::new(1 << 30, folder.path()).unwrap();
    let plan = Plan { op, inputs: inputs.iter().map(|rows| rows.leaf()).collect() };
    let run = async || {
        let streams = inputs.iter().map(|rows| stream::iter(rows.batches.clone()).map(Ok).boxed()).collect();
        executor.run(&plan, streams)?.try_fold(0, async |rows, batch| Ok(rows + batch.num_rows())).await
    };
    group.bench_function(name, |bencher| bencher.iter(|| assert!(runtime.block_on(run()).unwrap() > 0)));
}

fn filters(group: &mut Group, factory: &ColumnFactory) {
    let mut filter = |name: &str, column: &str, conditions: &dyn Fn(Expr) -> Vec<Expr>| {
        let rows = Rows::new(factory, &[column]);
        measure(group, name, Op::Filter(conditions(rows.column(column))), &[&rows]);
    };
    let between = |value: Expr, low, high| vec![value.clone().compare(">=", low), value.compare("<", high)];
    let among = |value, items: Vec<Expr>| {
        let list = Expr::call(Function::Array, items, Type::unknown(), Traits::LAX);
        let any = Function::Quantified { operator: "=".into(), all: false };
        vec![Expr::call(any, vec![value, list], Type::bool(), Traits::LAX)]
    };
    let date = |text| Expr::literal(Type::date(), text);
    filter("date range", "day", &|day| between(day, date("1994-01-01"), date("1995-01-01")));
    filter("numeric range", "discount", &|discount| between(discount, number("0.05"), number("0.07")));
    filter("char equality", "mode", &|mode| vec![mode.compare("=", Expr::literal(character(), "MAIL"))]);
    filter("IN 2 chars", "mode", &|mode| among(mode, ["MAIL", "SHIP"].map(|it| Expr::literal(character(), it)).into()));
    filter("IN 100 integers", "part", &|part| among(part, (0..100).map(Expr::integer).collect()));
    for pattern in ["special%", "%special%requests%"] {
        let like = |comment: Expr| vec![comment.compare("~~", Expr::literal(Type::text(), pattern))];
        filter(&format!("LIKE {pattern}"), "comment", &like);
    }
}

fn aggregates(group: &mut Group, factory: &ColumnFactory) {
    let rows = Rows::new(factory, &["order", "part", "quantity", "price", "discount", "tax", "flag", "status", "mode"]);
    let mut aggregate = |name: &str, keys: &[&str], calls: Vec<AggregateCall>| {
        let keys = keys.iter().map(|key| (factory.holding(&rows.column(key)), rows.column(key))).collect();
        let calls = calls.into_iter().map(|call| (factory.named("value", call.ty.clone()), call)).collect();
        measure(group, name, Op::Aggregate(Aggregate { keys, calls, phase: Phase::Whole }), &[&rows]);
    };
    let sum = |value| AggregateCall::closed("sum", value);
    let net = rows.column("price").arithmetic("*", number("1").arithmetic("-", rows.column("discount")));
    let gross = net.clone().arithmetic("*", number("1").arithmetic("+", rows.column("tax")));
    aggregate("sum of a numeric", &[], vec![sum(rows.column("price"))]);
    aggregate("sum of a product of 3", &[], vec![sum(gross.clone())]);
    aggregate("count by 2 chars", &["flag", "status"], vec![AggregateCall::count(Vec::new())]);
    aggregate("count by a padded char", &["mode"], vec![AggregateCall::count(Vec::new())]);
    aggregate("sum by an ascending key", &["order"], vec![sum(rows.column("quantity"))]);
    aggregate("sum by a scattered key", &["part"], vec![sum(rows.column("quantity"))]);
    let sums = [rows.column("quantity"), rows.column("price"), net, gross].map(sum);
    let averages = ["quantity", "price", "discount"].map(|name| AggregateCall::closed("avg", rows.column(name)));
    aggregate("4 sums and 3 averages by 2 chars", &["flag", "status"], [&sums[..], &averages].concat());
}

fn joins(group: &mut Group, factory: &ColumnFactory) {
    for (name, key) in [("ascending key", "order"), ("scattered key", "part")] {
        let (probed, mut built) = (Rows::new(factory, &[key, "price"]), Rows::new(factory, &[key, "day"]));
        built.batches.truncate(rows::BATCHES / 4);
        for kind in [JoinKind::Inner, JoinKind::Semi] {
            let join = Join::new(kind, vec![probed.column(key).compare("=", built.column(key))]);
            measure(group, &format!("{kind:?}, {name}"), Op::Join(join), &[&probed, &built]);
        }
    }
}

fn main() {
    let quick = Criterion::default().warm_up_time(Duration::from_millis(200)).measurement_time(Duration::from_secs(1));
    let mut criterion = quick.sample_size(30).nresamples(10_000).configure_from_args();
    let mut run = |name: &str, benchmarks: fn(&mut Group, &ColumnFactory)| {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(ROWS as u64)).sampling_mode(SamplingMode::Flat);
        benchmarks(&mut group, &ColumnFactory::default());
    };
    run("decoding", decoding);
    run("hashing", hashing);
    run("filters", filters);
    run("aggregates", aggregates);
    run("joins", joins);
    criterion.final_summary();
}
