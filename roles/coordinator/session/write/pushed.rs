//! An `UPDATE` or `DELETE` that each shard can run by itself.

use futures::future::try_join_all;
use itertools::Itertools;
use shoal::Result;
use shoal::catalog::Method;
use shoal::error::state;
use shoal::flow::protocol::WriteStep;
use shoal::plan::{Expr, Op, Plan, Query};
use shoal::sql::write::{Assignment, Verb};

use super::super::super::barrier::Side;
use super::super::super::branch::Branch;
use super::super::super::cut::SNAPSHOT_PATIENCE;
use super::super::Session;
use super::changes::rows_of;
use super::{Outcome, Writing};

pub struct Pushed {
    shards: Vec<usize>,
    clauses: Clauses,
}

/// For a shard, on which the first of the tables is `t` and the second `excluded`.
pub struct Clauses {
    /// With its keyword.
    pub set: String,
    pub condition: String,
    /// Whether the condition fixes the distribution column to what is assigned to it, if anything is.
    keeps_key: bool,
}

impl Pushed {
    fn sql(&self, verb: Verb, table: &str, condition: &str) -> String {
        let verb = if verb == Verb::Update { "UPDATE" } else { "DELETE FROM" };
        format!("{verb} {table} t {}WHERE {condition}", self.clauses.set)
    }

    pub(super) fn explain(&self, writing: &Writing) -> Vec<String> {
        let count = writing.table.shards.as_ref().map_or(0, |shards| shards.placements.len());
        let sql = self.sql(writing.text.verb, writing.text.table, &self.clauses.condition);
        vec![format!("Pushdown to {} of {count} shards: {sql}", self.shards.len())]
    }
}

/// Whether a column that is assigned this value has it already, in any row that passes the condition.
fn has_already(column: &Expr, value: &Expr, condition: &Expr) -> bool {
    let (value, is_column) = (value.without_relabeling(), |it: &Expr| it.without_relabeling() == column);
    let is_value = |it: &Expr| {
        let kinds = [it.without_relabeling(), value, column].map(|it| it.ty().kind());
        let are_alike = kinds.iter().all_equal() || kinds.iter().all(|kind| kind.is_integer());
        are_alike && value.as_text().is_some() && it.without_relabeling().as_text() == value.as_text()
    };
    let fixes = |term: &Expr| matches!(term.as_binary(), Some((a, "=", b)) if (is_column(a) && is_value(b)) || (is_column(b) && is_value(a)));
    is_column(value) || condition.clone().into_conjuncts().iter().any(fixes)
}

impl Writing<'_> {
    pub(super) fn assigns_key(&self, assignment: &Assignment) -> bool {
        self.table.key().is_some_and(|at| self.table.columns[at].sql_name == assignment.column)
    }
}

impl Session {
    /// Gives also the query for the rows that the condition chooses.
    pub(super) async fn shard_clauses(
        &mut self,
        writing: &Writing<'_>,
        assignments: &[Assignment<'_>],
        condition: &str,
        tables: &str,
    ) -> Result<(Clauses, Query)> {
        // A subscript is an expression too, which would reach the shard unchecked.
        let is_plain = |it: &Assignment| {
            it.target[it.column.len()..].bytes().all(|byte| !b"($'".contains(&byte))
                && !(it.target.contains('[') && it.target.contains('.'))
        };
        if assignments.iter().any(|it| it.value == "DEFAULT" || !is_plain(it)) {
            return Err(shoal::Error::unsupported("it assigns a default, or to a computed element"));
        }
        let condition = if condition.is_empty() { "true" } else { condition };
        let mut values = Vec::new();
        let column_of = |it: &Assignment| writing.table.columns.iter().find(|column| column.sql_name == it.target);
        for assignment @ Assignment { value, .. } in assignments {
            // A row has its column's type only as long as it stands in the assignment.
            values.push(match column_of(assignment) {
                _ if !value.starts_with("ROW(") => value.clone(),
                Some(column) => format!("({value})::{}", column.ty.name()),
                None => return Err(shoal::Error::unsupported("it assigns a row to a part of a column")),
            });
        }
        let list = values.iter().map(String::as_str).chain([condition]).join(", ");
        let mut portable =
            self.portable(&format!("SELECT {list} FROM {tables}"), writing.analysis, writing.checked).await?;
        let casts = &writing.analysis.details.dictionary.custom_casts;
        let needs_cast = |(assignment, value): (&Assignment, &Expr)| {
            let column = column_of(assignment);
            casts.iter().any(|(from, to)| *from == value.ty().oid() && column.is_none_or(|it| it.ty.oid() == *to))
        };
        if assignments.iter().zip(&portable.exprs).any(needs_cast) {
            return Err(shoal::Error::unsupported("it may need a cast that only the catalog has"));
        }
        let condition = portable.exprs.pop().unwrap_or(Expr::boolean(true));
        let print = |expr| portable.print(expr, &["t", "excluded"]);
        let set = assignments
            .iter()
            .zip(&portable.exprs)
            .map(|(it, value)| format!("{} = {}", it.target, print(value)))
            .join(", ");
        let columns = portable.scans.first().map_or(&[][..], |scan| &scan.columns);
        let key = columns.iter().find(|(_, at)| writing.table.key() == Some(*at)).map(|(column, _)| column.expr());
        let keeps_key =
            assignments.iter().zip(&portable.exprs).filter(|(it, _)| writing.assigns_key(it)).all(|(it, value)| {
                it.target == it.column && key.as_ref().is_some_and(|key| has_already(key, value, &condition))
            });
        let set = if set.is_empty() { set } else { format!("SET {set} ") };
        let clauses = Clauses { set, condition: print(&condition), keeps_key };
        let chosen = portable.scans.into_iter().next().map(|scan| Plan::leaf(Op::Scan(scan))).unwrap_or_default();
        let root = chosen.filter(condition.into_conjuncts());
        Ok((clauses, Query { root, output: Vec::new(), ..portable.query }))
    }

    /// None if its rows have to be found by a query.
    pub(super) async fn pushed(&mut self, writing: &Writing<'_>) -> Result<Option<Pushed>> {
        let text = &writing.text;
        let is_alone = text.with.is_empty() && text.others.is_empty() && !writing.reads_shards(text.returning);
        if !is_alone || writing.is_restricted() {
            return Ok(None);
        }
        let table = format!("{} {}", text.table, text.alias);
        let (clauses, mut query) = match self.shard_clauses(writing, &text.assignments, text.condition, &table).await {
            Err(error) if error.is_unsupported() && !self.catalog.failed => return Ok(None),
            Ok((clauses, _)) if !clauses.keeps_key => return Ok(None),
            printed => printed?,
        };
        self.prune(&mut query, writing.analysis).await?;
        let (scans, count) = (query.root.scans(), writing.table.own_shards()?.placements.len());
        let shards = (0..count).filter(|shard| scans.iter().all(|scan| scan.wants(*shard))).collect();
        Ok(Some(Pushed { shards, clauses }))
    }

    /// Gives each shard's first copy a cursor that locks the chosen rows, all with snapshots of one cut. An `UPDATE`
    /// takes its snapshot only when its turn comes.
    async fn declare_choices(&mut self, writing: &Writing<'_>, pushed: &Pushed) -> Result<Vec<Branch>> {
        let (coordinator, shards, mut firsts) = (self.coordinator.clone(), writing.table.own_shards()?, Vec::new());
        for shard in &pushed.shards {
            firsts.push(self.copies_of(&writing.table, *shard).await?.remove(0));
        }
        let on_each = |sql: &dyn Fn(usize) -> String| {
            let steps = firsts.iter().zip(&pushed.shards);
            try_join_all(
                steps.map(|(first, shard)| first.send(WriteStep::run(sql(*shard), Vec::new())).all()).collect_vec(),
            )
        };
        let strength = if writing.text.verb == Verb::Update { "NO KEY UPDATE" } else { "UPDATE" };
        let declare = |shard: usize| {
            format!(
                "DECLARE shoal_choice{shard} CURSOR FOR SELECT pg_catalog.set_config('shoal.chosen',
                ARRAY(SELECT t.ctid FROM {} t WHERE {} FOR {strength})::text, true)",
                shards.sql_name(shard),
                pushed.clauses.condition
            )
        };
        let together = async {
            for patience in std::iter::successors(Some(SNAPSHOT_PATIENCE), |patience| Some(*patience * 2)) {
                let pass = coordinator.barrier.enter(Side::Reading).await;
                let mut declared = std::pin::pin!(on_each(&declare));
                if let Ok(answers) = tokio::time::timeout(patience, &mut declared).await {
                    return answers.map(drop);
                }
                drop(pass);
                declared.await?;
                on_each(&|shard| format!("CLOSE shoal_choice{shard}")).await?;
            }
            Ok(())
        };
        self.interruptible(together).await?;
        Ok(firsts)
    }

    /// The shards take their turns in order, so that two such statements cannot each wait for the other.
    pub(super) async fn run_pushed(&mut self, writing: &Writing<'_>, pushed: &Pushed) -> Result<Outcome> {
        let (shards, mut outcome) = (writing.table.own_shards()?, Outcome::default());
        let checks = writing.has_domains() && writing.text.verb == Verb::Update;
        let is_wanted = checks || !writing.text.returning.is_empty();
        let needs_cut = pushed.shards.len() > 1 && !writing.checked.context.keeps_snapshot();
        let choosers = if needs_cut { self.declare_choices(writing, pushed).await? } else { Vec::new() };
        for (at, shard) in pushed.shards.iter().enumerate() {
            let mut condition = &*pushed.clauses.condition;
            if let Some(first) = choosers.get(at) {
                let steps =
                    ["MOVE", "CLOSE"].map(|verb| WriteStep::run(format!("{verb} shoal_choice{shard}"), Vec::new()));
                let [locked, closed] = steps.map(|step| first.send(step).all());
                self.interruptible(async { locked.await.and(closed.await) }).await?;
                condition = "t.ctid = ANY ((SELECT pg_catalog.current_setting('shoal.chosen')::tid[])::tid[])";
            }
            let statement = (pushed.sql(writing.text.verb, &shards.sql_name(*shard), condition), Vec::new());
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
