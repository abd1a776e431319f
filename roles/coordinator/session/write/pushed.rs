//! An `UPDATE` or `DELETE` that each shard can run by itself.

use itertools::Itertools;
use shoal::Result;
use shoal::catalog::Method;
use shoal::error::state;
use shoal::plan::{Expr, Op, Plan, Query};
use shoal::sql::write::{Assignment, Verb};

use super::super::Session;
use super::super::define::shards_of;
use super::super::router::scans_of;
use super::changes::rows_of;
use super::{Outcome, Writing};

pub struct Pushed {
    shards: Vec<usize>,
    /// What follows the table's name.
    clauses: String,
}

impl Pushed {
    fn sql(&self, verb: Verb, table: &str) -> String {
        format!("{} {table} {}", if verb == Verb::Update { "UPDATE" } else { "DELETE FROM" }, self.clauses)
    }

    pub(super) fn explain(&self, writing: &Writing) -> Vec<String> {
        let count = writing.table.shards.as_ref().map_or(0, |shards| shards.placements.len());
        let sql = self.sql(writing.text.verb, writing.text.table);
        vec![format!("Pushdown to {} of {count} shards: {sql}", self.shards.len())]
    }
}

impl Writing<'_> {
    pub(super) fn assigns_key(&self, assignment: &Assignment) -> bool {
        self.table.key().is_some_and(|at| self.table.columns[at].sql_name == assignment.column)
    }
}

impl Session {
    /// Prints `SET` and `WHERE` for a shard, on which the first of the tables is `t` and the second `excluded`.
    /// Gives also the query for the rows that the condition chooses.
    pub(super) async fn shard_clauses(
        &mut self,
        writing: &Writing<'_>,
        assignments: &[Assignment<'_>],
        condition: &str,
        tables: &str,
    ) -> Result<(String, Query)> {
        // A subscript is an expression too, which would reach the shard unchecked.
        let is_plain = |it: &Assignment| {
            it.target[it.column.len()..].bytes().all(|byte| !b"($'".contains(&byte))
                && !(it.target.contains('[') && it.target.contains('.'))
        };
        if assignments.iter().any(|it| it.value == "DEFAULT" || !is_plain(it)) {
            return Err(shoal::Error::unsupported("it assigns a default, or to a computed element"));
        }
        let condition = if condition.is_empty() { "true" } else { condition };
        let list = assignments.iter().map(|it| &*it.value).chain([condition]).join(", ");
        let mut portable =
            self.portable(&format!("SELECT {list} FROM {tables}"), writing.analysis, writing.checked).await?;
        let casts = &writing.analysis.details.dictionary.custom_casts;
        if portable.exprs.iter().any(|value| casts.iter().any(|(from, _)| *from == value.ty().oid())) {
            return Err(shoal::Error::unsupported("it may need a cast that only the catalog has"));
        }
        let condition = portable.exprs.pop().unwrap_or(Expr::boolean(true));
        let print = |expr| portable.print(expr, &["t", "excluded"]);
        let set = assignments
            .iter()
            .zip(&portable.exprs)
            .map(|(it, value)| format!("{} = {}", it.target, print(value)))
            .join(", ");
        let clauses = format!("{}{set} WHERE {}", if set.is_empty() { "" } else { "SET " }, print(&condition));
        let chosen = portable.scans.into_iter().next().map(|scan| Plan::leaf(Op::Scan(scan))).unwrap_or_default();
        let root = chosen.filter(condition.into_conjuncts());
        Ok((clauses, Query { root, output: Vec::new(), ..portable.query }))
    }

    /// None if its rows have to be found by a query.
    pub(super) async fn pushed(&mut self, writing: &Writing<'_>) -> Result<Option<Pushed>> {
        let text = &writing.text;
        let is_alone = text.with.is_empty() && text.others.is_empty() && !writing.reads_shards(text.returning);
        if !is_alone || text.assignments.iter().any(|it| writing.assigns_key(it)) {
            return Ok(None);
        }
        let table = format!("{} {}", text.table, text.alias);
        let (clauses, mut query) = match self.shard_clauses(writing, &text.assignments, text.condition, &table).await {
            Err(error) if error.is_unsupported() && !self.catalog.failed => return Ok(None),
            printed => printed?,
        };
        self.prune(&mut query).await?;
        let (scans, count) = (scans_of(&query.root), shards_of(&writing.table)?.placements.len());
        let shards = (0..count).filter(|shard| scans.iter().all(|scan| scan.wants(*shard))).collect();
        Ok(Some(Pushed { shards, clauses: format!("t {}", clauses.trim_start()) }))
    }

    /// The shards take their turns in order, so that two such statements cannot each wait for the other.
    pub(super) async fn run_pushed(&mut self, writing: &Writing<'_>, pushed: &Pushed) -> Result<Outcome> {
        let (shards, mut outcome) = (shards_of(&writing.table)?, Outcome::default());
        let checks = writing.has_domains() && writing.text.verb == Verb::Update;
        let is_wanted = checks || !writing.text.returning.is_empty();
        for shard in &pushed.shards {
            let statement = (pushed.sql(writing.text.verb, &shards.sql_name(*shard)), Vec::new());
            let (count, changes) = self.change_shard(&writing.table, *shard, statement, is_wanted).await?;
            outcome.count += count;
            for chunk in changes.chunks().filter(|_| is_wanted) {
                self.return_rows(writing, rows_of(&chunk?), checks, &mut outcome).await?;
            }
        }
        if outcome.returned.is_none() {
            self.return_rows(writing, [], false, &mut outcome).await?;
        }
        self.shortcuts.was_direct = true;
        // A row that has left its shard meanwhile looks deleted, although the condition may still choose it.
        if pushed.shards.len() > 1 || !matches!(shards.method, Method::Hash(_) | Method::Reference) {
            self.coordinator.barrier.settled().await;
            if self.coordinator.commits.last(shards.storage).moving > Some(self.started) {
                let message = "a row may have been moved to another shard by a concurrent update";
                return Err(
                    shoal::Error::new(state::SERIALIZATION_FAILURE, message).with_hint("Run the statement again.")
                );
            }
        }
        Ok(outcome)
    }
}
