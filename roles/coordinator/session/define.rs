//! Statements that change a distributed table. They run on its shell first, and the shards follow what they did.

use itertools::Itertools;
use serde::Deserialize;
use shoal::catalog::policy::CLIENT;
use shoal::catalog::{Table, TableColumn, shard_schema};
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::copy_format::{Dialect, Format};
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::error::state;
use shoal::flow::protocol::WriteStep;
use shoal::sql::lexer::lex;
use shoal::types::Kind;
use shoal::types::binary::{RowDecoder, write_row};
use shoal::types::bytes::bytes_of;
use shoal::types::quoting::json_list;
use shoal::{Error, Result};

use super::super::loader::{Loader, key_of};
use super::Session;
use super::alter::{ColumnChanges, Conversions};
use super::dispatch::Call;
use super::routing::routes_by_catalog;
use super::write::Purpose;

/// What `shoal.blueprint` gives.
#[derive(Deserialize)]
struct Blueprint {
    state: String,
    relation: DescribedRelation,
    /// The indexes and constraints that the shards are to have.
    features: String,
    columns: String,
    changes: Option<ColumnChanges>,
}

/// For a shard's error in a statement that the catalog has accepted.
fn explain_missing(error: Error) -> Error {
    if ![state::UNDEFINED_OBJECT, state::UNDEFINED_FUNCTION, state::INVALID_SCHEMA_NAME].contains(&&*error.code) {
        return error;
    }
    Error::unsupported(format!("on a worker, {}", error.message))
        .with_hint("The workers get operators, operator classes and text search configurations only from extensions.")
}

impl Session {
    async fn set_driving(&mut self, driving: bool, inspecting: bool) -> Result<()> {
        let set = "SELECT pg_catalog.set_config('shoal.driving', $1, true),
            pg_catalog.set_config('shoal.inspecting', $2, true)";
        self.catalog
            .run(set, &[if driving { "on" } else { "off" }, if inspecting { "table" } else { "off" }])
            .await
            .map(drop)
    }

    pub(super) async fn define(&mut self, sql: &str, call: &Call, builds_indexes: bool) -> Result<()> {
        self.context().await?;
        let tokens = lex(sql, self.standard_strings);
        let (conversions, sql) = (self.conversions(sql, &tokens).await?, &self.sparing_guards(sql, &tokens).await?);
        self.set_driving(true, builds_indexes).await?;
        let mut done = self.relay_statement(sql, call).await?;
        self.set_driving(false, false).await?;
        // The commit would refuse this too, but only after all rows have been moved.
        if !self.transaction.in_block && !self.transaction.is_implicit_block {
            self.catalog.run("SELECT shoal.check_followers()", &[]).await?;
        }
        for blueprint in self.catalog.json::<Vec<Blueprint>>("SELECT shoal.unfinished()", &[]).await? {
            self.build(blueprint, &conversions).await?;
        }
        self.follow_requests(&mut done).await?;
        self.follow_rebalancing().await?;
        self.follow_caching().await?;
        self.forward_asides().await;
        self.forward(done).await;
        Ok(())
    }

    /// A described table, once the workers have the types and functions that it may need.
    pub(super) async fn ready_table(&mut self, relation: &DescribedRelation) -> Result<Table> {
        let definitions = self.definitions().await?;
        let details = self.details(&definitions).await?;
        self.ship_objects(&details, &self.coordinator.workers.up()).await?;
        self.table_of(relation, &details.dictionary).await
    }

    async fn build(&mut self, blueprint: Blueprint, conversions: &Conversions) -> Result<()> {
        let Blueprint { state, relation, features, columns, changes } = blueprint;
        let (coordinator, table) = (self.coordinator.clone(), self.ready_table(&relation).await?);
        let shards = table.own_shards()?;
        let named =
            |shard, last: &str| vec![shard_schema(shards.storage, shard), shards.relation.clone(), last.to_owned()];
        // New shards are empty and nobody looks for them, so they can come before the transaction's branches.
        // A branch with an older snapshot would not see them, though.
        let create = |shard| ("SELECT shoal.create_shard($1, $2, $3)".to_owned(), named(shard, &columns));
        if state != "altered" && self.known_context().await?.keeps_snapshot() {
            let step = |(sql, parameters)| WriteStep::run(sql, parameters);
            self.on_every_shard(&table, |shard| step(create(shard))).await?;
        } else if state != "altered" {
            self.interruptible(coordinator.for_each_shard(shards, create)).await.map_err(explain_missing)?;
        }
        self.written(&table)?.is_redefined = true;
        if state == "new"
            && self.catalog.run(&format!("SELECT 1 FROM ONLY {} LIMIT 1", table.sql_name), &[]).await?.is_some()
        {
            self.move_rows(&table.sql_name, &table).await?;
            self.check_all_parents(&table).await?;
        }
        let alteration = changes
            .filter(|_| state == "altered")
            .map(|it| it.alteration(&table, conversions))
            .transpose()?
            .unwrap_or_default();
        if !alteration.commands.is_empty() {
            self.on_every_shard(&table, |shard| {
                WriteStep::run("SELECT shoal.trim_shard($1, $2, $3)", named(shard, &features))
            })
            .await?;
        }
        for command in &alteration.commands {
            self.on_every_shard(&table, |shard| {
                WriteStep::run("SELECT shoal.alter_shard($1, $2, $3)", named(shard, command))
            })
            .await?;
        }
        if !alteration.to_fill.is_empty() {
            if relation.policies.contains_key(CLIENT) {
                return Err(Error::unsupported("a new column cannot be filled in rows that row-level security hides"));
            }
            let set = alteration.to_fill.iter().map(|column| format!("{column} = DEFAULT")).join(", ");
            Box::pin(self.write(&format!("UPDATE {} SET {set}", table.sql_name), &Call::default(), Purpose::Inner))
                .await?;
        }
        self.on_every_shard(&table, |shard| {
            WriteStep::run("SELECT shoal.shape_shard($1, $2, $3)", named(shard, &features))
        })
        .await?;
        self.catalog.run("SELECT shoal.finish($1)", &[&table.oid.to_string()]).await.map(drop)
    }

    async fn on_every_shard(&mut self, table: &Table, step: impl Fn(usize) -> WriteStep) -> Result<()> {
        let steps = (0..table.own_shards()?.placements.len()).map(|shard| (shard, step(shard))).collect();
        self.on_all_copies(table, steps).await.map(drop).map_err(explain_missing)
    }

    /// Starts a `COPY` into all shards, with these clauses.
    pub(super) async fn loader(&mut self, table: &Table, clauses: String, format: Format) -> Result<Loader> {
        let (shards, mut copies) = (table.own_shards()?, Vec::new());
        for shard in 0..shards.placements.len() {
            copies.push(self.copies_of(table, shard).await?);
        }
        Ok(Loader::new(shards, copies, clauses, format))
    }

    /// Writes the rows of a catalog table with the same columns to the shards. Tells how many there were.
    pub(super) async fn move_rows(&mut self, source: &str, table: &Table) -> Result<u64> {
        let stored = || table.columns.iter().filter(|column| !column.generated);
        // A binary form that holds OIDs would be wrong on a worker, and a COPY has one format for all columns.
        let binary = stored().all(|column| column.ty.kind() != Kind::Spelled);
        let as_it_travels = |column: &TableColumn, binary: bool| match binary && column.ty.kind() != Kind::Spelled {
            true => (column.sql_name.clone(), column.ty.kind()),
            false => (format!("shoal.literal({})", column.sql_name), Kind::Text),
        };
        let key = key_of(table).map(|(at, _)| as_it_travels(&table.columns[at], true));
        let (values, kinds): (Vec<_>, Vec<_>) =
            stored().map(|column| as_it_travels(column, binary)).chain(key.clone()).unzip();
        let (width, dialect) =
            (stored().count(), Dialect { format: Format::Text, delimiter: b'\t', null: b"\\N".into() });

        let (clauses, format) =
            if binary { ("FROM STDIN (FORMAT binary)", Format::Binary) } else { ("FROM STDIN", Format::Text) };
        let mut loader =
            self.loader(table, format!("({}) {clauses}", stored().map(|it| &it.sql_name).join(", ")), format).await?;
        self.catalog.speak(&Charset::Utf8).await?;
        self.catalog.queue_rows(&format!("SELECT {} FROM ONLY {source}", values.join(", ")), &[])?;
        let spool = if routes_by_catalog(table) { Some(self.spool_rows(kinds.clone()).await?) } else { None };
        let mut spooled = spool.as_ref().map(|spool| spool.iter());
        let (mut decoder, mut more) = (RowDecoder::new(kinds.clone()), true);
        while more {
            let batch;
            (batch, more) = match &mut spooled {
                Some(batches) => batches.next().transpose()?.map_or((None, false), |batch| (Some(batch), true)),
                None => self.catalog.batch(&mut decoder).await?,
            };
            let Some(batch) = batch else { continue };
            let shards = match key {
                Some(_) => self.shards_for(table, batch.column(width)).await?,
                None => loader.take_turns(batch.num_rows()),
            };
            let mut texts = batch.columns()[..width].iter().filter(|_| !binary).map(bytes_of).collect_vec();
            let mut row = Vec::new();
            for (at, shard) in shards.into_iter().enumerate() {
                row.clear();
                match binary {
                    true => write_row(batch.columns(), at, &kinds[..width], &mut row),
                    false => dialect.write_row(texts.iter_mut().map(|it| (it.next().flatten(), false)), &mut row),
                }
                loader.push(shard, &row, None);
            }
            drop(texts);
            self.interruptible(loader.flush()).await?;
        }
        self.resume_encoding().await?;
        self.interruptible(loader.finish()).await.map(|()| loader.rows)
    }

    /// Runs a statement in a transaction of its own, and leaves the client's unnamed statement alone.
    async fn commit_alone(&mut self, sql: &str) -> Result<()> {
        self.catalog.sync().await?;
        self.catalog.queue(sql, &[])?;
        self.catalog.sync().await
    }

    /// `VACUUM` or `ANALYZE`. `command` is the statement without its tables.
    pub(super) async fn maintain(&mut self, sql: &str, command: &str, tables: &[&str], call: &Call) -> Result<()> {
        // VACUUM runs only as the first statement of a transaction, so the setting has to outlast one.
        let stands_alone = self.catalog.status == b'I' && !self.transaction.has_run;
        if stands_alone {
            self.commit_alone("SET shoal.inspecting = 'table'").await?
        } else {
            self.set_driving(false, true).await?
        }
        let done = self.relay_statement(sql, call).await;
        if stands_alone {
            self.commit_alone("RESET shoal.inspecting").await?;
        }
        let done = done?;
        self.set_driving(false, false).await?;
        self.context().await?;
        for relation in self
            .catalog
            .json::<Vec<DescribedRelation>>("SELECT shoal.maintainable($1)", &[&json_list(tables.iter().copied())])
            .await?
        {
            let (coordinator, table) = (self.coordinator.clone(), self.ready_table(&relation).await?);
            let table = coordinator.copies.table_in(&table.into(), &coordinator.copies.epoch());
            let shards = table.own_shards()?;
            // The application looks after its own tables, and Shoal only reads their statistics anew.
            if shards.is_attached() && (tables.is_empty() || !command.to_lowercase().starts_with("vacuum")) {
                coordinator.statistics.forget(shards.storage);
                continue;
            }
            let sql = |shard| format!("{command} {}", shards.sql_name(shard));
            match self.transaction.work.written.contains_key(&shards.storage) {
                true => self.on_every_shard(&table, |shard| WriteStep::run(sql(shard), Vec::new())).await?,
                false => {
                    self.interruptible(coordinator.for_each_shard(shards, |shard| (sql(shard), Vec::new()))).await?
                }
            }
            coordinator.statistics.forget(shards.storage);
        }
        self.forward(done).await;
        Ok(())
    }
}
