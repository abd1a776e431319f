//! The checks of foreign keys and of uniqueness across shards, with PostgreSQL's errors.

use itertools::Itertools;
use shoal::catalog::Table;
use shoal::error::state;
use shoal::flow::protocol::WriteStep;
use shoal::types::quoting::array_literal;
use shoal::{Error, Result};

use super::super::Session;
use super::probes::{Probe, Question, Sought};
use super::{Cause, ForeignKey};

/// Of the actions of a foreign key.
const NO_ACTION: char = 'a';
const RESTRICT: char = 'r';
const CASCADE: char = 'c';

fn all_keys<'k>(sought: &Sought<'k>) -> impl Iterator<Item = &'k str> {
    sought.iter().flat_map(|(_, keys)| keys).copied()
}

fn violation(code: &str, message: String, table: &Table, constraint: &str) -> Error {
    Error::new(code, message).with_field(b't', &table.name).with_field(b'n', constraint)
}

impl Session {
    /// How an error's detail starts. The value is only for a role that may read it.
    async fn key_in_detail(&mut self, Probe { table, column, .. }: Probe<'_>, key: &str) -> Result<String> {
        let may_read = "SELECT pg_catalog.to_json(pg_catalog.has_column_privilege($1::pg_catalog.oid, $2, 'SELECT'))";
        Ok(match self.catalog.json(may_read, &[&table.oid.to_string(), &column.name]).await? {
            true => format!("Key ({})=({key})", column.name),
            false => "Key".into(),
        })
    }

    /// Each shard's own index has seen to the keys that were added to it.
    pub(super) async fn check_unique(
        &mut self,
        own: Probe<'_>,
        index: &str,
        added: Sought<'_>,
        cause: Cause,
    ) -> Result<()> {
        if added.is_empty() {
            return Ok(());
        }
        let (oid, keys) = (own.table.oid.to_string(), array_literal(all_keys(&added).map(Some)));
        self.run_in_utf8("SELECT shoal.lock_keys($1, $2, $3)", &[&oid, &own.column.name, &keys]).await?;

        let mut sought = own.in_all_shards(&[]);
        for (shard, keys) in &mut sought {
            keys.extend(added.iter().filter(|(home, _)| home != shard).flat_map(|(_, keys)| keys));
        }
        let Some((_, key)) = self.probe(own, Question::AnyPresent, &sought).await?.pop() else {
            return self.check_none_hidden(own, &sought).await;
        };
        let detail = format!("{} already exists.", self.key_in_detail(own, &key).await?);
        let error = match cause {
            Cause::Upsert => {
                Error::unsupported(format!("ON CONFLICT cannot handle a conflict in \"{index}\" with another shard"))
            }
            _ => {
                let message = format!("duplicate key value violates unique constraint \"{index}\"");
                violation(state::UNIQUE_VIOLATION, message, own.table, index)
            }
        };
        Err(error.with_field(b'D', detail))
    }

    pub(super) async fn check_parents(&mut self, child: &Table, key: &ForeignKey, added: Sought<'_>) -> Result<()> {
        if added.is_empty() {
            return Ok(());
        }
        let parent = self.other_table(key).await?;
        let referred = Probe::of(&parent, &key.referred)?;
        let Some((shard, value)) = self.probe(referred, Question::AnyAbsent, &added).await?.pop() else {
            return Ok(());
        };
        if self.is_elsewhere(referred, &value, shard).await? {
            let message = format!("could not serialize access due to a concurrent change of table {}", parent.name);
            return Err(Error::new(state::SERIALIZATION_FAILURE, message).with_hint("Run the statement again."));
        }
        let start = self.key_in_detail(Probe::of(child, &key.referring)?, &value).await?;
        let message =
            format!("insert or update on table \"{}\" violates foreign key constraint \"{}\"", child.name, key.name);
        Err(violation(state::FOREIGN_KEY_VIOLATION, message, child, &key.name)
            .with_field(b'D', format!("{start} is not present in table \"{}\".", parent.name)))
    }

    /// Whether a value that a shard lacks is on another. A table's key never is.
    async fn is_elsewhere(&mut self, probe: Probe<'_>, value: &str, shard: usize) -> Result<bool> {
        if probe.table.key().is_some_and(|at| probe.table.columns[at].name == probe.column.name) {
            return Ok(false);
        }
        let found = self.probe(probe, Question::Present, &probe.in_all_shards(&[value])).await?;
        Ok(found.iter().any(|(home, _)| *home != shard))
    }

    /// Removing a row has waited for all who were adding children to it, so those can be seen by now.
    pub(super) async fn check_children(
        &mut self,
        parent: &Table,
        key: &ForeignKey,
        removed: Sought<'_>,
        cause: Cause,
    ) -> Result<()> {
        if removed.is_empty() {
            return Ok(());
        }
        let (child, referred) = (self.other_table(key).await?, Probe::of(parent, &key.referred)?);
        let referring = Probe::of(&child, &key.referring)?;
        // Within one statement, another row of the shard may have taken the value over.
        let absent = self.probe(referred, Question::Absent, &removed).await?;
        let gone: Sought =
            absent.iter().map(|(shard, key)| (*shard, &**key)).into_group_map().into_iter().sorted().collect();
        let action = if cause == Cause::Delete { key.on_delete } else { key.on_update };
        if cause == Cause::Delete && action == CASCADE {
            self.delete_children(referring, &gone).await?;
        }
        let Some((shard, value)) = self.probe(referring, Question::AnyPresent, &gone).await?.pop() else {
            return self.check_none_hidden(referring, &gone).await;
        };
        let (start, name) = (self.key_in_detail(referred, &value).await?, &key.name);
        let error = if self.is_elsewhere(referred, &value, shard).await? {
            Error::unsupported(format!(
                "a row of table {} cannot move to another shard while rows of table {} follow it",
                parent.name, child.name
            ))
            .with_hint("Delete those rows first, and insert them again afterwards.")
        } else if matches!(action, NO_ACTION | RESTRICT) {
            let message = format!(
                "update or delete on table \"{}\" violates foreign key constraint \"{name}\" on table \"{}\"",
                parent.name, child.name
            );
            violation(state::FOREIGN_KEY_VIOLATION, message, &child, name)
        } else {
            Error::unsupported(format!(
                "foreign key \"{name}\" cannot change the distribution column of table {}",
                child.name
            ))
        };
        Err(error.with_field(b'D', format!("{start} is still referenced from table \"{}\".", child.name)))
    }

    async fn delete_children(&mut self, referring: Probe<'_>, gone: &Sought<'_>) -> Result<()> {
        let delete = |(shard, keys): &(usize, Vec<&str>)| {
            let sql = format!("DELETE {}", referring.rows_among(*shard, "$1"));
            (*shard, WriteStep::run(sql, vec![array_literal(keys.iter().copied().map(Some))]))
        };
        let replies = self.on_all_copies(referring.table, gone.iter().map(delete).collect()).await?;
        self.written(referring.table)?.rows += replies.iter().filter_map(|reply| reply.count).sum::<u64>();
        Box::pin(self.check_ties(referring.table, Cause::Delete)).await
    }
}
