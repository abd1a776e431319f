//! Which shards a key, or a query, belongs to.

use std::collections::HashMap;

use arrow::array::ArrayRef;
use itertools::Itertools;
use shoal::catalog::Table;
use shoal::catalog::cells::{Cells, Rank};
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::Parameter;
use shoal::database::postgres::convert::parameter;
use shoal::database::postgres::ranks::ranks;
use shoal::optimize::shards::{Advice, prune_shards};
use shoal::plan::Query;
use shoal::types::Kind;
use shoal::{Error, Result};

use super::Session;
use super::analyze::Analysis;

/// Whether [`Session::shards_for`] may use the catalog's connection, which must not be in the middle of a result then.
pub fn routes_by_catalog(table: &Table) -> bool {
    table.key().is_some() && Cells::of(table).is_none_or(|cells| !cells.are_native())
}

impl Session {
    /// The shard for each new row of a table, by the values of its [`Table::key`].
    pub(super) async fn shards_for(&mut self, table: &Table, keys: &ArrayRef) -> Result<Vec<usize>> {
        let ty = &table.columns[table.key().ok_or_else(|| Error::internal("no key"))?].ty;
        let Some(cells) = Cells::of(table) else { return self.shards_of_parents(table, keys, ty).await };
        let ranks = match cells.ranks(keys, ty) {
            Some(ranks) => ranks,
            None => self.ranks_of_column(&cells, keys, ty.kind()).await?,
        };
        cells.shards_for(keys, ty, &ranks)
    }

    /// Asks once about each value.
    async fn ranks_of_column(&mut self, cells: &Cells<'_>, keys: &ArrayRef, kind: Kind) -> Result<Vec<Rank>> {
        let all = (0..keys.len()).map(|row| parameter(keys, row, kind)).collect_vec();
        let distinct = all.iter().unique_by(|key| &key.value).cloned().collect_vec();
        let ranks = self.ranks(cells, &distinct).await?;
        let ranks: HashMap<_, _> = distinct.iter().map(|key| &key.value).zip(ranks).collect();
        Ok(all.iter().map(|key| ranks[&key.value]).collect())
    }

    async fn ranks(&mut self, cells: &Cells<'_>, keys: &[Parameter]) -> Result<Vec<Rank>> {
        let spoken = self.catalog.charset.clone();
        self.catalog.speak(&Charset::Utf8).await?;
        // An error's context would name a parameter that the user never gave.
        let ranks = self.with_builtins_only(async |session| ranks(&mut session.catalog, cells, keys).await).await;
        let ranks = ranks.map_err(|error| error.without_field(b'W'))?;
        self.catalog.speak(&spoken).await.map(|()| ranks)
    }

    /// Tells each scan of an optimized query which shards it needs.
    pub(super) async fn prune(&mut self, query: &mut Query, analysis: &Analysis) -> Result<()> {
        let mut advice = Advice::default();
        loop {
            prune_shards(query, &mut advice);
            if !advice.has_questions() {
                return Ok(());
            }
            self.advise(&mut advice, analysis).await?;
        }
    }

    async fn advise(&mut self, advice: &mut Advice, analysis: &Analysis) -> Result<()> {
        let expressions = std::mem::take(&mut advice.expressions_asked);
        if !expressions.is_empty() {
            let values = self.evaluate(expressions.iter().cloned(), analysis).await?;
            advice.values.extend(expressions.into_iter().zip(values.into_iter().map(|value| value?[0].take())));
        }
        for (oid, (table, keys)) in std::mem::take(&mut advice.keys_asked) {
            let cells = Cells::of(&table).ok_or_else(|| Error::internal("a rank in a table without bounds"))?;
            let ranks = self.ranks(&cells, &keys.iter().map(|key| Parameter::text(&**key)).collect_vec()).await?;
            advice.ranks.extend(keys.into_iter().map(|key| (oid, key)).zip(ranks));
        }
        Ok(())
    }
}
