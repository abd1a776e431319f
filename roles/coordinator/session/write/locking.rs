//! `SELECT ... FOR UPDATE` and its kin, on one distributed table. Rows are locked where writes meet: on first copies.

use itertools::Itertools;
use shoal::database::postgres::generate::generate;
use shoal::flow::protocol::WriteStep;
use shoal::plan::{Op, kinds_of};
use shoal::sql::lexer::{find_outside, lex};
use shoal::{Error, Result};

use super::super::Session;
use super::super::analyze::{Analysis, Checked};
use super::super::cursor::Cursor;
use super::super::define::shards_of;
use super::super::dispatch::Call;
use super::super::router::{OneShard, scans_of, whole};

/// A normalized query without its locking clause, and that clause without the tables that it names.
fn split(sql: &str) -> Option<(&str, String)> {
    let tokens = lex(sql, true);
    let (query, clause) = tokens.split_at(find_outside(&tokens, |token| token.text == "FOR")?);
    let words = ["FOR", "NO", "KEY", "UPDATE", "SHARE", "NOWAIT", "SKIP", "LOCKED"];
    let clause = clause.iter().map(|token| token.text).filter(|word| words.contains(word)).join(" ");
    Some((&sql[..query.last()?.end()], clause))
        .filter(|(_, clause)| clause.contains("UPDATE") || clause.contains("SHARE"))
}

impl Analysis {
    /// Whether the query's own locking clause is about a distributed table.
    pub fn locks_shards(&self) -> bool {
        self.normalized.contains("FOR ") && split(&self.normalized).is_some()
    }
}

impl Session {
    pub(in super::super) async fn open_locking(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        checked: &Checked,
        call: &Call,
    ) -> Result<Cursor> {
        let refusal =
            |what: &str| Error::unsupported(format!("locking rows of a distributed table is not supported {what}"));
        let (text, clause) = split(&analysis.normalized).ok_or_else(|| refusal("in this form"))?;
        let unlocked = analysis.with_text(text);
        let query = self.optimized(text, checked.literals(&analysis.details.dictionary)?, &unlocked).await?;
        let is_plain =
            !query.root.contains(&|op| !matches!(op, Op::Scan(_) | Op::Filter(_) | Op::Project(_) | Op::Sort(_)));
        let scan =
            scans_of(&query.root).into_iter().exactly_one().ok().filter(|it| is_plain && it.table.shards.is_some());
        let scan = scan.ok_or_else(|| refusal("beside other tables or subqueries"))?;
        let shards = (0..shards_of(&scan.table)?.placements.len()).filter(|shard| scan.wants(*shard)).collect_vec();
        let sorts = |test: &dyn Fn(bool) -> bool| {
            query.root.contains(&|op| matches!(op, Op::Sort(it) if test(it.drops_rows())))
        };
        let is_merged = shards.len() > 1 && sorts(&|_| true);
        if is_merged && (sorts(&|limits| limits) || clause.contains("SKIP")) {
            return Err(refusal("with LIMIT, or with ORDER BY and SKIP LOCKED, over several shards")
                .with_hint("Restrict the distribution column to one value."));
        }
        let (plan, mut rows) = (whole(&query), Vec::new());
        for shard in shards {
            let first = self.copies_of(&scan.table, shard).await?.remove(0);
            let lock = WriteStep::run(format!("{} {clause}", generate(&plan, &OneShard(shard))), Vec::new());
            rows.extend(self.interruptible(first.send(lock).all()).await?.rows);
        }
        if is_merged {
            let approach = self.approach_to(unlocked.into(), checked, &call.formats).await?;
            return Box::pin(self.open(sql, approach, checked, call)).await;
        }
        let columns = plan.columns();
        Ok(Cursor::finished(checked, &columns, self.spool_of(&rows, kinds_of(&columns))?))
    }
}
