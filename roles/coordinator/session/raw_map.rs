//! `map`: the user's own statements, sent to the workers' databases as they are.
//!
//! They run in the transaction's branches, so they commit everywhere or nowhere, and are never run again.

use futures::future::try_join_all;
use itertools::Itertools;
use shoal::catalog::{Table, shard_schema};
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::error::state;
use shoal::flow::protocol::WriteStep;
use shoal::sql::lexer::{lex, shift_position};
use shoal::sql::script::{Step, table_names};
use shoal::sql::statement::Statement;
use shoal::types::quoting::json_list;
use shoal::{Error, Result};

use super::super::branch::{Branch, adopting};
use super::write::calls_volatile;
use super::{Session, messages};

const SET_PATH: &str = "SELECT set_config('search_path', $1 || current_setting('search_path'), true)";

impl Session {
    /// False if it is one query of distributed tables, which is planned like any other step.
    pub(super) async fn map_raw(&mut self, sql: &str, step: &Step<'_>, workers: &[String]) -> Result<bool> {
        self.catalog.run("SELECT shoal.allow_map()", &[]).await?;
        let (context, tokens) =
            (self.context().await?, step.statements.iter().flat_map(|it| lex(it, true)).collect_vec());
        let names = json_list(step.statements.iter().flat_map(|it| table_names(&lex(it, true))).unique());
        let described: Vec<DescribedRelation> = self.catalog.json("SELECT shoal.mapped_tables($1)", &[&names]).await?;
        let statements = step.statements.iter().map(|sql| Statement::of(sql, true)).collect_vec();
        if matches!(statements[..], [Statement::Query(_)]) && !described.is_empty() {
            return Ok(false);
        } else if statements.iter().any(|it| matches!(it, Statement::Control(_) | Statement::Copy(_))) {
            return Err(Error::unsupported("a map can hold neither COPY nor a statement about its transaction"));
        } else if step.output_table.is_some() {
            return Err(Error::unsupported("only a map of one query of distributed tables has an output"));
        } else if context.is_read_only {
            return Err(Error::new(state::READ_ONLY_TRANSACTION, "cannot execute map in a read-only transaction"));
        }
        let mut tables = Vec::new();
        for relation in &described {
            tables.push(self.ready_table(relation).await?);
        }
        let (definitions, coordinator) = (self.definitions().await?, self.coordinator.clone());
        let is_volatile = calls_volatile(&tokens, &self.details(&definitions).await?.dictionary);
        let mut places = self.places_of(&tables).await?;
        if is_volatile && places.iter().any(|(copies, _)| copies.len() > 1) {
            return Err(Error::unsupported("a volatile function in a map would make the copies of a shard differ"));
        }
        let writable = "SELECT pg_catalog.to_jsonb(ARRAY(SELECT name FROM shoal.nodes WHERE NOT read_only))";
        let all: Vec<String> = self.catalog.json(writable, &[]).await?;
        for name in if workers.is_empty() { &all } else { workers }.iter().filter(|_| tables.is_empty()) {
            let worker = coordinator.workers.peer(name).ok_or_else(|| Error::connection(format!("{name} is down")))?;
            places.push((vec![self.branch_for(worker, &context).await?], String::new()));
        }
        let restore = adopting(&context.environment());
        let mut replies = Vec::new();
        for (copies, path) in &places {
            let own = step.statements.iter().map(|text| (*text, WriteStep::run(*text, Vec::new())));
            let steps = [("", WriteStep::run(SET_PATH, vec![path.clone()]))]
                .into_iter()
                .chain(own)
                .chain([("", restore.clone())]);
            replies
                .extend(steps.cartesian_product(copies).map(|((text, step), copy)| (copy.id, (text, copy.send(step)))));
        }
        // Each branch answers in order, and the first of its errors is the cause of the others.
        let by_branch = replies.into_iter().into_group_map().into_values().map(async |replies| {
            for (text, reply) in replies {
                reply.all().await.map_err(|error| shift_position(error, sql, text))?;
            }
            Ok(())
        });
        self.interruptible(try_join_all(by_branch.collect_vec())).await?;
        for table in &tables {
            self.written(table)?.rows += 1;
        }
        self.transaction.has_run = true;
        messages::complete(&mut self.client, &format!("MAP {}", places.len()));
        Ok(true)
    }

    /// For each shard of some co-located tables: its copies, and the schemas in which their names mean that shard.
    async fn places_of(&mut self, tables: &[Table]) -> Result<Vec<(Vec<Branch>, String)>> {
        let Some(first) = tables.first() else { return Ok(Vec::new()) };
        let placements = &first.own_shards()?.placements;
        for table in tables {
            if table.own_shards()?.placements != *placements {
                let message =
                    format!("a map runs on each shard, and {} and {} are not co-located", first.name, table.name);
                return Err(Error::unsupported(message));
            }
        }
        let mut places = Vec::new();
        for shard in 0..placements.len() {
            let (mut copies, mut path) = (Vec::new(), String::new());
            for table in tables {
                copies = self.copies_of(table, shard).await?;
                path += &format!("{}, ", shard_schema(table.own_shards()?.storage, shard));
            }
            places.push((copies, path));
        }
        Ok(places)
    }
}
