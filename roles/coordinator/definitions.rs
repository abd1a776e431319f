//! What the coordinator remembers of the catalog's definitions, between the statements that change them.
//!
//! A session with uncommitted changes reads its own. While such a session is in the middle of a statement,
//! which may be its commit, nobody trusts the cache, and afterwards it is emptied.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;
use serde::Deserialize;
use shoal::catalog::dictionary::Dictionary;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::metadata::load_dictionary;
use shoal::database::postgres::pool::Pool;
use shoal::error::state;
use shoal::{Error, Result};
use tokio::sync::OnceCell;

#[derive(Deserialize)]
pub struct Definitions {
    /// Of the distributed tables, their indexes, and the views and functions that lead to them.
    pub names: HashSet<String>,
    /// Those tables and views.
    pub relations: HashSet<u32>,
    /// The names of what may run a `COPY TO` in the catalog.
    pub exporters: HashSet<String>,
    /// The id of each distributed table's shards.
    storages: HashMap<u32, i64>,
    /// Read when a statement first needs them.
    #[serde(skip)]
    pub details: OnceCell<Arc<Details>>,
}

pub struct Details {
    pub dictionary: Dictionary,
    /// The user's types and functions, as workers take them.
    pub objects: Arc<str>,
}

impl Details {
    /// The definitions of the workers' functions, by their names.
    fn functions(&self) -> HashMap<String, Vec<String>> {
        #[derive(Deserialize)]
        struct Object {
            identity: String,
            definition: String,
        }
        let objects: Vec<Object> = serde_json::from_str(&self.objects).unwrap_or_default();
        let function = |it: Object| Some((it.identity.split_once('(')?.0.to_owned(), it.definition));
        objects.into_iter().filter_map(function).sorted().into_group_map()
    }
}

pub fn outdated_snapshot() -> Error {
    let message = "could not serialize access due to a concurrent change of a distributed table";
    Error::new(state::SERIALIZATION_FAILURE, message).with_hint("The transaction might succeed if retried.")
}

impl Definitions {
    /// Fails if a transaction's snapshot is from before a table was distributed or truncated.
    pub fn check_storage(&self, table: u32, in_snapshot: Option<i64>) -> Result<()> {
        if self.storages.get(&table).copied() == in_snapshot { Ok(()) } else { Err(outdated_snapshot()) }
    }

    pub async fn read(catalog: &mut Connection) -> Result<Arc<Self>> {
        catalog.json("SELECT shoal.readers()", &[]).await
    }
}

#[derive(Default)]
struct Cached {
    definitions: Option<Arc<Definitions>>,
    generation: u64,
    changing: usize,
    /// The latest committed ones, which other sessions keep giving to the workers.
    details: Option<Arc<Details>>,
}

pub struct DefinitionCache {
    builtin: Arc<Dictionary>,
    cached: Arc<Mutex<Cached>>,
    /// Held while objects are sent to the workers.
    pub shipping: tokio::sync::Mutex<()>,
}

/// Suspends the cache while it lives.
pub struct Changing(Arc<Mutex<Cached>>);

impl Drop for Changing {
    fn drop(&mut self) {
        let mut cached = self.0.lock();
        (cached.changing, cached.generation) = (cached.changing - 1, cached.generation + 1);
    }
}

impl DefinitionCache {
    pub fn new(builtin: Dictionary) -> Self {
        Self { builtin: Arc::new(builtin), cached: Arc::default(), shipping: Default::default() }
    }

    pub fn changing(&self) -> Changing {
        let mut cached = self.cached.lock();
        (cached.definitions, cached.changing) = (None, cached.changing + 1);
        Changing(self.cached.clone())
    }

    /// The committed definitions.
    pub async fn current(&self, pool: &Arc<Pool>) -> Result<Arc<Definitions>> {
        let generation = match &*self.cached.lock() {
            Cached { definitions: Some(definitions), .. } => return Ok(definitions.clone()),
            cached => cached.generation,
        };
        let mut catalog = pool.lease(None).await?;
        let definitions = Definitions::read(&mut catalog).await?;
        catalog.sync().await?;
        let mut cached = self.cached.lock();
        Ok(if cached.generation == generation && cached.changing == 0 {
            cached.definitions.get_or_insert(definitions).clone()
        } else {
            definitions
        })
    }

    /// The details of committed definitions.
    pub async fn details(&self, definitions: &Definitions, pool: &Arc<Pool>) -> Result<Arc<Details>> {
        let read = async || {
            let mut catalog = pool.lease(None).await?;
            let details = self.read_details(&mut catalog).await?;
            self.cached.lock().details = Some(details.clone());
            catalog.sync().await.map(|()| details)
        };
        definitions.details.get_or_try_init(read).await.cloned()
    }

    /// Whether a transaction's own details give another meaning to the name of a committed function.
    pub fn replaces_function(&self, own: &Details) -> bool {
        let committed = self.cached.lock().details.clone();
        let (committed, own) = (committed.map(|it| it.functions()).unwrap_or_default(), own.functions());
        own.iter().any(|(name, overloads)| committed.get(name).is_some_and(|known| known != overloads))
    }

    pub async fn read_details(&self, catalog: &mut Connection) -> Result<Arc<Details>> {
        let dictionary = load_dictionary(catalog, Some(self.builtin.clone())).await?;
        Ok(Arc::new(Details {
            dictionary,
            objects: catalog.run("SELECT shoal.shipped_objects()", &[]).await?.unwrap_or_default().into(),
        }))
    }
}
