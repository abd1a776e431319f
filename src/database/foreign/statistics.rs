//! The statistics of another engine's table: its own counts, and a sample for the values that it keeps none of.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use itertools::Itertools;

use super::session::Session;
use crate::catalog::Table;
use crate::catalog::statistics::{ColumnStatistics, TableStatistics};
use crate::database::engine::values::{Decoder, Field, Form};
use crate::database::engine::{Part, Stored};
use crate::error::Result;
use crate::types::Kind;
use crate::types::bytes::texts_of;
use crate::types::quoting::quote_identifier;
use crate::types::text::{TextStyle, render};

const SAMPLED_ROWS: u64 = 5_000;
/// So a sample reads a million rows at most, and of a larger table stands only for those.
const SPARSEST_SAMPLE: u64 = 200;
/// A smaller table is counted, since estimates lag far behind a load.
const MOST_COUNTED_ROWS: f64 = 200_000.0;
const CHANGED_SHARE: f64 = 0.1;
const LONGEST_VALUE: usize = 200;
const KEPT_VALUES: usize = 100;

fn field(form: Form) -> Field {
    Field { form, not_null: false, place: String::new() }
}

async fn count(session: &Session, table: &str) -> Result<f64> {
    let (mut rows, decoder) = (0, Decoder::new(vec![field(Form::plain(Kind::Int8))]));
    let take = |batch: RecordBatch| rows = batch.column(0).as_primitive::<Int64Type>().value(0);
    session.each_batch(format!("SELECT count(*) FROM {table}"), decoder, take).await?;
    Ok(rows as f64)
}

/// Of a table with so many rows, from a sample of them.
fn summarize(sample: &[Option<String>], rows: f64, known_distinct: Option<f64>) -> ColumnStatistics {
    let (size, counts) = (sample.len().max(1) as f64, sample.iter().flatten().counts());
    let (values, seen) = (counts.values().sum::<usize>() as f64, counts.len() as f64);
    // The estimator of Haas and Stokes, as in PostgreSQL.
    let once = counts.values().filter(|count| **count == 1).count() as f64;
    let estimate = values * seen / (values - once + once * (size / rows.max(size))).max(1e-9);
    let is_common = |count: usize| count > 1 && (once == 0.0 || (count > 3 && count as f64 > 1.25 * values / seen));
    let common =
        counts.iter().filter(|(_, count)| is_common(**count)).sorted_by_key(|(value, count)| (!**count, **value));
    let common = common.take(KEPT_VALUES).map(|(value, count)| ((*value).clone(), *count as f64 / size)).collect_vec();
    let others = sample.iter().flatten().filter(|value| common.iter().all(|(own, _)| own != *value)).collect_vec();
    ColumnStatistics {
        distinct: known_distinct.filter(|known| once > 0.0 && (seen..=rows).contains(known)).unwrap_or(estimate),
        null_share: (sample.len() as f64 - values) / size,
        sample: others
            .iter()
            .step_by(others.len().div_ceil(KEPT_VALUES).max(1))
            .map(|value| (*value).clone())
            .collect(),
        common,
    }
}

pub(super) async fn gather(session: &Session, table: &Table) -> Result<TableStatistics> {
    let (shard, engine) = (session.shard_of(table).await?, &session.engine);
    let (name, own) = (quote_identifier(&shard.name), engine.statistics(&shard.name).await?);
    let storage = table.shards.as_ref().map_or(0, |shards| shards.storage);
    let rows = match own.rows.filter(|rows| *rows > MOST_COUNTED_ROWS) {
        Some(rows) => rows,
        None => count(session, &name).await?,
    };
    let is_current = |(then, _): &&(f64, _)| rows > SAMPLED_ROWS as f64 && (rows - then).abs() <= then * CHANGED_SHARE;
    if let Some((_, known)) = session.foreign.statistics.lock().get(&storage).filter(is_current) {
        return Ok(TableStatistics { rows, ..known.clone() });
    }

    let columns = table.columns.iter().filter(|column| column.ty.kind() != Kind::Bytes).filter_map(|column| {
        let (sql, form) = (format!("t.{}", quote_identifier(&column.name)), Form::of(&column.ty, column.modifier));
        let fetched = engine.spell(Part::Fetched(Stored { sql: &sql, column: shard.column(&column.name)?, form }))?;
        let is_long = form.kind == Kind::Text && form.length().is_none_or(|length| length > LONGEST_VALUE);
        Some((column, if is_long { format!("substr({fetched}, 1, {LONGEST_VALUE})") } else { fetched }, field(form)))
    });
    let (columns, list, fields): (Vec<_>, Vec<_>, Vec<_>) = columns.multiunzip();
    let one_in = (rows as u64).div_ceil(SAMPLED_ROWS).clamp(1, SPARSEST_SAMPLE);
    let chosen = engine.spell(Part::OneIn(one_in)).map_or(String::new(), |condition| format!(" WHERE {condition}"));
    let sql = format!(
        "SELECT {} FROM {name} t{chosen} LIMIT {SAMPLED_ROWS}",
        list.into_iter().chain(["1".into()]).join(", ")
    );
    let (mut decoder, mut samples) = (Decoder::new(fields), vec![Vec::new(); columns.len()]);
    decoder.is_lenient = true;
    let take = |batch: RecordBatch| {
        for ((array, column), sample) in batch.columns().iter().zip(&columns).zip(&mut samples) {
            let texts = render(array, &column.ty, TextStyle::CANONICAL);
            sample.extend(texts.iter().flat_map(texts_of));
        }
    };
    session.each_batch(sql, decoder, take).await?;

    let columns = columns.iter().zip(samples).filter(|(_, sample)| !sample.is_empty()).map(|(column, sample)| {
        (column.name.clone(), summarize(&sample, rows, own.distinct.get(&column.name).copied()))
    });
    let statistics = TableStatistics { rows, columns: columns.collect(), shards: Vec::new() };
    session.foreign.statistics.lock().insert(storage, (rows, statistics.clone()));
    Ok(statistics)
}
