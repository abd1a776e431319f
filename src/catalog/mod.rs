//! What Shoal knows about the user's database: tables, their shards and statistics, types and functions.
//!
//! This is only the model. Reading it from PostgreSQL is the job of `database`.

pub mod attachment;
pub mod cells;
pub mod dictionary;
pub mod policy;
pub(crate) mod resolve;
pub mod scheme;
pub mod statistics;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::types::Type;
use crate::types::quoting::quote_identifier;
use attachment::Attachment;
use policy::Policy;
use scheme::{KeyOrder, Lists, Ranges, Scheme};
use statistics::TableStatistics;

/// How rows are spread over shards. A number is the position of the key's column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    Hash(usize),
    Range(usize, Arc<Ranges>),
    List(usize, Arc<Lists>),
    /// By a function that Shoal knows only by this name. In all tables of one name and shard count, equal keys
    /// have the same shard number, and so have all NULLs.
    Colocated(usize, Arc<str>),
    RoundRobin,
    /// One shard, copied to every worker.
    Reference,
}

/// Where the rows of a distributed table are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shards {
    /// Names this set of shards. `TRUNCATE` gives a table a new set, so that it can be rolled back.
    pub storage: i64,
    /// The table's name when the shards were made.
    pub relation: String,
    pub method: Method,
    /// The positions of the columns that are unique across shards, each with the scheme of the tables that follow it.
    pub unique_keys: Vec<(usize, Arc<str>)>,
    /// How many constraints across shards, for such a column or a foreign key, it has been given. This never falls.
    pub watches: usize,
    /// For each shard, the workers that hold it, the preferred one first.
    pub placements: Vec<Vec<String>>,
    /// None if the shards are Shoal's own.
    pub attachment: Option<Arc<Attachment>>,
}

/// The schema that holds one shard on a worker. This is a stored format.
///
/// With a schema of its own, a shard keeps the names of its table and indexes, which errors quote.
pub fn shard_schema(storage: i64, shard: usize) -> String {
    format!("shoal_{storage}_{shard}")
}

impl Shards {
    pub fn unavailable(&self, shard: usize, holders: &str) -> Error {
        Error::connection(format!("shard {shard} of table {} is on {holders}, which is down", self.relation))
    }

    pub fn sql_name(&self, shard: usize) -> String {
        let schema = self
            .attachment
            .as_ref()
            .map_or_else(|| shard_schema(self.storage, shard), |it| quote_identifier(&it.schema));
        format!("{schema}.{}", quote_identifier(&self.relation))
    }

    /// Whether they are an application's tables, which Shoal never writes to, moves or drops.
    pub fn is_attached(&self) -> bool {
        self.attachment.is_some()
    }

    pub fn check_writable(&self) -> Result<(), Error> {
        if !self.is_attached() {
            return Ok(());
        }
        Err(Error::unsupported(format!(
            "table {} is attached, and Shoal never changes an attached table",
            self.relation
        ))
        .with_hint("Make the change in the application's databases."))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableColumn {
    pub name: String,
    /// The name as SQL spells it, in quotes if it needs them.
    pub sql_name: String,
    pub ty: Type,
    /// As `atttypmod`.
    pub modifier: i32,
    pub not_null: bool,
    /// Whether an index starts with this column.
    pub indexed: bool,
    pub has_default: bool,
    pub generated: bool,
    /// Whether its declared type may involve a domain, whose constraints only the catalog has.
    pub constrained: bool,
}

/// A table, or anything else that PostgreSQL can scan by name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Table {
    pub oid: u32,
    pub name: String,
    /// With its schema, as SQL spells it.
    pub sql_name: String,
    pub columns: Vec<TableColumn>,
    /// Whether it has a unique index.
    pub unique: bool,
    /// None for a table that stays in the catalog.
    pub shards: Option<Shards>,
    /// For a table of the catalog that the client reads only through a view: the role with whose rights it is read.
    #[serde(skip)]
    pub lender: Option<String>,
    #[serde(skip)]
    pub statistics: Arc<TableStatistics>,
}

impl Table {
    /// For a table that is known to be distributed.
    pub fn own_shards(&self) -> crate::Result<&Shards> {
        self.shards.as_ref().ok_or_else(|| Error::internal(format!("{} has no shards", self.name)))
    }

    pub fn is_attached(&self) -> bool {
        self.shards.as_ref().is_some_and(Shards::is_attached)
    }

    /// The position of the column that decides a row's shard.
    pub fn key(&self) -> Option<usize> {
        match self.shards.as_ref()?.method {
            Method::Hash(at) | Method::Range(at, _) | Method::List(at, _) | Method::Colocated(at, _) => Some(at),
            Method::RoundRobin | Method::Reference => None,
        }
    }

    /// The columns whose value settles a row's shard, each by its position and with the scheme by which it does.
    pub fn schemes(&self) -> Vec<(usize, Scheme)> {
        let Some(shards) = &self.shards else { return Vec::new() };
        let order = |at: &usize| KeyOrder::of(&self.columns[*at].ty);
        let own = match &shards.method {
            Method::Hash(at) => Some((*at, Scheme::Hash)),
            Method::Range(at, ranges) => Some((*at, Scheme::Ranges(ranges.clone(), order(at)))),
            Method::List(at, lists) => Some((*at, Scheme::Lists(lists.clone(), order(at)))),
            Method::Colocated(at, name) => Some((*at, Scheme::Named(name.clone()))),
            Method::RoundRobin | Method::Reference => None,
        };
        own.into_iter().chain(shards.unique_keys.iter().map(|(at, name)| (*at, Scheme::Named(name.clone())))).collect()
    }
}

#[derive(Debug, Deserialize)]
pub struct View {
    /// The normalized query.
    pub definition: String,
    /// The role with whose privileges the query runs, unless that is the client's.
    pub owner: Option<String>,
    pub security_barrier: bool,
    /// The schemas of the operators `=` that it uses, other than PostgreSQL's. `USING` and the like do not spell them.
    pub equalities: Vec<String>,
}

/// What a name in a `FROM` clause stands for.
#[derive(Clone, Debug)]
pub struct Relation {
    pub table: Arc<Table>,
    pub view: Option<Arc<View>>,
    /// Whether it is a distributed table, or a view that reads one.
    pub reads_shards: bool,
    pub row_security: bool,
    /// Of a distributed table, by the roles to which they apply.
    pub policies: BTreeMap<String, Policy>,
    /// Whether the client may read all its columns.
    pub is_readable: bool,
    /// Whether it may give a value to every column, in a new row and in a changed one.
    pub may_insert: bool,
    pub may_update: bool,
    pub row_type: u32,
    /// Whether a domain's check calls a user's function, as it does whenever the catalog reads a row from text.
    pub has_checking_code: bool,
}

/// A function in SQL, which can be replaced by its body.
#[derive(Clone, Debug)]
pub struct FunctionBody {
    pub name: String,
    /// The normalized query.
    pub definition: String,
    /// What stands before a parameter's name in it.
    pub qualifier: String,
    pub parameters: Vec<FunctionParameter>,
}

/// All as SQL spells it.
#[derive(Clone, Debug, Deserialize)]
pub struct FunctionParameter {
    pub name: String,
    pub type_name: String,
    pub default: Option<String>,
}

/// What a statement names, directly or through views and functions.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    /// By their names as normalized SQL spells them.
    pub relations: BTreeMap<String, Relation>,
    pub functions: BTreeMap<u32, FunctionBody>,
    /// The tables whose rows are changed or locked: each with its alias, and the condition in place of its policy's.
    pub changed: Vec<(u32, String, String)>,
    /// The schemas on the client's search path, as SQL spells them.
    pub path: Vec<String>,
}
