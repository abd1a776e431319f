//! Takes up what `shoal.attach_table` and its like have asked for, in the transaction of their statement.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::json;
use shoal::catalog::attachment::PRIMARY_KEY;
use shoal::database::inspect::Description;
use shoal::database::postgres::attached::DESCRIBE;
use shoal::database::postgres::wire::Frame;
use shoal::error::state;
use shoal::types::quoting::{array_literal, json_list};
use shoal::{Error, Result};

use super::super::attach::declaration::{Arguments, Declaration, Placement, Ranks};
use super::super::attach::partition_file::PartitionFile;
use super::super::attach::survey::{Found, Survey};
use super::super::attach::{AttachedTable, Name, invalid};
use super::Session;

/// What `shoal.take_requests` gives.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Table { table: Meanings, as_name: Option<(Option<String>, String)>, arguments: Arguments },
    Schema(SchemaRequest),
    Load { table: Meanings, location: Option<String> },
    Reducers { name: String, location: Option<String> },
    Check(u32),
}

/// What `shoal.meanings` gives.
#[derive(Deserialize)]
struct Meanings {
    name: String,
    in_catalog: Option<u32>,
    schemas: Vec<String>,
}

#[derive(Deserialize)]
struct SchemaRequest {
    schema: String,
    as_name: String,
    reference_tables: BTreeSet<Option<String>>,
    except_tables: BTreeSet<Option<String>>,
    arguments: Arguments,
}

/// A table that is about to be attached.
struct Adoption {
    source: Name,
    name: Name,
    declaration: Declaration,
    found: Found,
}

fn has_column(found: &Found, column: &str) -> bool {
    found.description.definition.0.contains_key(&format!("column {column}"))
}

/// The entry of the table that has this name in the catalog, and that source.
fn earlier<'a>(attached: &'a [AttachedTable], name: &Name, source: &Name) -> Option<&'a AttachedTable> {
    attached.iter().find(|it| it.name == *name && it.source == *source)
}

impl Session {
    /// `done` is the statement's closing message.
    pub(super) async fn follow_requests(&mut self, done: &mut Frame) -> Result<()> {
        let coordinator = self.coordinator.clone();
        for request in self.catalog.json::<Vec<Request>>("SELECT shoal.take_requests()", &[]).await? {
            let survey = self.interruptible(Survey::begin(&coordinator)).await?;
            let attached: Vec<AttachedTable> = self.catalog.json("SELECT shoal.attached_tables()", &[]).await?;
            match request {
                Request::Table { table, as_name, arguments } => {
                    self.attach_table(&survey, &attached, table, as_name, arguments).await?
                }
                Request::Schema(request) => self.attach_schema(&survey, &attached, request).await?,
                Request::Load { table, location } => {
                    let arguments = self.read_partitions(location.unwrap_or_default()).await?;
                    let (name, only_workers) = (table.name.clone(), arguments.distribution_column.is_none());
                    match self.attach_table(&survey, &attached, table, None, arguments.clone()).await {
                        // The name is then that of a script's catalog.
                        Err(error) if error.code == state::UNDEFINED_TABLE && only_workers && !self.catalog.failed => {
                            self.set_script_workers(&name, "partitions", arguments).await?
                        }
                        attached => attached?,
                    }
                    done.body = "LOAD\0".into();
                }
                Request::Reducers { name, location } => {
                    let arguments = self.read_partitions(location.unwrap_or_default()).await?;
                    self.set_script_workers(&name, "reducers", arguments).await?;
                    done.body = "LOAD\0".into();
                }
                Request::Check(oid) => self.check_attached(&survey, &attached, oid).await?,
            }
            // The next request has to see what this one has changed.
            self.forward_asides().await;
        }
        Ok(())
    }

    async fn set_script_workers(&mut self, name: &str, part: &str, arguments: Arguments) -> Result<()> {
        let workers = arguments
            .workers
            .iter()
            .flatten()
            .flatten()
            .filter_map(|copies| copies.split('+').next())
            .map(|it| Some(it.trim()));
        self.catalog
            .run("SELECT shoal.set_script_workers($1, $2, $3)", &[name, part, &array_literal(workers)])
            .await
            .map(drop)
    }

    async fn read_partitions(&mut self, location: String) -> Result<Arguments> {
        let reading = tokio::task::spawn_blocking(move || PartitionFile::read(&location));
        let PartitionFile { mut arguments, colocate_with } =
            self.interruptible(async { reading.await.map_err(Error::internal)? }).await?;
        if let Some(name) = colocate_with {
            arguments.colocate_with =
                self.catalog.json("SELECT $1::pg_catalog.regclass::pg_catalog.oid", &[&name]).await?;
        }
        Ok(arguments)
    }

    async fn attach_table(
        &mut self,
        survey: &Survey<'_>,
        attached: &[AttachedTable],
        table: Meanings,
        as_name: Option<(Option<String>, String)>,
        arguments: Arguments,
    ) -> Result<()> {
        let entry_of = |oid: u32| attached.iter().find(|it| it.oid == oid);
        let beside = arguments.colocate_with.map(|oid| {
            entry_of(oid).map(|it| &it.declaration).ok_or_else(|| invalid("the table in colocate_with is not attached"))
        });
        let beside = beside.transpose()?;
        let candidates = match table.in_catalog.and_then(entry_of).filter(|_| as_name.is_none()) {
            Some(known) => vec![(known.source.clone(), known.name.clone())],
            None => {
                let (schema, name) = as_name.unwrap_or((None, table.name.clone()));
                let in_schema = |it: &String| {
                    ((it.clone(), table.name.clone()), (schema.clone().unwrap_or_else(|| it.clone()), name.clone()))
                };
                table.schemas.iter().map(in_schema).collect()
            }
        };
        for (source, name) in candidates {
            self.catalog.run("SELECT shoal.check_attachable($1)", &[&source.0]).await?;
            let before = earlier(attached, &name, &source).map(|it| &it.declaration);
            let declaration = Declaration::of(arguments.clone(), &source, before, beside)?;
            if let Some(found) = self.interruptible(survey.find(&source, declaration.workers.as_deref())).await? {
                return self.adopt(survey, attached, Adoption { source, name, declaration, found }).await;
            }
        }
        Err(Error::new(state::UNDEFINED_TABLE, format!("no worker that is up has a table \"{}\"", table.name))
            .with_field(b'D', format!("The schemas searched were: {}.", table.schemas.join(", "))))
    }

    async fn attach_schema(
        &mut self,
        survey: &Survey<'_>,
        attached: &[AttachedTable],
        SchemaRequest { schema, as_name, reference_tables, except_tables, arguments }: SchemaRequest,
    ) -> Result<()> {
        self.catalog.run("SELECT shoal.check_attachable($1)", &[&schema]).await?;
        let (column, common) = (&arguments.distribution_column, Arguments { distribution_column: None, ..arguments });
        let listed = Declaration::of(common.clone(), &Name::default(), None, None)?.workers;
        let tables = self.interruptible(survey.tables(&schema, listed.as_deref())).await?;
        if tables.is_empty() {
            let message = format!("no worker that is up has a table in schema \"{schema}\"");
            return Err(Error::new(state::INVALID_SCHEMA_NAME, message));
        } else if let Some(name) =
            reference_tables.iter().chain(&except_tables).flatten().find(|it| !tables.contains(*it))
        {
            return Err(Error::new(state::UNDEFINED_TABLE, format!("no worker has a table \"{schema}.{name}\"")));
        }
        let mut is_column_used = column.is_none();
        for table in tables.into_iter().filter(|table| !except_tables.contains(&Some(table.clone()))) {
            let (source, name) = ((schema.clone(), table.clone()), (as_name.clone(), table.clone()));
            let before = earlier(attached, &name, &source).map(|it| &it.declaration);
            let mut declaration = Declaration::of(common.clone(), &source, before, None)?;
            let found = self.interruptible(survey.find(&source, declaration.workers.as_deref())).await?;
            let Some(found) = found else { continue };
            if reference_tables.contains(&Some(table)) {
                declaration.placement = Placement::Reference;
            } else if let Some(column) = column.clone().filter(|column| has_column(&found, column)) {
                declaration.placement = Placement::Colocated { scheme: format!("{schema} ({column})"), column };
                is_column_used = true;
            }
            self.adopt(survey, attached, Adoption { source, name, declaration, found }).await?;
        }
        match column.as_ref().filter(|_| !is_column_used) {
            Some(column) => Err(Error::new(state::UNDEFINED_COLUMN, format!("no table has a column \"{column}\""))),
            None => Ok(()),
        }
    }

    async fn adopt(&mut self, survey: &Survey<'_>, attached: &[AttachedTable], adoption: Adoption) -> Result<()> {
        let is_taken = "SELECT pg_catalog.to_jsonb(EXISTS (SELECT FROM pg_catalog.pg_class
            JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE nspname = $1 AND relname = $2))";
        let Adoption { source, name, declaration, found } = &adoption;
        if earlier(attached, name, source).is_none() && self.catalog.json(is_taken, &[&name.0, &name.1]).await? {
            let message = format!("relation \"{}\" already exists in the catalog", name.1);
            return Err(Error::new(state::DUPLICATE_TABLE, message).with_hint("Drop it, or give another with as_name."));
        } else if let Some(column) = declaration.placement.column().filter(|column| !has_column(found, column)) {
            let message = format!("column \"{column}\" of relation \"{}\" does not exist", source.1);
            return Err(Error::new(state::UNDEFINED_COLUMN, message));
        }
        let shell = self.make_shell(&adoption).await?;
        let Adoption { source, mut declaration, found: Found { mut shards, description, .. }, .. } = adoption;
        if matches!(declaration.placement, Placement::Reference) {
            shards = vec![shards.concat()];
        }
        shards.iter_mut().for_each(|copies| declaration.put_in_order(copies, &survey.members));

        let (placement, mut ranks) = (&mut declaration.placement, Ranks::new());
        let keys = json_list(placement.keys_mut().into_iter().map(|key| key.clone()));
        if let Placement::Range { column, .. } | Placement::List { column, .. } = &placement {
            let ranked = self.catalog.json("SELECT shoal.rank_keys($1, $2, $3)", &[&shell, column, &keys]).await;
            ranks = ranked.map_err(|error| Error { fields: Vec::new(), ..error }.context("in the partitions"))?;
        }
        let (method, scheme) = placement.scheme(&shards, &ranks)?;
        // Another session may attach it again, under other styles.
        for key in placement.keys_mut() {
            ranks.get(key).into_iter().for_each(|(canonical, _)| key.clone_from(canonical));
        }
        let entry = json!({
            "relation": source.1, "method": method, "key_column": placement.column(), "scheme": scheme,
            "placements": shards,
            "attachment": { "schema": source.0, "definition": description.definition, "declaration": declaration },
        });
        self.catalog.run("SELECT shoal.record_attachment($1, $2)", &[&shell, &entry.to_string()]).await.map(drop)
    }

    /// Gives the shell's OID.
    async fn make_shell(&mut self, Adoption { source, name, declaration, found }: &Adoption) -> Result<String> {
        let Description { key, indexed, blueprint, definition, .. } = &found.description;
        let is_key_global = match &declaration.placement {
            Placement::Reference => true,
            other => found.shards.len() == 1 || key.iter().any(|column| other.column() == Some(column)),
        };
        let key = json_list(key.iter().filter(|_| is_key_global).cloned());
        let import = [&*name.0, &name.1, &blueprint.to_string(), &key, &json_list(indexed.iter().cloned())];
        let shell = self.catalog.run("SELECT shoal.import_definition($1, $2, $3, $4, $5)", &import).await;
        let shell = shell.map_err(|error| error.without_field(b'W').context(format!("cannot attach {}", source.1)))?;

        // Types that the catalog had before may be others by the same names.
        let mut made: Description = self.catalog.json(DESCRIBE, &[&name.0, &name.1]).await?;
        made.definition.0.extend(definition.0.get_key_value(PRIMARY_KEY).map(|(part, is)| (part.clone(), is.clone())));
        match definition.difference(&format!("on {}", found.first_worker), &made.definition, "in the catalog") {
            Some(difference) => {
                Err(Error::new(state::DUPLICATE_OBJECT, format!("cannot attach {}: {difference}", source.1))
                    .with_hint("Drop the catalog's version, with the tables that use it, and attach again."))
            }
            None => Ok(shell.unwrap_or_default()),
        }
    }
}
