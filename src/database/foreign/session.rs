//! One transaction in another engine, and the tables as it sees them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::timeout;

use super::{CANCEL_PATIENCE, Foreign};
use crate::catalog::{Shards, Table};
use crate::database::engine::table::ForeignTable;
use crate::database::engine::values::{Decoder, Field, MISFIT};
use crate::database::engine::{Engine, Part};
use crate::database::inspect::{changed, difference};
use crate::error::{Error, Result, state};
use crate::types::quoting::quote_identifier;

#[derive(Clone)]
pub struct Statement {
    pub sql: String,
    pub fields: Vec<Field>,
    /// For each table that it reads, a statement that fetches those columns.
    pub inspections: Vec<Statement>,
}

pub struct Session {
    pub engine: Arc<dyn Engine>,
    pub(super) foreign: Arc<Foreign>,
    described: Mutex<HashMap<String, Arc<ForeignTable>>>,
    /// A call was left half done.
    is_broken: AtomicBool,
    permit: Option<OwnedSemaphorePermit>,
}

async fn execute(engine: &dyn Engine, sql: String) -> Result<()> {
    engine.read(sql, Decoder::new(Vec::new()), mpsc::channel(1).0).await
}

impl Session {
    pub(super) async fn begin(foreign: &Arc<Foreign>, permit: OwnedSemaphorePermit) -> Result<Arc<Self>> {
        let engine = loop {
            let idle = foreign.idle.lock().pop();
            let engine = match &idle {
                Some(engine) => engine.clone(),
                None => foreign.address.connect().await?,
            };
            match execute(&*engine, engine.spell(Part::Begin).unwrap_or_default()).await {
                // The server may have closed it meanwhile.
                Err(_) if idle.is_some() => {}
                begun => break begun.map(|()| engine)?,
            }
        };
        let (described, is_broken) = Default::default();
        Ok(Arc::new(Self { engine, foreign: foreign.clone(), described, is_broken, permit: Some(permit) }))
    }

    pub(super) fn give_up(&self) {
        self.is_broken.store(true, Ordering::Relaxed);
    }

    fn usable(&self) -> Result<&dyn Engine> {
        match self.is_broken.load(Ordering::Relaxed) {
            true => Err(Error::lost_snapshot()),
            false => Ok(&*self.engine),
        }
    }

    pub(super) async fn tables(&self, schema: &str) -> Result<Vec<(String, bool)>> {
        let is_own = schema == self.foreign.address.schema || schema == self.engine.identity().schema;
        if is_own { self.usable()?.tables().await } else { Ok(Vec::new()) }
    }

    /// A name that only one table has in any case will do.
    pub(super) async fn table(&self, schema: &str, name: &str) -> Result<Option<Arc<ForeignTable>>> {
        let key = format!("{schema}\0{name}");
        if let Some(known) = self.described.lock().get(&key) {
            return Ok(Some(known.clone()));
        }
        let tables = self.tables(schema).await?;
        let alike = tables.iter().map(|(own, _)| own).filter(|own| own.eq_ignore_ascii_case(name));
        let Some(own) = alike.clone().find(|own| *own == name).or_else(|| alike.exactly_one().ok()) else {
            return Ok(None);
        };
        // Having read it, the transaction keeps its definition from changing.
        execute(self.usable()?, format!("SELECT 1 FROM {} LIMIT 0", quote_identifier(own))).await?;
        let table = Arc::new(self.engine.describe(own).await?);
        self.described.lock().insert(key, table.clone());
        Ok(Some(table))
    }

    /// Fails if it is no longer what was attached.
    pub(super) async fn shard_of(&self, table: &Table) -> Result<Arc<ForeignTable>> {
        let worker = &self.foreign.worker;
        let Some(Shards { attachment: Some(attachment), relation, .. }) = &table.shards else {
            return Err(Error::internal(format!("{worker} has no shard of {}", table.name)));
        };
        let shard = self.table(&attachment.schema, relation).await?;
        let shard = shard.ok_or_else(|| changed(table, &format!("{worker} no longer has it")))?;
        match difference(&attachment.definition, &shard.definition().read_as(&attachment.definition), worker) {
            Some(difference) => Err(changed(table, &difference)),
            None => Ok(shard),
        }
    }

    pub async fn read(&self, statement: Statement, rows: mpsc::Sender<RecordBatch>) -> Result<()> {
        let error = match self.usable()?.read(statement.sql, Decoder::new(statement.fields), rows).await {
            Err(error) if error.code == MISFIT => error,
            outcome => return outcome,
        };
        // Fetching the value names it.
        for Statement { sql, fields, .. } in statement.inspections {
            self.each_batch(sql, Decoder::new(fields), drop).await?;
        }
        Err(Error { code: state::NUMERIC_VALUE_OUT_OF_RANGE.into(), ..error })
    }

    pub(super) async fn each_batch(
        &self,
        sql: String,
        decoder: Decoder,
        mut take: impl FnMut(RecordBatch),
    ) -> Result<()> {
        let (sender, mut batches) = mpsc::channel(1);
        let take_all = async {
            while let Some(batch) = batches.recv().await {
                take(batch);
            }
        };
        tokio::join!(self.usable()?.read(sql, decoder, sender), take_all).0
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let (engine, foreign, permit) = (self.engine.clone(), self.foreign.clone(), self.permit.take());
        let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| self.usable().is_ok()) else {
            return;
        };
        runtime.spawn(async move {
            if let Ok(Ok(())) = timeout(CANCEL_PATIENCE, execute(&*engine, "ROLLBACK".into())).await {
                foreign.idle.lock().push(engine);
            }
            drop(permit);
        });
    }
}
