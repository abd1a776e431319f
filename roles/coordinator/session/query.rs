//! A query's way from its analysis to its first rows.

use std::sync::Arc;

use futures::FutureExt;
use pgwire::messages::data::FieldDescription;
use shoal::catalog::statistics::TableStatistics;
use shoal::catalog::{Sources, Table};
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{BINARY, OWN_NAME};
use shoal::database::postgres::pool::Environment;
use shoal::flow::protocol::WriteStep;
use shoal::native::spool::Spool;
use shoal::optimize::{constants, optimize};
use shoal::plan::dataflow::Dataflow;
use shoal::plan::settings::Settings;
use shoal::plan::{Expr, Query};
use shoal::sql::bind::bind;
use shoal::types::Kind;
use shoal::types::binary::{RowDecoder, take_field};
use shoal::{Error, Result};
use tokio::task::block_in_place;

use super::super::execution::{MOST_PLANS, Planned, Recipe};
use super::super::pooling::Turn;
use super::analyze::Analysis;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::in_catalog::InCatalog;
use super::messages::format_at;
use super::router::Route;
use super::{Session, lossy_text, users_code};

/// Planning a longer statement may keep a thread busy for long enough to hand its other tasks over.
pub const LONGEST_QUICK_TEXT: usize = 1000;

/// How a query will be answered.
pub enum Approach {
    /// It reads no distributed table after all.
    Catalog,
    /// With the query, in case that it needs a dataflow after all.
    Routed(Box<(Route, Query)>, Arc<Analysis>),
    Distributed(Box<Planned>, Arc<Analysis>),
    Locking(Arc<Analysis>),
    /// With the reason why it could not be planned.
    Floor(Arc<Analysis>, String),
}

impl Approach {
    pub fn dataflow(&self) -> Option<&Dataflow> {
        if let Self::Distributed(planned, _) = self { Some(&planned.dataflow) } else { None }
    }
}

impl Session {
    pub(super) async fn approach(&mut self, sql: &str, checked: &Checked, formats: &[i16]) -> Result<Approach> {
        match self.analyze(sql, checked, false).await? {
            Some(analysis) if analysis.locks_shards() => Ok(Approach::Locking(analysis)),
            Some(analysis) => self.approach_to(analysis, checked, formats).await,
            None => Ok(Approach::Catalog),
        }
    }

    pub(super) async fn approach_to(
        &mut self,
        analysis: Arc<Analysis>,
        checked: &Checked,
        formats: &[i16],
    ) -> Result<Approach> {
        let dictionary = &analysis.details.dictionary;
        let planned = async {
            let query = self.optimized(&analysis.normalized, checked.literals(dictionary)?, &analysis).await?;
            // PostgreSQL has said what the result looks like, which guards against a mistake in deriving types.
            let agrees = |(at, field): (usize, &FieldDescription)| match dictionary.ty(field.type_id) {
                Ok(ty) if ty.kind() == Kind::Pseudo => format_at(formats, at) != BINARY || ty.name() == "void",
                expected => expected.is_ok_and(|ty| ty.is(&query.output[at].ty)),
            };
            if query.output.len() != checked.description.len() || !checked.description.iter().enumerate().all(agrees) {
                return Err(Error::unsupported("a result of this type is not planned"));
            }
            let has_worker =
                |route: &Route| !route.workers(&self.coordinator, &self.coordinator.copies.epoch()).is_empty();
            match Route::of(&query, checked, &self.coordinator.databases).filter(has_worker) {
                Some(route) if route.suits(&checked.context.settings()?) => {
                    Ok(Approach::Routed(Box::new((route, query)), analysis.clone()))
                }
                _ => self.distributed(query, &analysis, checked),
            }
        };
        let planned = planned.await;
        self.or_floor(planned, analysis)
    }

    pub(super) fn or_floor(&self, planned: Result<Approach>, analysis: Arc<Analysis>) -> Result<Approach> {
        match planned {
            Err(error) if error.is_unsupported() && !self.catalog.failed => {
                Ok(Approach::Floor(analysis, error.message))
            }
            planned => planned,
        }
    }

    pub(super) fn distributed(&self, query: Query, analysis: &Arc<Analysis>, checked: &Checked) -> Result<Approach> {
        let mut planned = self.plan(query, analysis, checked.context.settings()?, checked.context.environment())?;
        users_code::keep_out(&mut planned, &analysis.details.dictionary, &checked.context)?;
        lossy_text::check(&planned.dataflow, checked.context.style())?;
        Ok(Approach::Distributed(Box::new(planned), analysis.clone()))
    }

    /// Binds and optimizes a normalized query over the analysis's sources.
    pub(super) async fn optimized(&mut self, sql: &str, parameters: Vec<Expr>, analysis: &Analysis) -> Result<Query> {
        let (dictionary, mut tries) = (&analysis.details.dictionary, 1..MOST_PLANS);
        let sources = loop {
            match self.sources_with_statistics(analysis).await {
                Err(error) if error.is_retryable() && !self.catalog.failed && tries.next().is_some() => {}
                sources => break sources?,
            }
        };
        let is_quick = sql.len() <= LONGEST_QUICK_TEXT
            && sources.relations.values().all(|it| it.view.is_none())
            && sources.functions.is_empty();
        let bound = || bind(sql, parameters, dictionary, &sources);
        let mut query = if is_quick { bound() } else { block_in_place(bound) }?;
        self.check_inlined(&query.inlined, &sources).await?;
        self.fold_constants(&mut query, analysis).await?;
        if is_quick { optimize(&mut query) } else { block_in_place(|| optimize(&mut query)) }?;
        self.check_portable(&query, dictionary).await?;
        self.prune(&mut query, analysis).await.map(|()| query)
    }

    pub(super) fn plan(
        &self,
        query: Query,
        analysis: &Analysis,
        settings: Settings,
        environment: Environment,
    ) -> Result<Planned> {
        let (coordinator, objects) = (&self.coordinator, analysis.details.objects.clone());
        let settings = Settings { scans_take_no_input: self.reads_own_writes(analysis), ..settings };
        let epoch =
            self.transaction.work.cut.as_ref().map_or_else(|| coordinator.copies.epoch(), |cut| cut.epoch.clone());
        // One that has come up since the workers were readied may lack the user's types and functions.
        let workers = coordinator.workers.supplied();
        let recipe = Recipe { query, settings, environment, client: analysis.client.clone(), objects };
        block_in_place(|| Planned::new(coordinator, workers, epoch, recipe))
    }

    /// Readies the workers for a statement, and gives its sources with their statistics.
    pub(super) async fn sources_with_statistics(&mut self, analysis: &Analysis) -> Result<Sources> {
        self.ship_objects(&analysis.details, &self.coordinator.workers.up()).await?;
        let (coordinator, mut sources) = (self.coordinator.clone(), analysis.sources.clone());
        for relation in sources.relations.values_mut() {
            let written = relation.table.shards.as_ref().and_then(|it| self.transaction.work.written.get(&it.storage));
            relation.table = match written.is_some_and(|written| written.is_redefined) {
                true => self.with_own_statistics(&relation.table).await?,
                false => self.interruptible(coordinator.with_statistics(&relation.table)).await?,
            };
        }
        Ok(sources)
    }

    /// The statistics of shards that only this transaction's branches can look at.
    async fn with_own_statistics(&mut self, table: &Table) -> Result<Arc<Table>> {
        let (shards, mut parts) = (table.own_shards()?, Vec::new());
        for shard in 0..shards.placements.len() {
            let ask = WriteStep::run("SELECT shoal.fresh_statistics($1)::text", vec![shards.sql_name(shard)]);
            let first = self.copies_of(table, shard).await?.remove(0);
            for row in self.interruptible(first.send(ask).all()).await?.rows {
                let json = take_field(&mut &row[2..]).flatten().unwrap_or_default();
                parts.push(serde_json::from_slice(json).map_err(Error::internal)?);
            }
        }
        let statistics = Arc::new(TableStatistics::merge(&parts, table.key().map(|at| &*table.columns[at].name)));
        Ok(Arc::new(Table { statistics, ..table.clone() }))
    }

    pub(super) async fn fold_constants(&mut self, query: &mut Query, analysis: &Analysis) -> Result<()> {
        let wanted = constants::foldable(query);
        let mut values: Vec<Option<[Option<String>; 1]>> = Vec::new();
        if !wanted.is_empty() {
            values = self.evaluate(wanted.iter().map(Expr::to_string), analysis).await?;
        }
        let known = wanted.into_iter().zip(values).filter_map(|(expr, value)| {
            let literal = Expr::Literal(expr.ty().clone(), value?[0].take().map(Into::into));
            Some((expr, literal))
        });
        constants::fold(query, &known.collect())
    }

    /// Runs a query in the client's catalog session, for rows of these kinds.
    pub(super) async fn read_in_session(&mut self, sql: &str, kinds: Vec<Kind>, analysis: &Analysis) -> Result<Spool> {
        self.catalog.speak(&Charset::Utf8).await?;
        self.bind_sealed(OWN_NAME, sql, analysis).await?;
        self.catalog.execute();
        self.spool_rows(kinds).await.map_err(|error| error.without_field(b'P'))
    }

    /// The rows of the statement that is queued, for which the catalog has to speak UTF8.
    pub(super) async fn spool_rows(&mut self, kinds: Vec<Kind>) -> Result<Spool> {
        let mut spool = self.coordinator.engine.spool();
        self.catalog.each_batch(RowDecoder::new(kinds), |batch| spool.push(batch)).await?;
        self.resume_encoding().await.map(|()| spool)
    }

    pub(super) async fn open_query(&mut self, sql: &str, call: &Call) -> Result<Cursor> {
        let checked = self.check_query(sql, &call.parameters).await?;
        let approach = self.approach(sql, &checked, &call.formats).await?;
        self.open_checked(sql, approach, &checked, call).await
    }

    /// None if the query reads no distributed table after all, so that it can be relayed.
    pub(super) async fn open_unless_local(&mut self, sql: &str, call: &Call) -> Result<Option<Cursor>> {
        let checked = self.check_query(sql, &call.parameters).await?;
        match self.approach(sql, &checked, &call.formats).await? {
            Approach::Catalog => Ok(None),
            approach => self.open_checked(sql, approach, &checked, call).await.map(Some),
        }
    }

    async fn open_checked(&mut self, sql: &str, approach: Approach, checked: &Checked, call: &Call) -> Result<Cursor> {
        if let Approach::Routed(_, analysis) = &approach {
            self.remember_check(sql, checked, analysis);
        }
        let mut _under_way = None;
        if let Approach::Distributed(planned, _) = &approach
            && !(checked.context.keeps_snapshot()
                || self.transaction.is_defining
                || self.transaction.work.has_branches())
        {
            let mut record = self.begin_record(call.written.as_deref().unwrap_or(sql), &checked.context.role);
            let session = format!("{}\0{}\0{:?}", self.login, checked.context.role, planned.recipe.settings);
            let shared = match self.coordinator.take_turn(planned, session, record.tag()) {
                Turn::Alone(running) => {
                    _under_way = running;
                    Ok(None)
                }
                Turn::Pooled(result) => self.interruptible(result.map(|rows| Ok(rows.ok()))).await,
            };
            if let Some(rows) = shared.transpose() {
                rows.iter().for_each(|rows| record.add_shared(rows.rows() as u64));
                record.end(rows.as_ref().err());
                return Ok(Cursor::finished(checked, &planned.dataflow.output, rows?));
            }
            self.unfinished_record = Some(record);
        }
        self.open(sql, approach, checked, call).await
    }

    pub(super) async fn open(
        &mut self,
        sql: &str,
        mut approach: Approach,
        checked: &Checked,
        call: &Call,
    ) -> Result<Cursor> {
        let (written, role) = (call.written.as_deref().unwrap_or(sql), &checked.context.role);
        let (planned, analysis) = loop {
            match approach {
                Approach::Catalog => return self.open_in_catalog(InCatalog::as_sent(sql), checked, call).await,
                Approach::Floor(analysis, reason) => {
                    return self.open_on_floor(sql, &analysis, &reason, checked, call).await;
                }
                Approach::Locking(analysis) => return self.open_locking(sql, &analysis, checked, call).await,
                Approach::Distributed(planned, analysis) => break (*planned, analysis),
                Approach::Routed(routed, analysis) => {
                    let (mut record, (route, query)) = (self.begin_record(written, role), *routed);
                    if let Some(mut outcome) = self.run_routed(&route, checked, record.id()).await.transpose() {
                        if let Ok(rows) = &mut outcome {
                            record.add(self.count_rows(rows).await? as u64, &[]);
                        }
                        record.end(outcome.as_ref().err());
                        return outcome;
                    }
                    self.unfinished_record = Some(record);
                    approach = self.or_floor(self.distributed(query, &analysis, checked), analysis)?;
                }
            }
        };
        let types = planned.dataflow.output.iter().map(|column| column.ty.clone()).collect();
        let record = self.begin_record(written, role);
        let mut cursor = match self.start(planned, &analysis, checked, None, Some(record.tag())).await {
            Ok(execution) => {
                record.outlive_statement();
                Cursor::live(checked, types, execution, record, self.coordinator.engine.spool())
            }
            Err(error) => {
                record.end(Some(&error));
                return Err(error);
            }
        };
        // The branches that it reads through are needed for the next statement.
        if self.reads_own_writes(&analysis) {
            self.keep_all(&mut cursor).await?;
        }
        Ok(cursor)
    }
}
