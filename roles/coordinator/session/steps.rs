//! `map-and-shuffle` and `reduce`. A step whose output has one reader is only planned, and runs in that reader's
//! dataflow. Until then an empty temporary table stands for it, so that the catalog can analyze the reader.

use std::sync::Arc;

use itertools::Itertools;
use shoal::database::postgres::connection::BINARY;
use shoal::error::state;
use shoal::optimize::sharing::read_instead;
use shoal::plan::{Op, Query, Shuffle};
use shoal::sql::lexer::{lex, shift_position};
use shoal::sql::script::{Spread, Step, Verb};
use shoal::types::quoting::{quote_identifier, quote_literal};
use shoal::{Error, Result};

use super::analyze::Analysis;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::query::Approach;
use super::{Session, messages};

/// A step that is yet to run.
pub struct Output {
    /// Of the table that stands for it.
    pub oid: u32,
    query: Query,
    /// With the sources of the steps that it reads.
    analysis: Analysis,
}

/// The position of a result's column, by its name or as `c1`, `c2` and so on.
fn position_of(name: &str, checked: &Checked) -> Result<usize> {
    let counted = || name.strip_prefix('c')?.parse::<usize>().ok()?.checked_sub(1);
    let position = checked.description.iter().position(|field| field.name == name).or_else(counted);
    let missing = || Error::new(state::UNDEFINED_COLUMN, format!("the step's query has no column \"{name}\""));
    position.filter(|at| *at < checked.description.len()).ok_or_else(missing)
}

impl Session {
    pub(super) async fn step(&mut self, sql: &str, call: &Call) -> Result<Option<Cursor>> {
        let step = Step::parse(sql, &lex(sql, self.standard_strings))?;
        let workers = self.workers_of(&step).await?;
        if step.verb == Verb::Map && self.map_raw(sql, &step, &workers).await? {
            return Ok(None);
        }
        let query = step.statements[0];
        let checked = self.check(query, &[], false).await.map_err(|error| shift_position(error, sql, query))?;
        let spread = if let Verb::MapAndShuffle(spread) = &step.verb { Some(spread) } else { None };
        let names = match spread {
            Some(Spread::Hash(names)) => &names[..],
            Some(Spread::Range(name)) => std::slice::from_ref(name),
            _ => &[],
        };
        let keys: Vec<_> = names.iter().map(|name| position_of(name, &checked)).try_collect()?;
        let (planned, inputs) = self.plan_step(&step, query, &checked).await?;
        let is_piped = call.feeds_one_step && !matches!(spread, Some(Spread::Range(_) | Spread::RoundRobin));
        let call = Call { written: Some(sql.into()), ..call.clone() };
        let mut rows = match (planned, &step.output_table) {
            (Some((mut planned, analysis)), Some(name)) if is_piped => {
                let keys = keys.iter().map(|at| planned.output[*at].clone()).filter(|it| it.ty.has_native_equality());
                let shuffle = Shuffle { keys: keys.collect(), workers };
                planned.root = planned.root.then(Op::Shuffle(shuffle));
                let name = format!("pg_temp.{}", quote_identifier(name));
                self.catalog
                    .run(&format!("CREATE TEMP TABLE {name} ON COMMIT DROP AS {query}\nWITH NO DATA"), &[])
                    .await?;
                let oid = self.catalog.json("SELECT $1::pg_catalog.regclass::pg_catalog.oid", &[&name]).await?;
                self.transaction.outputs.push(Output { oid, query: planned, analysis });
                self.drop_inputs(&inputs).await?;
                messages::complete(&mut self.client, "PIPELINED");
                return Ok(None);
            }
            (planned, table) => {
                let call =
                    Call { formats: if table.is_some() { vec![BINARY] } else { call.formats.clone() }, ..call.clone() };
                match planned {
                    Some((planned, analysis)) => {
                        let approach = self.distributed(planned, &Arc::new(analysis), &checked)?;
                        self.open(query, approach, &checked, &call).await?
                    }
                    None => self.open_query(query, &call).await?,
                }
            }
        };
        let Some(name) = step.output_table.as_deref().map(quote_identifier) else {
            return self.drop_inputs(&inputs).await.map(|()| Some(rows));
        };
        self.create_from(&format!("CREATE TABLE {name} AS {query}\n"), &mut rows, &call).await?;
        self.drop_inputs(&inputs).await?;
        let Some(spread) = spread else { return Ok(None) };
        let method = match spread {
            Spread::Hash(_) => "hash",
            Spread::Range(_) => "range",
            Spread::RoundRobin => "round_robin",
        };
        let key = keys.first().map_or("NULL".into(), |at| quote_literal(&checked.description[*at].name));
        let body = format!("BEGIN PERFORM create_distributed_table({}, {key}, '{method}'); END", quote_literal(&name));
        self.define(&format!("DO {}", quote_literal(&body)), &Call::default(), false).await.map(|()| None)
    }

    pub(super) async fn explain_step(&mut self, sql: &str, analyze: bool, call: &Call) -> Result<Vec<String>> {
        let step = Step::parse(sql, &lex(sql, self.standard_strings))?;
        if step.verb == Verb::Map || step.output_table.is_some() {
            return Err(Error::unsupported("only a step whose rows go to the client can be explained"));
        }
        let query = step.statements[0];
        let checked = self.check(query, &[], false).await.map_err(|error| shift_position(error, sql, query))?;
        let (planned, inputs) = self.plan_step(&step, query, &checked).await?;
        let approach = match planned {
            Some((planned, analysis)) => self.distributed(planned, &Arc::new(analysis), &checked)?,
            None => self.approach(query, &checked, &[]).await?,
        };
        let lines = self.explain_planned(query, approach, &checked, analyze, call.clone()).await?;
        self.drop_inputs(&inputs).await.map(|()| lines)
    }

    /// The workers that a step's rows are for, or that a `map` runs on. None for all.
    async fn workers_of(&mut self, step: &Step<'_>) -> Result<Vec<String>> {
        if let Verb::Reduce(node) = &step.verb {
            if *node != self.coordinator.peer.name && self.coordinator.workers.last_known(node).is_none() {
                return Err(Error::new(state::UNDEFINED_OBJECT, format!("node \"{node}\" does not exist")));
            }
            return Ok(vec![node.clone()]);
        }
        let part = if step.verb == Verb::Map { "partitions" } else { "reducers" };
        let name = step.catalog_name.as_deref().unwrap_or("default");
        self.catalog.json("SELECT pg_catalog.to_jsonb(shoal.script_workers($1, $2))", &[name, part]).await
    }

    /// None if the usual way will do. Gives also the tables that stood for its inputs.
    async fn plan_step(
        &mut self,
        step: &Step<'_>,
        sql: &str,
        checked: &Checked,
    ) -> Result<(Option<(Query, Analysis)>, Vec<String>)> {
        let Some(analysis) = self.analyze(sql, checked, false).await? else { return Ok((None, Vec::new())) };
        let is_read = |output: &mut Output| analysis.sources.relations.values().any(|it| it.table.oid == output.oid);
        let inputs = self.transaction.outputs.extract_if(.., is_read).collect_vec();
        let is_reduce = matches!(step.verb, Verb::Reduce(_));
        if is_reduce
            && inputs.is_empty()
            && !matches!(self.approach(sql, checked, &[]).await?, Approach::Distributed(..))
        {
            return Ok((None, Vec::new()));
        }
        let (mut query, mut all) =
            (self.optimized(&analysis.normalized, Vec::new(), &analysis).await?, (*analysis).clone());
        if !is_reduce {
            query.root = query.root.then(Op::InPartitions);
        }
        let mut names = Vec::new();
        for Output { oid, query: input, analysis } in inputs {
            read_instead(&mut query, oid, &input);
            let gone = all.sources.relations.extract_if(.., |_, relation| relation.table.oid == oid);
            names.extend(gone.map(|(name, _)| name));
            all.sources.relations.extend(analysis.sources.relations);
        }
        Ok((Some((query, all)), names))
    }

    async fn drop_inputs(&mut self, tables: &[String]) -> Result<()> {
        for table in tables {
            self.catalog.run(&format!("DROP TABLE pg_temp.{table}"), &[]).await?;
        }
        Ok(())
    }
}
