//! Keeps each row of a table that follows a parent beside that parent's row.
//!
//! A join on the reference runs shard by shard, which is right as long as every referring row has its parent on its
//! own shard, and no referred value is on two. The shards note which keys a statement adds and removes, and both
//! rules are checked against those when it ends, under locks that last as long as the transaction.

mod checks;
mod probes;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak};

use arrow::array::ArrayRef;
use futures::future::try_join_all;
use itertools::Itertools;
use serde::Deserialize;
use shoal::catalog::{Table, shard_schema};
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::Parameter;
use shoal::database::postgres::convert::parameter;
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::flow::protocol::WriteStep;
use shoal::sql::write::{Verb, Write};
use shoal::types::Type;
use shoal::types::bytes::{bytes_of, texts_of};
use shoal::types::text::{TextStyle, render};
use shoal::{Error, Result};

use super::super::definitions::{Definitions, outdated_snapshot};
use super::Session;
use probes::{Probe, Question, Sought};

const VALUES_PER_STATEMENT: usize = 2000;

/// The kind of statement that has changed a table.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Insert,
    /// An `INSERT` with `ON CONFLICT`.
    Upsert,
    Update,
    Delete,
}

impl Cause {
    pub fn of(write: &Write) -> Self {
        match write.verb {
            Verb::Insert if write.conflict.is_some() => Self::Upsert,
            Verb::Insert => Self::Insert,
            Verb::Update => Self::Update,
            Verb::Delete => Self::Delete,
        }
    }
}

/// What `shoal.ties` gives.
#[derive(Deserialize)]
struct Ties {
    parents: Vec<ForeignKey>,
    children: Vec<ForeignKey>,
    /// The name and the column of each index that is unique across shards.
    unique: Vec<(String, String)>,
}

/// The ties of the tables that a session has written to, under one state of the definitions.
#[derive(Default)]
pub struct KnownTies {
    definitions: Weak<Definitions>,
    tables: HashMap<u32, Arc<Ties>>,
}

#[derive(Deserialize)]
struct ForeignKey {
    name: String,
    /// The table at its other end.
    other: DescribedRelation,
    referring: String,
    referred: String,
    /// As in `pg_constraint`.
    on_delete: char,
    on_update: char,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Change {
    Added,
    Removed,
}

/// A row of `shoal.take_notes`.
#[derive(Deserialize)]
struct Note {
    schema: String,
    column: String,
    change: Change,
    keys: Vec<String>,
}

/// For each column and change, the keys of each shard.
#[derive(Default)]
struct Notes(HashMap<(String, Change), BTreeMap<usize, BTreeSet<String>>>);

impl Notes {
    fn of(&self, column: &str, change: Change) -> Sought<'_> {
        let shards = self.0.get(&(column.to_owned(), change)).into_iter().flatten();
        shards.map(|(shard, keys)| (*shard, keys.iter().map(String::as_str).collect())).collect()
    }
}

impl Session {
    /// To be called after every statement that has written to a distributed table.
    pub(super) async fn check_ties(&mut self, table: &Table, cause: Cause) -> Result<()> {
        let Some(shards) = &table.shards else { return Ok(()) };
        // An old snapshot would not show a table that has come to follow this one.
        if self.has_newer_commit(shards.storage) {
            let (count, oid) = ("SELECT shoal.shards_of($1) -> 'watches'", table.oid.to_string());
            if self.coordinator.engine.pool.json::<usize>(count, &[&oid]).await? != shards.watches {
                return Err(outdated_snapshot());
            }
        }
        if shards.watches == 0 {
            return Ok(());
        }
        let notes = self.take_notes(table).await?;
        if notes.0.is_empty() {
            return Ok(());
        }
        let ties = self.ties(table).await?;
        for (index, column) in &ties.unique {
            self.check_unique(Probe::of(table, column)?, index, notes.of(column, Change::Added), cause).await?;
        }
        for key in &ties.parents {
            self.check_parents(table, key, notes.of(&key.referring, Change::Added)).await?;
        }
        for key in &ties.children {
            self.check_children(table, key, notes.of(&key.referred, Change::Removed), cause).await?;
        }
        Ok(())
    }

    /// For a table whose rows have just been moved to its shards, which took no notes of them.
    pub(super) async fn check_all_parents(&mut self, table: &Table) -> Result<()> {
        let shards = table.own_shards()?;
        let Some(at) = table.key().filter(|_| shards.watches > 0) else { return Ok(()) };
        let (ties, key) = (self.ties(table).await?, &table.columns[at].name);
        for shard in (0..shards.placements.len()).filter(|_| !ties.parents.is_empty()) {
            let all = WriteStep::run("SELECT shoal.all_keys($1, $2)", vec![shards.sql_name(shard), key.clone()]);
            let replies = self.copies_of(table, shard).await?[0].send(all);
            let rows = self.interruptible(replies.all()).await?.rows;
            let keys = self.texts_in(&rows)?;
            for parent in &ties.parents {
                self.check_parents(table, parent, vec![(shard, keys.iter().map(String::as_str).collect())]).await?;
            }
        }
        Ok(())
    }

    /// The shard of the parent row that each key refers to. NULL goes to the first, and so does a key without a parent,
    /// for [`Self::check_ties`] to refuse once the shard has had its say about the row.
    pub(super) async fn shards_of_parents(&mut self, table: &Table, keys: &ArrayRef, ty: &Type) -> Result<Vec<usize>> {
        let ties = self.ties(table).await?;
        let Some(key) = ties.parents.first() else {
            return Err(Error::unsupported(format!("the shard for a new row of table {} is not known", table.name)));
        };
        let (parent, keys) = (self.other_table(key).await?, self.spelled(keys, ty).await?);
        let probe = Probe::of(&parent, &key.referred)?;
        let sought = probe.in_all_shards(&keys.iter().flatten().map(String::as_str).unique().collect_vec());
        let found = self.probe(probe, Question::Present, &sought).await?;
        let homes: HashMap<_, _> = found.into_iter().map(|(shard, key)| (key, shard)).collect();
        Ok(keys.iter().map(|key| key.as_ref().and_then(|key| homes.get(key)).copied().unwrap_or(0)).collect())
    }

    /// A column's values in canonical text form.
    async fn spelled(&mut self, values: &ArrayRef, ty: &Type) -> Result<Vec<Option<String>>> {
        let is_text = |texts: &ArrayRef| bytes_of(texts).flatten().all(|text| str::from_utf8(text).is_ok());
        if let Some(texts) = render(values, ty, TextStyle::CANONICAL).filter(is_text) {
            return Ok(texts_of(&texts).collect());
        }
        let (spoken, mut texts) = (self.catalog.charset.clone(), Vec::new());
        self.catalog.speak(&Charset::Utf8).await?;
        for rows in (0..values.len()).collect_vec().chunks(VALUES_PER_STATEMENT) {
            let typed = |row: &usize| Parameter { oid: ty.oid(), ..parameter(values, *row, ty.kind()) };
            let (numbers, parameters) = ((1..=rows.len()).map(|it| format!("${it}")), rows.iter().map(typed));
            texts.extend(
                self.literals(numbers, &parameters.collect_vec()).await.map_err(|error| error.without_field(b'W'))?,
            );
        }
        self.catalog.speak(&spoken).await.map(|()| texts)
    }

    /// Whether the transaction keeps a snapshot, which lacks a commit to these shards.
    fn has_newer_commit(&self, storage: i64) -> bool {
        let taken = self.transaction.work.cut.as_ref().map(|cut| cut.taken);
        taken.is_some() && self.coordinator.commits.last(storage).any >= taken
    }

    async fn other_table(&mut self, key: &ForeignKey) -> Result<Table> {
        let table = self.ready_table(&key.other).await?;
        self.definitions().await?.check_storage(table.oid, Some(table.own_shards()?.storage))?;
        Ok(table)
    }

    /// Once the other tables are locked, their definitions can be trusted to stay.
    async fn ties(&mut self, table: &Table) -> Result<Arc<Ties>> {
        let oid = table.oid.to_string();
        self.catalog.run("SELECT shoal.lock_ties($1)", &[&oid]).await?;
        let definitions = self.definitions().await?;
        if !std::ptr::eq(self.known_ties.definitions.as_ptr(), &*definitions) {
            self.known_ties = KnownTies { definitions: Arc::downgrade(&definitions), tables: HashMap::new() };
        } else if let Some(known) = self.known_ties.tables.get(&table.oid) {
            return Ok(known.clone());
        }
        let ties: Arc<Ties> = self.catalog.json("SELECT shoal.ties($1)", &[&oid]).await?;
        if !self.known_context().await?.keeps_snapshot() {
            self.known_ties.tables.insert(table.oid, ties.clone());
        }
        Ok(ties)
    }

    /// The copies of a shard have the same notes, and all of them have to be rid of those.
    async fn take_notes(&mut self, table: &Table) -> Result<Notes> {
        let (shards, environment) = (table.own_shards()?, self.known_context().await?.environment());
        let work = &mut self.transaction.work;
        let workers = work.branches().map(|branch| branch.worker.name.clone()).collect_vec();
        let branches = workers.iter().filter_map(|worker| work.branch_on(worker, &environment));
        let replies = branches.map(|it| it.send(WriteStep::run("SELECT shoal.take_notes()", Vec::new())).all());
        let replies = try_join_all(replies.collect_vec());
        let schemas: HashMap<_, _> =
            (0..shards.placements.len()).map(|it| (shard_schema(shards.storage, it), it)).collect();
        let mut notes = Notes::default();
        for reply in self.interruptible(replies).await? {
            for note in self.texts_in(&reply.rows)? {
                let Note { schema, column, change, keys } = serde_json::from_str(&note).map_err(Error::internal)?;
                let shard =
                    schemas.get(&schema).ok_or_else(|| Error::internal(format!("a write to {schema} is unchecked")))?;
                notes.0.entry((column, change)).or_default().entry(*shard).or_default().extend(keys);
            }
        }
        Ok(notes)
    }
}
