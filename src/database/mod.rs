//! The databases underneath: connections, SQL generation, and reading and writing rows in bulk.
//!
//! PostgreSQL can run any part of a plan. Any other is an [`engine::Engine`], which `foreign` only reads.

pub(crate) mod engine;
pub mod foreign;
pub mod inspect;
pub(crate) mod keys;
mod mysql;
pub mod postgres;
pub mod profile;
mod sqlite;
mod waiting;

use std::sync::Arc;

use crate::error::Result;
use postgres::login::Login;

/// How to reach a database.
#[derive(Clone)]
pub enum Location {
    Postgres(Arc<Login>),
    Foreign(foreign::Address),
}

impl Location {
    /// No error quotes the URL, since it holds a password.
    pub fn parse(url: &str) -> Result<Self> {
        let parsed = match foreign::Address::parse(url) {
            Some(address) => address.map(Self::Foreign),
            None => Login::parse(url).map(|login| Self::Postgres(Arc::new(login))),
        };
        parsed.map_err(|error| error.context("database"))
    }

    pub fn postgres(&self) -> Option<&Arc<Login>> {
        if let Self::Postgres(login) = self { Some(login) } else { None }
    }
}
