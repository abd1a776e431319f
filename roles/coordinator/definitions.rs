//! What the coordinator remembers of the catalog's definitions, between the statements that change them.
//!
//! A session with uncommitted changes reads its own. While such a session is in the middle of a statement,
//! which may be its commit, nobody trusts the cache, and afterwards it is emptied.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Deserialize;
use shoal::Result;
use shoal::catalog::dictionary::Dictionary;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::metadata::load_dictionary;
use shoal::database::postgres::pool::Pool;
use tokio::sync::OnceCell;

#[derive(Deserialize)]
pub struct Definitions {
    /// Of the distributed tables, their indexes, and the views and functions that lead to them.
    pub names: HashSet<String>,
    /// Those tables and views.
    pub relations: HashSet<u32>,
    /// Read when a statement first needs them.
    #[serde(skip)]
    pub details: OnceCell<Arc<Details>>,
}

pub struct Details {
    pub dictionary: Dictionary,
    /// The user's types and functions, as workers take them.
    pub objects: Arc<str>,
}

impl Definitions {
    pub async fn read(catalog: &mut Connection) -> Result<Arc<Self>> {
        catalog.json("SELECT shoal.readers()", &[]).await
    }
}

#[derive(Default)]
struct Cached {
    definitions: Option<Arc<Definitions>>,
    generation: u64,
    changing: usize,
}

pub struct DefinitionCache {
    builtin: Arc<Dictionary>,
    cached: Arc<Mutex<Cached>>,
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
        Self { builtin: Arc::new(builtin), cached: Arc::default() }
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

    pub async fn read_details(&self, catalog: &mut Connection) -> Result<Arc<Details>> {
        let dictionary = load_dictionary(catalog, Some(self.builtin.clone())).await?;
        Ok(Arc::new(Details {
            dictionary,
            objects: catalog.run("SELECT shoal.shipped_objects()", &[]).await?.unwrap_or_default().into(),
        }))
    }
}
