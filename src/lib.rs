//! Shoal makes many unmodified PostgreSQL servers answer as one.

pub mod error;

pub use error::{Error, Result};
