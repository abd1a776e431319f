//! Shoal makes many unmodified PostgreSQL servers answer as one.
//!
//! PostgreSQL owns the meaning of a query, and Shoal the movement of its rows. A query goes like this:
//!
//! 1. The catalog, the coordinator's own PostgreSQL, checks it and renders it with every name resolved.
//! 2. `sql` parses that and binds it to a `plan`, over the tables of `catalog` and the values of `types`.
//! 3. `optimize` removes subqueries and moves filters down.
//! 4. `distribute` orders the joins, puts in exchanges, and cuts the plan into stages.
//! 5. `place` fuses what it can of each stage into SQL for the shards, and leaves the rest to `native`.
//! 6. `flow` runs each stage as task actors, which read from `database` and exchange batches over `net`.
//!    Where a worker's `cache` holds a statement's columns, the statement runs natively on those.
//!
//! Each module imports only those that are listed after it below. They are public for the `node` binary
//! alone, and may change in any release: the library's interface is [`Error`], [`Result`], [`Mergeable`]
//! and [`Argument`].

#[doc(hidden)]
pub mod flow;

#[doc(hidden)]
pub mod net;

#[doc(hidden)]
pub mod place;

#[doc(hidden)]
pub mod cache;

#[doc(hidden)]
pub mod native;

#[doc(hidden)]
pub mod database;

#[doc(hidden)]
pub mod distribute;

#[doc(hidden)]
pub mod optimize;

#[doc(hidden)]
pub mod sql;

#[doc(hidden)]
pub mod plan;

#[doc(hidden)]
pub mod catalog;

#[doc(hidden)]
pub mod types;

pub mod error;

pub use error::{Error, Result};
pub use native::mergeable::{Argument, Mergeable};
