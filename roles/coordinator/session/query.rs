//! A query's way from its analysis to its first rows, and `EXPLAIN`.

use std::sync::Arc;

use arrow::array::{BinaryArray, RecordBatch};
use futures::FutureExt;
use pgwire::messages::data::FieldDescription;
use shoal::catalog::{Relation, Sources};
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::BINARY;
use shoal::database::postgres::generate::{Placeholders, generate};
use shoal::database::postgres::pool::Environment;
use shoal::native::spool::Spool;
use shoal::net::Peer;
use shoal::optimize::{constants, optimize};
use shoal::plan::explain::{Explainer, format_bytes};
use shoal::plan::settings::Settings;
use shoal::plan::{Expr, Fragment, Query};
use shoal::sql::bind::bind;
use shoal::sql::statement::Statement;
use shoal::types::binary::RowDecoder;
use shoal::types::{Kind, Type};
use shoal::{Error, Result};
use tokio::task::block_in_place;

use super::super::definitions::outdated_snapshot;
use super::super::execution::{Execution, MOST_PLANS, Planned, Recipe, SessionRead};
use super::Session;
use super::analyze::{Analysis, Checked, json_list};
use super::cursor::Cursor;
use super::dispatch::Call;
use super::lossy_text;
use super::messages::format_at;

/// How a query will be answered.
enum Approach {
    /// It reads no distributed table after all.
    Catalog,
    Distributed(Box<Planned>, Arc<Analysis>),
    /// With the reason why it could not be planned.
    Floor(Arc<Analysis>, String),
}

fn sql_of(fragment: &Fragment) -> String {
    generate(&fragment.plan, &Placeholders)
}

impl Session {
    async fn approach(&mut self, sql: &str, checked: &Checked, formats: &[i16]) -> Result<Approach> {
        let Some(analysis) = self.analyze(sql, checked, false).await? else { return Ok(Approach::Catalog) };
        let (settings, dictionary) = (checked.context.settings()?, &analysis.details.dictionary);
        let literal = |(oid, text): &(u32, Option<String>)| {
            Ok(Expr::Literal(dictionary.ty(*oid)?, text.as_deref().map(Into::into)))
        };
        let planned = async {
            let parameters = checked.parameters.iter().map(literal).collect::<Result<_>>()?;
            let planned = self
                .plan(&analysis.normalized, parameters, &analysis, &settings, checked.context.environment())
                .await?;
            // PostgreSQL has said what the result looks like, which guards against a mistake in deriving types.
            let agrees = |(at, field): (usize, &FieldDescription)| match dictionary.ty(field.type_id) {
                Ok(ty) if ty.kind() == Kind::Pseudo => format_at(formats, at) != BINARY || ty.name() == "void",
                expected => expected.is_ok_and(|ty| ty.is(&planned.dataflow.output[at].ty)),
            };
            if planned.dataflow.output.len() != checked.description.len()
                || !checked.description.iter().enumerate().all(agrees)
            {
                return Err(Error::unsupported("a result of this type is not planned"));
            }
            lossy_text::check(&planned.dataflow, checked.context.style()).map(|()| planned)
        };
        match planned.await {
            Err(error) if error.is_unsupported() && !self.catalog.failed => {
                Ok(Approach::Floor(analysis, error.message))
            }
            planned => planned.map(|planned| Approach::Distributed(Box::new(planned), analysis)),
        }
    }

    /// Plans a normalized query over the analysis's sources.
    pub(super) async fn plan(
        &mut self,
        sql: &str,
        parameters: Vec<Expr>,
        analysis: &Analysis,
        settings: &Settings,
        environment: Environment,
    ) -> Result<Planned> {
        let (coordinator, dictionary) = (self.coordinator.clone(), &analysis.details.dictionary);
        let mut tries = 1..MOST_PLANS;
        let (workers, sources) = loop {
            let workers = coordinator.workers.up();
            match self.survey(analysis, &workers).await {
                Err(error) if error.is_retryable() && !self.catalog.failed && tries.next().is_some() => {}
                sources => break (workers, sources?),
            }
        };
        let mut query = block_in_place(|| bind(sql, parameters, dictionary, &sources))?;
        self.fold_constants(&mut query).await?;
        block_in_place(|| optimize(&mut query))?;
        constants::check_portable(&query, dictionary)?;
        self.prune(&mut query).await?;
        let recipe =
            Recipe { query, settings: settings.clone(), environment, objects: analysis.details.objects.clone() };
        block_in_place(|| Planned::new(&coordinator, workers, recipe))
    }

    /// Readies the workers for a statement, and gives its sources with their statistics.
    pub(super) async fn survey(&mut self, analysis: &Analysis, workers: &[Peer]) -> Result<Sources> {
        self.ship_objects(&analysis.details, workers).await?;
        let (coordinator, mut sources) = (self.coordinator.clone(), Sources::default());
        sources.functions.clone_from(&analysis.sources.functions);
        for (name, relation) in &analysis.sources.relations {
            let table = self.interruptible(coordinator.with_statistics(&relation.table)).await?;
            sources.relations.insert(name.clone(), Relation { table, ..relation.clone() });
        }
        Ok(sources)
    }

    async fn fold_constants(&mut self, query: &mut Query) -> Result<()> {
        let wanted = constants::foldable(query);
        let mut values: Vec<Option<[Option<String>; 1]>> = Vec::new();
        if !wanted.is_empty() {
            values = self
                .catalog
                .json("SELECT shoal.evaluate($1)", &[&json_list(wanted.iter().map(Expr::to_string))])
                .await?;
        }
        let known = wanted.into_iter().zip(values).filter_map(|(expr, value)| {
            let literal = Expr::Literal(expr.ty().clone(), value?[0].take().map(Into::into));
            Some((expr, literal))
        });
        constants::fold(query, &known.collect())
    }

    /// Runs a query in the client's catalog session, for rows of these kinds.
    async fn read_in_session(&mut self, sql: &str, kinds: Vec<Kind>) -> Result<Spool> {
        self.catalog.speak(&Charset::Utf8).await?;
        self.catalog.queue_rows(sql, &[])?;
        self.spool_rows(kinds).await.map_err(|error| error.without_field(b'P'))
    }

    /// The rows of the statement that is queued, for which the catalog has to speak UTF8.
    pub(super) async fn spool_rows(&mut self, kinds: Vec<Kind>) -> Result<Spool> {
        let (mut spool, mut decoder) = (self.coordinator.engine.spool(), RowDecoder::new(kinds));
        loop {
            let (batch, more) = self.catalog.batch(&mut decoder).await?;
            batch.into_iter().try_for_each(|batch| spool.push(batch))?;
            if !more {
                return self.resume_encoding().await.map(|()| spool);
            }
        }
    }

    pub(super) async fn start(
        &mut self,
        planned: Planned,
        analysis: &Analysis,
        checked: &Checked,
    ) -> Result<Execution> {
        let mut read = Vec::new();
        for SessionRead { sql, kinds, .. } in planned.session_reads() {
            let rows = Arc::new(self.read_in_session(&sql, kinds).await?);
            read.push((sql, rows));
        }
        let coordinator = self.coordinator.clone();
        let shards = analysis.sources.relations.values().filter_map(|relation| relation.table.shards.as_ref());
        let storages = shards.map(|shards| shards.storage).collect();
        let passage = self.interruptible(coordinator.janitor.gates.pass(storages).map(Ok)).await?;
        // The shards know nothing of the catalog's snapshot, and would show the newer rows.
        if checked.context.keeps_snapshot() && passage.last_load > self.transaction.began {
            return Err(outdated_snapshot());
        }
        self.interruptible(Execution::start(&coordinator, planned, read)).await
    }

    pub(super) async fn open_query(&mut self, sql: &str, call: &Call) -> Result<Cursor> {
        let checked = self.check(sql, &call.parameters, false).await?;
        let approach = self.approach(sql, &checked, &call.formats).await?;
        self.open(sql, approach, &checked, call).await
    }

    /// None if the query reads no distributed table after all, so that it can be relayed.
    pub(super) async fn open_unless_local(&mut self, sql: &str, call: &Call) -> Result<Option<Cursor>> {
        let checked = self.check(sql, &call.parameters, false).await?;
        match self.approach(sql, &checked, &call.formats).await? {
            Approach::Catalog => Ok(None),
            approach => self.open(sql, approach, &checked, call).await.map(Some),
        }
    }

    async fn open(&mut self, sql: &str, approach: Approach, checked: &Checked, call: &Call) -> Result<Cursor> {
        let (planned, analysis) = match approach {
            Approach::Catalog => return self.open_in_catalog(sql, checked, call, Vec::new()).await,
            Approach::Floor(analysis, reason) => {
                return self.open_on_floor(sql, &analysis, &reason, checked, call, ["", ""]).await;
            }
            Approach::Distributed(planned, analysis) => (*planned, analysis),
        };
        let types = planned.dataflow.output.iter().map(|column| column.ty.clone()).collect();
        let record = self.coordinator.history.begin(sql, &checked.context.role, self.started);
        match self.start(planned, &analysis, checked).await {
            Ok(execution) => Ok(Cursor::live(checked, types, execution, record, self.coordinator.engine.spool())),
            Err(error) => {
                record.end(Some(&error));
                Err(error)
            }
        }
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
        let Some((query, inner)) =
            prepared.filter(|(query, _)| matches!(Statement::of(query, self.standard_strings), Statement::Query(_)))
        else {
            return self.relay_whole(sql, call).await.map(|()| None);
        };
        let checked = self.check(&query, &inner.parameters, false).await?;
        let approach = self.approach(&query, &checked, &[]).await?;
        let planning = self.started.elapsed();
        let (dataflow, mut lines) = match &approach {
            Approach::Catalog => return self.relay_whole(sql, call).await.map(|()| None),
            _ if !text_format => {
                return Err(Error::unsupported("EXPLAIN of a distributed query has only the text format"));
            }
            Approach::Floor(analysis, reason) => (None, Self::explain_floor(analysis, reason, &checked)?),
            Approach::Distributed(planned, _) => (Some(planned.dataflow.clone()), Vec::new()),
        };
        let mut metrics = None;
        if analyze {
            let mut cursor = self.open(&query, approach, &checked, &Call { formats: Vec::new(), ..inner }).await?;
            self.count_rows(&mut cursor).await?;
            metrics = Some(cursor.metrics);
        }
        lines.extend(
            dataflow
                .iter()
                .flat_map(|dataflow| Explainer { dataflow, metrics: metrics.as_deref(), sql_of: &sql_of }.lines()),
        );
        if let Some(metrics) = metrics {
            let milliseconds = |time: std::time::Duration| format!("{:.1} ms", time.as_secs_f64() * 1e3);
            lines.extend(
                dataflow.map(|_| format!("Shuffled: {}", format_bytes(metrics.iter().map(|stage| stage.bytes).sum()))),
            );
            lines.push(format!("Planning Time: {}", milliseconds(planning)));
            lines.push(format!("Execution Time: {}", milliseconds(self.started.elapsed() - planning)));
        }
        let mut spool = self.coordinator.engine.spool();
        spool.push(RecordBatch::try_from_iter([("plan", Arc::new(BinaryArray::from_iter_values(lines)) as _)])?)?;
        let description =
            Arc::new(vec![FieldDescription::new("QUERY PLAN".into(), 0, 0, Type::text().oid(), -1, -1, 0)]);
        Ok(Some(Cursor::stored(description, vec![Type::text()], spool, Some("EXPLAIN".into()))))
    }
}
