//! Fixes which rows a query sees: one cut of the workers, the catalog at the same moment, and its own writes.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::try_join_all;
use itertools::Itertools;
use shoal::Result;
use shoal::database::postgres::charset::Charset;
use shoal::flow::protocol::{View, WriteStep};
use shoal::net::Peer;
use shoal::plan::kinds_of;
use shoal::sql::lexer::Token;

use super::super::barrier::Side;
use super::super::cut::{Cut, SNAPSHOT_PATIENCE};
use super::super::definitions::outdated_snapshot;
use super::super::execution::{Execution, Planned, SessionRead, Sight};
use super::super::history::Tag;
use super::Session;
use super::analyze::Analysis;
use super::check::Checked;
use super::context::Context;

/// The statements that PostgreSQL runs without taking a snapshot.
const WITHOUT_SNAPSHOT: [&str; 18] = [
    "begin",
    "start",
    "commit",
    "end",
    "rollback",
    "abort",
    "savepoint",
    "release",
    "set",
    "reset",
    "show",
    "lock",
    "fetch",
    "move",
    "listen",
    "unlisten",
    "notify",
    "checkpoint",
];

fn portal_of(read: usize) -> String {
    format!("shoal read {read}")
}

impl Session {
    /// A block that keeps one snapshot takes its cut with its first statement, whichever tables that names.
    pub(super) async fn before_statement(&mut self, tokens: &[Token<'_>]) -> Result<()> {
        let transaction = &self.transaction;
        let is_first = (transaction.in_block || transaction.is_implicit_block) && !transaction.work.has_begun;
        if !is_first || self.catalog.status == b'E' || tokens.first().is_none_or(|it| it.is_any(&WITHOUT_SNAPSHOT)) {
            return Ok(());
        }
        self.transaction.work.has_begun = true;
        if !self.definitions().await?.names.is_empty() {
            let isolation = self.catalog.run("SHOW transaction_isolation", &[]).await?;
            if isolation.as_deref().is_some_and(Context::keeps_snapshot_at) {
                self.keep_cut().await?;
            }
        }
        Ok(())
    }

    async fn keep_cut(&mut self) -> Result<Arc<Cut>> {
        let (coordinator, mut patience) = (self.coordinator.clone(), SNAPSHOT_PATIENCE);
        let cut = loop {
            let pass = self.interruptible(coordinator.barrier.enter(Side::Reading).map(Ok)).await?;
            let cut = coordinator.cut(&pass, patience, |_| true).await;
            // The transaction cannot ask again, so it waits longer for a slow worker.
            if !cut.was_hurried || patience > SNAPSHOT_PATIENCE {
                self.catalog.run("SELECT", &[]).await?;
                break cut;
            }
            patience *= 4;
        };
        Ok(self.transaction.work.cut.insert(Arc::new(cut)).clone())
    }

    /// The cut of a transaction above `READ COMMITTED`.
    pub(super) async fn kept_cut(&mut self, context: &Context) -> Result<Option<Arc<Cut>>> {
        match &self.transaction.work.cut {
            None if context.keeps_snapshot() => self.keep_cut().await.map(Some),
            kept => Ok(kept.clone()),
        }
    }

    /// Waits for the commits that have reached some workers and not yet all.
    pub(super) async fn await_commits(&mut self) -> Result<()> {
        let coordinator = self.coordinator.clone();
        self.interruptible(coordinator.barrier.settled().map(Ok)).await
    }

    /// Whether a statement names a table that this transaction has written.
    pub(super) fn reads_own_writes(&self, analysis: &Analysis) -> bool {
        analysis.storages().any(|storage| self.transaction.work.written.contains_key(&storage))
    }

    /// Has the branches, if they are needed, and the catalog's reads take their snapshots now.
    /// Tells whether that was done in time.
    async fn anchor(
        &mut self,
        reads: &[SessionRead],
        analysis: &Analysis,
        checked: &Checked,
        patience: Duration,
    ) -> Result<bool> {
        let workers = self.transaction.work.branches().map(|branch| branch.worker.clone()).collect_vec();
        let (needed, environment) = (self.reads_own_writes(analysis), checked.context.environment());
        let branches = workers.iter().filter(|_| needed);
        let branches = branches.filter_map(|worker| self.transaction.work.branch_on(&worker.name, &environment));
        let anchors = try_join_all(branches.map(|branch| branch.send(WriteStep::Anchor).all()).collect_vec());
        for (at, read) in reads.iter().enumerate().filter(|(_, read)| read.lent.is_none()) {
            self.bind_sealed(&portal_of(at), &read.sql, analysis).await.map_err(|error| error.without_field(b'P'))?;
        }
        if !reads.is_empty() {
            self.catalog.run("SELECT", &[]).await.map_err(|error| error.without_field(b'P'))?;
        }
        self.interruptible(async {
            tokio::time::timeout(patience, anchors).await.map_or(Ok(false), |it| it.map(|_| true))
        })
        .await
    }

    /// Takes a new cut, and plans the query anew if that has other workers or copies than were counted on.
    async fn take_cut(&mut self, planned: &mut Planned, analysis: &Analysis, checked: &Checked) -> Result<Arc<Cut>> {
        let (coordinator, mut patience) = (self.coordinator.clone(), SNAPSHOT_PATIENCE);
        let tables = analysis.sources.relations.values().map(|relation| &*relation.table).collect_vec();
        let serves = |worker: &Peer| coordinator.databases.serves(&worker.name, &tables);
        loop {
            let reads = planned.session_reads();
            let pass = self.interruptible(coordinator.barrier.enter(Side::Reading).map(Ok)).await?;
            let (cut, is_anchored) = tokio::join!(
                coordinator.cut(&pass, patience, serves),
                self.anchor(&reads, analysis, checked, patience)
            );
            drop(pass);
            let same_reads =
                |planned: &Planned| planned.session_reads().iter().map(|it| &it.sql).eq(reads.iter().map(|it| &it.sql));
            match (is_anchored?, planned.fit(&coordinator, &cut)) {
                (true, Ok(())) if same_reads(planned) => return Ok(Arc::new(cut)),
                (true, Err(error)) if !cut.was_hurried => return Err(cut.refusal.unwrap_or(error)),
                _ => patience *= 2,
            }
        }
    }

    /// Starts a query. `shared` is for a statement whose several queries have to see the same rows.
    pub(super) async fn start(
        &mut self,
        mut planned: Planned,
        analysis: &Analysis,
        checked: &Checked,
        mut shared: Option<&mut Option<Arc<Cut>>>,
        tag: Option<Tag>,
    ) -> Result<Execution> {
        let coordinator = self.coordinator.clone();
        let _permit = self.interruptible(coordinator.admit_query()).await?;
        let had_begun = self.transaction.work.cut.is_some();
        let cut = match (shared.as_deref().cloned().flatten(), self.kept_cut(&checked.context).await?) {
            (Some(cut), _) => planned.fit(&coordinator, &cut).map(|()| cut)?,
            (None, Some(cut)) => {
                planned.fit(&coordinator, &cut)?;
                let reads = planned.session_reads();
                // Outside a block, the catalog's snapshot is a moment older than the cut.
                let is_newer = |storage| coordinator.commits.last(storage).any > Some(self.started);
                if !had_begun && !reads.is_empty() && analysis.storages().any(is_newer) {
                    return Err(outdated_snapshot());
                }
                self.anchor(&reads, analysis, checked, Duration::MAX).await.map(|_| cut)?
            }
            (None, None) => self.take_cut(&mut planned, analysis, checked).await?,
        };
        shared.iter_mut().for_each(|shared| **shared = Some(cut.clone()));

        let mut session = Vec::new();
        for (at, SessionRead { sql, columns, lent, .. }) in planned.session_reads().into_iter().enumerate() {
            if let Some(table) = lent {
                let rows = self.read_lent(&table, &sql, &columns, &planned.recipe.environment, checked).await?;
                session.push((sql, Arc::new(rows)));
                continue;
            }
            self.catalog.speak(&Charset::Utf8).await?;
            self.catalog.execute_portal(&portal_of(at), 0);
            session.push((sql, Arc::new(self.spool_rows(kinds_of(&columns)).await?)));
            self.catalog.close_portal(&portal_of(at));
            self.catalog.run("SELECT", &[]).await?;
        }
        let (work, mut view) = (&self.transaction.work, View::default());
        if self.reads_own_writes(analysis) {
            view.branches = work.branches().map(|branch| (branch.worker.name.clone(), branch.id)).collect();
            view.written = work.written.keys().copied().collect();
        }
        view.is_shared = shared.is_some() || work.cut.is_some();
        let is_fixed = view.is_shared || !session.is_empty() || !view.written.is_empty();
        let attached = analysis.sources.relations.values().filter(|it| it.table.is_attached()).count();
        let may_renew_attached = work.cut.is_none() && attached > 0 && (shared.is_none() || attached == 1);
        self.interruptible(Execution::start(
            &coordinator,
            planned,
            Sight { cut, is_fixed, may_renew_attached, view, session },
            Vec::from_iter(tag),
        ))
        .await
    }
}
