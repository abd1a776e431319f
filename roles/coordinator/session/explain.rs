//! `EXPLAIN` of a statement on distributed tables.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{BinaryViewArray, RecordBatch};
use pgwire::messages::data::FieldDescription;
use shoal::database::postgres::generate::{Placeholders, generate};
use shoal::plan::Fragment;
use shoal::plan::dataflow::{Dataflow, StageMetrics};
use shoal::plan::explain::{Explainer, format_bytes};
use shoal::sql::statement::Statement;
use shoal::types::Type;
use shoal::{Error, Result};

use super::super::insight::Insight;
use super::Session;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::query::Approach;
use super::write::{Purpose, WriteOutcome};

pub fn lines_of(dataflow: &Dataflow, metrics: Option<&[StageMetrics]>, insight: &Insight) -> Vec<String> {
    let sql_of = |fragment: &Fragment| generate(&fragment.plan, &Placeholders);
    let cached_of = |fragment: &Fragment| insight.cache.serves(fragment, dataflow);
    let translations_of =
        |fragment: &Fragment| insight.translations.get(&sql_of(fragment)).cloned().unwrap_or_default();
    Explainer { dataflow, metrics, sql_of: &sql_of, cached_of: &cached_of, translations_of: &translations_of }.lines()
}

pub fn analyzed_lines(dataflow: &Dataflow, metrics: &[StageMetrics], insight: &Insight) -> Vec<String> {
    let shuffled = format!("Shuffled: {}", format_bytes(metrics.iter().map(|stage| stage.bytes).sum()));
    [lines_of(dataflow, Some(metrics), insight), vec![shuffled]].concat()
}

fn milliseconds(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1e3)
}

impl Session {
    pub(super) fn explain_approach(
        &self,
        approach: &Approach,
        checked: &Checked,
        insight: &Insight,
    ) -> Result<Vec<String>> {
        Ok(match approach {
            Approach::Catalog => vec!["Run in the catalog".into()],
            Approach::Routed(routed, _) => {
                routed.0.explain(&routed.0.workers(&self.coordinator, &self.coordinator.copies.epoch()))
            }
            Approach::Distributed(planned, _) => lines_of(&planned.dataflow, None, insight),
            Approach::Locking(_) => vec!["Lock rows on the first copy of each shard that may have any".into()],
            Approach::Floor(analysis, reason) => Self::explain_floor(analysis, reason, checked)?,
        })
    }

    /// None if the query reads no distributed table after all.
    async fn explain_query(&mut self, query: &str, analyze: bool, call: Call) -> Result<Option<Vec<String>>> {
        let checked = self.check(query, &call.parameters, false).await?;
        match self.approach(query, &checked, &[]).await? {
            Approach::Catalog => Ok(None),
            approach => self.explain_planned(query, approach, &checked, analyze, call).await.map(Some),
        }
    }

    pub(super) async fn explain_planned(
        &mut self,
        query: &str,
        approach: Approach,
        checked: &Checked,
        analyze: bool,
        call: Call,
    ) -> Result<Vec<String>> {
        let insight = self.coordinator.insight_into(approach.dataflow()).await;
        let (planning, mut lines) = (self.started.elapsed(), self.explain_approach(&approach, checked, &insight)?);
        let dataflow = match &approach {
            _ if !analyze => return Ok(lines),
            Approach::Distributed(planned, _) => Some(planned.dataflow.clone()),
            _ => None,
        };
        let mut cursor = self.open(query, approach, checked, &Call { formats: Vec::new(), ..call }).await?;
        let rows = self.count_rows(&mut cursor).await?;
        match dataflow {
            Some(dataflow) => lines = analyzed_lines(&dataflow, &cursor.metrics, &insight),
            None => lines.push(format!("  Actual: rows={rows}")),
        }
        Ok([lines, self.time_lines(planning)].concat())
    }

    pub(super) fn time_lines(&self, planning: Duration) -> Vec<String> {
        let times = [("Planning", planning), ("Execution", self.started.elapsed() - planning)];
        times.map(|(phase, time)| format!("{phase} Time: {}", milliseconds(time))).into()
    }

    /// None if the write concerns no distributed table after all.
    async fn explain_write(&mut self, write: &str, analyze: bool, call: &Call) -> Result<Option<Vec<String>>> {
        let WriteOutcome::Explained(mut lines) = self.write(write, call, Purpose::Explain { analyze }).await? else {
            return Ok(None);
        };
        lines.extend(analyze.then(|| format!("Execution Time: {}", milliseconds(self.started.elapsed()))));
        Ok(Some(lines))
    }

    /// `sql` is the whole statement, and `explained` the part after its options.
    pub(super) async fn explain(
        &mut self,
        sql: &str,
        explained: &str,
        analyze: bool,
        text_format: bool,
        call: &Call,
    ) -> Result<Option<Cursor>> {
        let prepared = match Statement::of(explained, self.standard_strings) {
            Statement::Execute { name, arguments } => self.prepared(&name, &arguments, call).await?,
            _ => Some((explained.into(), call.clone())),
        };
        let (statement, inner) = prepared.unwrap_or_default();
        let lines = match Statement::of(&statement, self.standard_strings) {
            Statement::Query(_) => self.explain_query(&statement, analyze && text_format, inner).await?,
            Statement::Multiquery => Some(self.explain_multiquery(explained, analyze && text_format, call).await?),
            Statement::Step => Some(self.explain_step(explained, analyze && text_format, call).await?),
            Statement::Write(_) => self.explain_write(&statement, analyze && text_format, &inner).await?,
            _ => None,
        };
        let Some(lines) = lines else { return self.relay_whole(sql, call).await.map(|()| None) };
        if !text_format {
            return Err(Error::unsupported("EXPLAIN of a distributed query has only the text format"));
        }
        let mut spool = self.coordinator.engine.spool();
        spool.push(RecordBatch::try_from_iter([("plan", Arc::new(BinaryViewArray::from_iter_values(lines)) as _)])?)?;
        let description =
            Arc::new(vec![FieldDescription::new("QUERY PLAN".into(), 0, 0, Type::text().oid(), -1, -1, 0)]);
        Ok(Some(Cursor::stored(description, vec![Type::text()], spool, Some("EXPLAIN".into()))))
    }
}
