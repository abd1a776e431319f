//! `INSERT`, `UPDATE` and `DELETE`.
//!
//! The catalog works out new rows, with their defaults, casts and domains. A shard's first copy applies them under
//! PostgreSQL's own locks, and its other copies get exactly the changes that this made.

mod apart;
mod changes;
mod create_as;
mod insert;
mod locking;
mod parts;
mod policies;
mod pushed;
mod searched;
mod volatile;
mod with;

use std::sync::Arc;

use itertools::Itertools;
use shoal::catalog::dictionary::Dictionary;
use shoal::catalog::{Relation, Table};
use shoal::error::state;
use shoal::sql::lexer::{Token, lex};
use shoal::sql::parse::{qualified_calls, qualified_names};
use shoal::sql::write::{InsertedValues, Verb, Write, WritingWith};
use shoal::{Error, Result};

use super::analyze::Analysis;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::in_catalog::InCatalog;
use super::ties::Cause;
use super::{Session, messages};
use parts::Whole;

/// A write that is checked and analyzed.
struct Writing<'a> {
    /// As the client sent it.
    sql: &'a str,
    text: Write<'a>,
    /// An `INSERT` without its tail, if the catalog can run it as the client sent it.
    values: Option<&'a str>,
    table: Arc<Table>,
    analysis: &'a Analysis,
    checked: &'a Checked,
    call: &'a Call,
}

#[derive(Default)]
struct Outcome {
    count: u64,
    returned: Option<Cursor>,
}

impl Writing<'_> {
    /// Whether some normalized text names a distributed table, or anything that may lead to one.
    fn reads_shards(&self, text: &str) -> bool {
        let names = &self.analysis.definitions.names;
        let tokens = lex(text, true);
        let is_relation = |name: &str| self.analysis.sources.relations.get(name).map(|it| it.reads_shards);
        let is_reader = |(at, _): (usize, &str)| tokens[at + 2].name().is_some_and(|name| names.contains(&*name));
        qualified_names(text, &tokens).any(|(_, name)| is_relation(name) == Some(true))
            || qualified_calls(text, &tokens).filter(|(_, name)| is_relation(name).is_none()).any(is_reader)
    }

    fn whole(&self) -> Whole<'_> {
        Whole { sql: self.sql, analysis: self.analysis, checked: self.checked, call: self.call }
    }

    fn target(&self) -> &Relation {
        &self.analysis.sources.relations[self.text.table]
    }

    fn in_catalog<'s>(&'s self, sql: &'s str) -> InCatalog<'s> {
        InCatalog::of(self.analysis, sql, Vec::new())
    }

    fn refusal(&self, what: &str) -> Error {
        Error::unsupported_on(what, &self.table.name)
    }

    fn tag(&self, count: u64) -> String {
        match self.text.verb {
            Verb::Insert => format!("INSERT 0 {count}"),
            Verb::Update => format!("UPDATE {count}"),
            Verb::Delete => format!("DELETE {count}"),
        }
    }

    /// The columns that a new row gives values to, as a list.
    fn stored_columns(&self) -> String {
        self.table.columns.iter().filter(|column| !column.generated).map(|column| &column.sql_name).join(", ")
    }
}

/// Whether some text may call a function that gives another value each time.
pub fn calls_volatile(tokens: &[Token], dictionary: &Dictionary) -> bool {
    tokens.windows(2).any(|it| it[1].is("(") && it[0].name().is_some_and(|name| dictionary.may_be_volatile(&name)))
}

fn has_write(text: &str) -> bool {
    let writes = |pair: &[Token]| pair[0].is_any(&["(", ")"]) && ["INSERT", "UPDATE", "DELETE"].contains(&pair[1].text);
    lex(text, true).windows(2).any(writes)
}

/// What a write is run for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Client,
    /// As part of another statement.
    Inner,
    Explain {
        analyze: bool,
    },
}

/// What has become of a write.
pub enum WriteOutcome {
    /// It concerns no distributed table, and has not run.
    Local,
    Answered,
    Rows(Box<Cursor>),
    Explained(Vec<String>),
}

impl Session {
    pub(super) async fn write(&mut self, sql: &str, call: &Call, purpose: Purpose) -> Result<WriteOutcome> {
        let checked = self.check(sql, &call.parameters, true).await?;
        let (tokens, mut values) = (lex(sql, self.standard_strings), None);
        // The values differ each time, and nothing about them has to be known.
        if let Some((split, given)) = InsertedValues::split(sql, &tokens)
            && !self.names_distributed(given).await?
        {
            values = Some((split.rows, format!("{} DEFAULT VALUES {}", split.head, split.tail)));
        }
        let Some(mut analysis) = self.analyze(values.as_ref().map_or(sql, |(_, rest)| rest), &checked, true).await?
        else {
            return Ok(WriteOutcome::Local);
        };
        if let Some(with) = WritingWith::split(sql, &tokens).filter(|_| purpose == Purpose::Client) {
            return self.write_with(&with, &analysis, call).await.map_err(|error| error.without_field(b'P'));
        }
        let target = |analysis: &Analysis| {
            Write::parse(&analysis.normalized).and_then(|it| analysis.sources.relations.get(it.table).cloned())
        };
        if values.is_some() && target(&analysis).is_none_or(|it| it.table.shards.is_none()) {
            (values, analysis) = (None, self.analyze(sql, &checked, true).await?.unwrap_or(analysis));
        }
        let Some((text, target)) = Write::parse(&analysis.normalized).zip(target(&analysis)) else {
            return self.write_on_floor(sql, &analysis, &checked, call, purpose).await;
        };
        target.table.shards.iter().try_for_each(|shards| shards.check_writable())?;
        let restricted = analysis.changing(&text, &target);
        let (values, analysis, checked) =
            (values.map(|(rows, _)| rows), restricted.as_ref().unwrap_or(&analysis), &checked);
        let writing = Writing {
            sql: call.written.as_deref().unwrap_or(sql),
            text,
            values,
            table: target.table,
            analysis,
            checked,
            call,
        };
        let Write { with, verb, source, condition, .. } = writing.text;
        if writing.table.shards.is_none() {
            let is_planned = verb == Verb::Insert && !target.reads_shards && !has_write(with);
            if !is_planned
                || !(writing.reads_shards(source) || writing.reads_shards(with))
                || writing.tail_reads_shards()
                || writing.may_watch_itself()
            {
                return self.write_on_floor(sql, analysis, checked, call, purpose).await;
            }
        } else if has_write(with) {
            return Err(writing.refusal("this form of a write in WITH"));
        } else if writing.may_watch_itself() {
            return Err(writing
                .refusal("a volatile function that reads the written table")
                .with_hint("Declare it STABLE."));
        } else if condition.starts_with("CURRENT OF") {
            return Err(writing.refusal("WHERE CURRENT OF"));
        } else if writing
            .text
            .assignments
            .iter()
            .any(|it| it.shared.is_some() && calls_volatile(&lex(&it.value, true), &analysis.details.dictionary))
        {
            return Err(writing.refusal("assigning several columns from one volatile subquery"));
        }
        // The check has only explained the statement, which a read-only transaction may.
        if checked.context.is_read_only
            && writing.table.shards.is_some()
            && purpose != (Purpose::Explain { analyze: false })
        {
            let message = format!("cannot execute {} in a read-only transaction", format!("{verb:?}").to_uppercase());
            return Err(Error::new(state::READ_ONLY_TRANSACTION, message));
        }
        self.check_strings(analysis)?;
        self.ship_objects(&analysis.details, &self.coordinator.workers.up()).await?;
        self.run_write(&writing, purpose).await
    }

    async fn run_write(&mut self, writing: &Writing<'_>, purpose: Purpose) -> Result<WriteOutcome> {
        let pushed = if writing.text.verb == Verb::Insert { None } else { self.pushed(writing).await? };
        let mut lines = Vec::new();
        if let Purpose::Explain { analyze } = purpose {
            lines = match (&pushed, writing.text.verb) {
                (Some(pushed), _) => pushed.explain(writing),
                (None, Verb::Insert) => self.explain_insert(writing).await?,
                (None, _) => self.explain_searched(writing).await?,
            };
            if !analyze {
                return Ok(WriteOutcome::Explained(lines));
            }
        }
        let mut record = self.begin_record(writing.sql, &writing.checked.context.role);
        let mut outcome = match (&pushed, writing.text.verb) {
            (Some(pushed), _) => self.run_pushed(writing, pushed).await,
            (None, Verb::Insert) => self.insert(writing).await,
            (None, _) => self.run_searched(writing).await,
        };
        if outcome.is_ok() {
            outcome = self.check_ties(&writing.table, Cause::of(&writing.text)).await.and(outcome);
        }
        let outcome = outcome.map_err(|error| writing.without_hidden_values(error));
        record.add(outcome.as_ref().map_or(0, |it| it.count), &[]);
        record.end(outcome.as_ref().err());
        let Outcome { count, returned } = outcome?;
        if writing.table.shards.is_some() && count > 0 {
            self.written(&writing.table)?.rows += count;
        }
        self.transaction.has_run = true;
        Ok(match (purpose, returned) {
            (Purpose::Explain { .. }, _) => {
                WriteOutcome::Explained([lines, vec![format!("Rows written: {count}")]].concat())
            }
            (Purpose::Inner, None) => WriteOutcome::Answered,
            (_, Some(mut rows)) => {
                rows.tag = Some(writing.tag(count));
                WriteOutcome::Rows(Box::new(rows))
            }
            (Purpose::Client, None) => {
                self.forward_asides().await;
                messages::complete(&mut self.client, &writing.tag(count));
                WriteOutcome::Answered
            }
        })
    }

    /// A write whose target has to be a table of the catalog.
    async fn write_on_floor(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        checked: &Checked,
        call: &Call,
        purpose: Purpose,
    ) -> Result<WriteOutcome> {
        let reason = "this write to a table of the catalog is not planned";
        let lines = match purpose {
            Purpose::Explain { .. } => Some(Self::explain_floor(analysis, reason, checked)?),
            _ => None,
        };
        if let (Some(lines), Purpose::Explain { analyze: false }) = (&lines, purpose) {
            return Ok(WriteOutcome::Explained(lines.clone()));
        }
        let cursor = self.open_on_floor(sql, analysis, reason, checked, call).await?;
        Ok(match lines {
            Some(lines) => WriteOutcome::Explained(lines),
            None if !checked.description.is_empty() => WriteOutcome::Rows(Box::new(cursor)),
            None if purpose == Purpose::Inner => WriteOutcome::Answered,
            None => {
                self.forward_asides().await;
                messages::complete(&mut self.client, &self.catalog.last_tag);
                WriteOutcome::Answered
            }
        })
    }
}
