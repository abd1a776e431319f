//! Shoal makes many unmodified PostgreSQL servers answer as one.

pub mod error;
pub mod net;

pub use error::{Error, Result};
