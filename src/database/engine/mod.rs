//! What Shoal asks of a database that is not PostgreSQL.

pub mod table;
pub mod values;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::future::BoxFuture;
use tokio::sync::mpsc;

use super::profile::Origin;
use crate::error::Result;
use crate::types::Kind;
use crate::types::like::Piece;
use table::{ForeignColumn, ForeignTable};
use values::{Decoder, Form};

/// Opens one more connection.
pub type Connector = Arc<dyn Fn() -> BoxFuture<'static, Result<Arc<dyn Engine>>> + Send + Sync>;

/// One connection. It gets one call at a time, apart from `cancel`, and takes names in double quotes.
pub trait Engine: Send + Sync {
    fn identity(&self) -> &Identity;

    /// Each table's name, and whether it is a view.
    fn tables(&self) -> BoxFuture<'_, Result<Vec<(String, bool)>>>;

    fn describe<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<ForeignTable>>;

    fn statistics<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<OwnStatistics>>;

    /// None unless the engine evaluates it exactly as PostgreSQL does.
    fn spell(&self, part: Part) -> Option<String>;

    /// Runs a statement, and sends its rows until nobody wants more.
    fn read(&self, sql: String, decoder: Decoder, rows: mpsc::Sender<RecordBatch>) -> BoxFuture<'_, Result<()>>;

    /// Stops the statement that is running, and leaves its transaction open.
    fn cancel(&self) -> BoxFuture<'_, Result<()>>;
}

pub struct Identity {
    /// For people, as `MariaDB`.
    pub product: &'static str,
    /// What the engine itself calls the schema of its tables.
    pub schema: String,
    pub origin: Origin,
    /// Of the shards of one table, that with the lowest settles the columns' types. PostgreSQL has 0.
    pub looseness: u8,
}

/// What the engine's own optimizer knows of a table.
#[derive(Default)]
pub struct OwnStatistics {
    pub rows: Option<f64>,
    /// By column.
    pub distinct: BTreeMap<String, f64>,
}

/// A column in a statement.
#[derive(Clone, Copy)]
pub struct Stored<'a> {
    pub sql: &'a str,
    pub column: &'a ForeignColumn,
    /// What the catalog takes it for.
    pub form: Form,
}

/// The parts of a statement in which engines differ.
///
/// Values are *comparable*: SQL's comparisons, `IN`, `CASE`, `min` and `max` treat them as PostgreSQL would, text by
/// its bytes, and they can be fetched. Operands are comparable values, already spelled.
pub enum Part<'a> {
    /// Starts a transaction whose reads share one snapshot.
    Begin,
    /// A column as it is to be fetched.
    Fetched(Stored<'a>),
    /// A column, comparable. On a value that has no PostgreSQL form, it fails with [`values::MISFIT`].
    Comparable(Stored<'a>),
    /// A constant, from PostgreSQL's ISO text without a time zone or a `char`'s trailing blanks.
    Literal(Kind, &'a str),
    /// The same constant for a comparison with the bare column, which may let more rows pass but can use an index.
    IndexKey(&'a ForeignColumn, Kind, &'a str),
    /// A value for `GROUP BY`, `ORDER BY`, `DISTINCT`, `min` and `max`.
    Sortable(&'a str, Form),
    /// A text for `<` and its like.
    Ordered(&'a str),
    Like(&'a str, &'a [Piece]),
    /// An integer as a `numeric` of this form.
    AsNumeric(&'a str, Form),
    /// `+`, `-` or `*` of numerics, with the form that holds every result.
    Arithmetic(&'a str, &'a str, &'a str, Form),
    /// The exact sum of integers or numerics of this form. It only has to be fetched.
    Sum(&'a str, Form),
    /// A condition that holds for one in so many rows, by chance.
    OneIn(u64),
}
