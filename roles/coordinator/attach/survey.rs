//! Asks the workers which of them have a table, and what it looks like there.

use std::collections::{BTreeSet, HashMap};

use futures::future::try_join_all;
use itertools::Itertools;
use shoal::database::inspect::{Description, Question};
use shoal::database::profile::Profile;
use shoal::error::state;
use shoal::net::Peer;
use shoal::{Error, Result};

use super::copies::{MEMBERS, Member, shards_among};
use super::{Coordinator, Name};

/// The workers at one moment.
pub struct Survey<'a> {
    coordinator: &'a Coordinator,
    pub members: Vec<Member>,
    up: Vec<Peer>,
}

/// A table as the workers have it.
pub struct Found {
    /// The workers of each shard.
    pub shards: Vec<Vec<String>>,
    /// That of the first worker whose engine is the strictest, with the indexes that all have.
    pub description: Description,
    pub first_worker: String,
}

impl<'a> Survey<'a> {
    pub async fn begin(coordinator: &'a Coordinator) -> Result<Self> {
        let (mut members, up): (Vec<Member>, _) =
            (coordinator.engine.pool.json(MEMBERS, &[]).await?, coordinator.workers.up());
        // A server may have been promoted since its worker joined.
        let ask = |worker| coordinator.inspect::<Profile>(worker, Question::Profile);
        for (worker, profile) in up.iter().zip(try_join_all(up.iter().map(ask)).await?) {
            members.iter_mut().filter(|it| it.name == worker.name).for_each(|it| it.origin = profile.origin.clone());
        }
        Ok(Self { coordinator, members, up })
    }

    /// The workers that are up, of the listed shards or of all.
    fn asked(&self, listed: Option<&[String]>) -> Result<Vec<&Peer>> {
        let listed = listed.map(|listed| shards_among(&self.members, Some(listed), |_| true)).transpose()?;
        let is_listed = |worker: &&Peer| listed.as_ref().is_none_or(|it| it.concat().contains(&worker.name));
        Ok(self.up.iter().filter(is_listed).collect())
    }

    /// The tables that any worker has in a schema.
    pub async fn tables(&self, schema: &str, listed: Option<&[String]>) -> Result<BTreeSet<String>> {
        let ask = |worker| self.coordinator.inspect::<Vec<String>>(worker, Question::Tables(schema.into()));
        Ok(try_join_all(self.asked(listed)?.into_iter().map(ask)).await?.into_iter().flatten().collect())
    }

    /// None if no worker that is up has it.
    pub async fn find(&self, (schema, name): &Name, listed: Option<&[String]>) -> Result<Option<Found>> {
        let (asked, question) = (self.asked(listed)?, Question::Describe(schema.clone(), name.clone()));
        let answers: Vec<Option<Description>> =
            try_join_all(asked.iter().map(|worker| self.coordinator.inspect(worker, question.clone()))).await?;
        let mut answers: HashMap<_, _> = asked.iter().map(|it| &*it.name).zip(answers).collect();
        if answers.values().all(Option::is_none) {
            return Ok(None);
        }
        let table = format!("{schema}.{name}");
        let shards = self.shards(&table, listed, &answers)?;
        let copies = shards.iter().flatten().filter_map(|worker| Some((worker, answers.remove(&**worker)??)));
        let mut copies = copies.sorted_by_key(|(_, description)| description.looseness);
        let Some((first, mut description)) = copies.next() else { return Ok(None) };
        check_usable(&table, first, &description)?;
        for (worker, mut other) in copies {
            check_usable(&table, worker, &other)?;
            if other.looseness > description.looseness {
                other.definition = other.definition.read_as(&description.definition);
            }
            let (here, there) = (format!("on {first}"), format!("on {worker}"));
            if let Some(difference) = description.definition.difference(&here, &other.definition, &there) {
                let message = format!("table {table} differs between shards: {difference}");
                return Err(Error::new(state::INVALID_TABLE_DEFINITION, message));
            }
            description.indexed.retain(|column| other.indexed.contains(column));
        }
        Ok(Some(Found { first_worker: first.clone(), shards, description }))
    }

    fn shards(
        &self,
        table: &str,
        listed: Option<&[String]>,
        answers: &HashMap<&str, Option<Description>>,
    ) -> Result<Vec<Vec<String>>> {
        let shards = shards_among(&self.members, listed, |worker| answers.get(worker).is_none_or(Option::is_some))?;
        let mut holding = Vec::new();
        for shard in shards {
            let (answers, names) =
                (shard.iter().filter_map(|it| answers.get(&**it)).collect_vec(), shard.join(" and "));
            if answers.is_empty() {
                return Err(Error::connection(format!("table {table} may have a shard on {names}, which is down"))
                    .with_hint(
                        "Start it, or list the workers that have the table: workers => '{worker-1, worker-2}'.",
                    ));
            } else if answers.iter().any(|answer| answer.is_some()) {
                holding.push(shard);
            } else if listed.is_some() {
                return Err(Error::new(state::UNDEFINED_TABLE, format!("table {table} does not exist on {names}")));
            }
        }
        Ok(holding)
    }
}

fn check_usable(table: &str, worker: &str, description: &Description) -> Result<()> {
    let refuse = |code, message: String| Err(Error::new(code, message));
    if !description.is_table {
        refuse(state::WRONG_OBJECT_TYPE, format!("{table} is not a table on {worker}"))
    } else if !description.is_readable {
        refuse(state::INSUFFICIENT_PRIVILEGE, format!("permission denied for table {table} on {worker}"))
            .map_err(|error| error.with_hint("Grant the worker's role USAGE on the schema and SELECT on the table."))
    } else if description.hides_rows {
        refuse(state::INSUFFICIENT_PRIVILEGE, format!("row-level security would hide rows of {table} on {worker}"))
            .map_err(|error| error.with_hint("Give the worker's role BYPASSRLS."))
    } else if description.blueprint["columns"].is_null() {
        refuse(state::FEATURE_NOT_SUPPORTED, format!("table {table} cannot be attached: it has no columns"))
    } else {
        Ok(())
    }
}
