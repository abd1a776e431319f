//! `shoal.check_attached`: holds what was declared of an attached table against the workers and their rows.
//!
//! Each check is a query with an arm for each shard, in which a scan reads that shard alone and knows no scheme.

use std::sync::Arc;

use itertools::Itertools;
use shoal::catalog::{Method, Shards, Table};
use shoal::database::inspect::{changed, difference};
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::error::state;
use shoal::optimize::optimize;
use shoal::plan::Op;
use shoal::sql::bind::bind;
use shoal::types::bytes::texts_of;
use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};
use tokio::task::block_in_place;

use super::super::attach::AttachedTable;
use super::super::attach::copies::shards_among;
use super::super::attach::survey::Survey;
use super::Session;

/// A query for what is wrong, in words, and the workers of each of its scans.
struct Check {
    sql: String,
    scans: Vec<Vec<String>>,
}

/// Rows of `shard`, which is a worker's name, and `key`.
fn keys_of(tables: &[Table]) -> Result<Check> {
    let (mut arms, mut scans) = (Vec::new(), Vec::new());
    for (table, key) in tables.iter().filter_map(|table| Some((table, &table.columns[table.key()?]))) {
        for copies in &table.own_shards()?.placements {
            let shard = quote_literal(copies.iter().min().map_or("", String::as_str));
            arms.push(format!("SELECT {shard}::text AS shard, {} AS key FROM {}", key.sql_name, table.sql_name));
            scans.push(copies.clone());
        }
    }
    Ok(Check { sql: format!("({}) keys", arms.join(" UNION ALL ")), scans })
}

/// `steps` are the bounds or values that a key is compared with, each with the shard that it then belongs on.
fn misplaced(table: &Table, operator: &str, steps: Vec<(&String, usize)>, nulls: usize, rest: usize) -> Result<Check> {
    let (Check { sql: keys, scans }, shards) = (keys_of(std::slice::from_ref(table))?, table.own_shards()?);
    let worker = |shard: usize| quote_literal(shards.placements[shard].iter().min().map_or("", String::as_str));
    let ty = table.key().map_or("", |at| table.columns[at].ty.name());
    let step = |(value, shard): (&String, _)| {
        format!("WHEN key {operator} {}::{ty} THEN {}", quote_literal(value), worker(shard))
    };
    let (nulls, steps, rest) = (worker(nulls), steps.into_iter().map(step).join(" "), worker(rest));
    let sql = format!(
        "SELECT format('%s has %s misplaced row(s), such as with the key %s', shard, count(*),
           coalesce(min(key::text), 'NULL'))
         FROM {keys} WHERE shard <> CASE WHEN key IS NULL THEN {nulls} {steps} ELSE {rest} END GROUP BY shard ORDER BY shard"
    );
    Ok(Check { sql, scans })
}

fn scattered(tables: &[Table]) -> Result<Check> {
    let (Check { sql: keys, scans }, names) = (keys_of(tables)?, tables.iter().map(|table| &table.name).join(", "));
    let sql = format!(
        "SELECT format('among the rows of %s, the key %s is on both %s and %s', {}::text, coalesce(key::text, 'NULL'),
           min(shard), max(shard))
         FROM {keys} GROUP BY key HAVING min(shard) <> max(shard)",
        quote_literal(&names)
    );
    Ok(Check { sql, scans })
}

fn unequal(table: &Table, copies: Vec<Vec<String>>) -> Check {
    let row = format!("ROW({})::text", table.columns.iter().map(|column| &column.sql_name).join(", "));
    let digest = format!("count(*) AS rows, coalesce(sum(('x' || md5({row}))::bit(64)::bigint), 0) AS digest");
    let arm = |copy: &Vec<String>| {
        format!("SELECT {}::text AS copy, {digest} FROM {}", quote_literal(&copy[0]), table.sql_name)
    };
    let sql = format!(
        "SELECT 'its copies differ: ' || string_agg(format('%s has %s row(s)', copy, rows), ', ' ORDER BY copy)
         FROM ({}) copies HAVING min(digest) <> max(digest) OR min(rows) <> max(rows)",
        copies.iter().map(arm).join(" UNION ALL ")
    );
    Check { sql, scans: copies }
}

impl Session {
    pub(super) async fn check_attached(
        &mut self,
        survey: &Survey<'_>,
        attached: &[AttachedTable],
        oid: u32,
    ) -> Result<()> {
        let table = self.described_table(oid).await?;
        let (Some(entry), Some(shards @ Shards { attachment: Some(attachment), .. })) =
            (attached.iter().find(|entry| entry.oid == oid), &table.shards)
        else {
            return Err(Error::new(state::WRONG_OBJECT_TYPE, format!("{} is not an attached table", table.name)));
        };
        let listed = entry.declaration.workers.as_deref();
        let found = self.interruptible(survey.find(&entry.source, listed)).await?;
        let found = found.ok_or_else(|| changed(&table, "no worker that is up has it"))?;
        let is_known = |copies: &&Vec<String>| shards.placements.iter().flatten().any(|it| copies.contains(it));
        if let Some(difference) = difference(&attachment.definition, &found.description.definition, &found.first_worker)
        {
            return Err(changed(&table, &difference));
        } else if let Some(new) = found.shards.iter().find(|copies| !is_known(copies)) {
            return Err(changed(&table, &format!("{} has it too", new[0])));
        } else if let Some(lost) = shards.placements.iter().find(|it| !found.shards.concat().contains(&it[0])) {
            return Err(changed(&table, &format!("{} no longer has it", lost[0])));
        }

        let check = match &shards.method {
            Method::Hash(_) | Method::RoundRobin => return Ok(()),
            // A standby may lag, and is no copy of its own.
            Method::Reference => unequal(&table, shards_among(&survey.members, Some(&shards.placements[0]), |_| true)?),
            Method::Range(_, ranges) => {
                let steps = ranges.splits.iter().zip(ranges.shards.iter().copied()).collect();
                misplaced(&table, "<", steps, ranges.nulls, ranges.shards[ranges.splits.len()])?
            }
            Method::List(_, lists) => {
                let steps = lists.values.iter().zip(lists.shards.iter().copied()).collect();
                misplaced(&table, "=", steps, lists.nulls, lists.others.unwrap_or(0))?
            }
            Method::Colocated(_, scheme) => {
                let mut tables = Vec::new();
                for other in attached.iter().filter(|other| other.declaration.placement.is_under(scheme)) {
                    tables.push(self.described_table(other.oid).await?);
                }
                scattered(&tables)?
            }
        };
        match self.first_fault(check).await? {
            Some(fault) => {
                let message = format!("table {} is not placed as declared: {fault}", table.name);
                Err(Error::new(state::CHECK_VIOLATION, message)
                    .with_hint("Queries rely on the declaration. Attach it again with a true one, or as arbitrary."))
            }
            None => Ok(()),
        }
    }

    async fn described_table(&mut self, oid: u32) -> Result<Table> {
        let relation: Option<DescribedRelation> =
            self.catalog.json("SELECT shoal.describe($1)", &[&oid.to_string()]).await?;
        let missing = || Error::new(state::UNDEFINED_TABLE, format!("relation with OID {oid} does not exist"));
        let definitions = self.definitions().await?;
        let details = self.details(&definitions).await?;
        self.table_of(&relation.ok_or_else(missing)?, &details.dictionary).await
    }

    async fn first_fault(&mut self, Check { sql, scans }: Check) -> Result<Option<String>> {
        let checked = self.check(&sql, &[], false).await.map_err(|error| error.without_field(b'P'))?;
        let analysis = self.analyze(&sql, &checked, false).await?.ok_or_else(|| Error::internal("no shard is read"))?;
        let sources = self.sources_with_statistics(&analysis).await?;
        let mut query = bind(&analysis.normalized, Vec::new(), &analysis.details.dictionary, &sources)?;
        let mut scans = scans.into_iter();
        query.root.visit_mut(&mut |plan| {
            let Op::Scan(scan) = &mut plan.op else { return };
            if let Some(shards) = &mut Arc::make_mut(&mut scan.table).shards {
                (shards.method, shards.placements) = (Method::RoundRobin, scans.next().into_iter().collect());
            }
        });
        block_in_place(|| optimize(&mut query))?;
        let planned = self.plan(query, &analysis, checked.context.settings()?, checked.context.environment())?;
        let mut execution = self.start(planned, &analysis, &checked, None, None).await?;
        let first = self.interruptible(execution.next()).await?;
        Ok(first.and_then(|rows| texts_of(rows.column(0)).next()?))
    }
}
