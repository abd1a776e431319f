//! What kind of database a node has: whose copy it is, whether Shoal may write there, and its locale.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::postgres::connection::Connection;
use crate::catalog::attachment::{Fit, LocaleFit};
use crate::error::Result;

pub const PROFILE: &str = include_str!("postgres/sql/attached/profile.sql");

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    pub origin: Origin,
    pub locale: Locale,
    pub encoding: String,
    /// Whether the login is a superuser's, on a server that is not in recovery.
    pub can_write: bool,
    /// How many connections the server allows this role.
    pub connection_limit: Option<usize>,
    /// The major version. None for another engine.
    pub postgres_version: Option<u32>,
    /// Of the library that orders its text, where PostgreSQL records one.
    pub collation_version: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// The system identifier and the database's OID, which every physical copy shares.
    pub database: String,
    /// A promotion starts a new one.
    pub timeline: u32,
    /// Tells running servers apart.
    pub server: String,
    pub is_standby: bool,
}

/// The first two are each a provider's letter and a locale's name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Locale {
    order: String,
    classes: String,
    /// Its parser goes by the C library, whatever the provider.
    text_search: String,
}

/// `en_US.UTF-8` is also spelled `en_US.utf8`, and `C` also `POSIX`.
fn is_same(first: &str, second: &str) -> bool {
    let plain = |name: &str| name.to_ascii_lowercase().replace("utf-8", "utf8").replace("posix", "c");
    plain(first) == plain(second)
}

impl Profile {
    pub async fn read(connection: &mut Connection) -> Result<Self> {
        connection.json(PROFILE, &[]).await
    }
}

impl fmt::Display for Locale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = |text: &str| match text.split_once(' ') {
            Some(("c", name)) => name.to_owned(),
            Some(("i", name)) => format!("ICU {name}"),
            Some(("b", name)) => format!("built-in {name}"),
            _ => text.to_owned(),
        };
        write!(f, "collation {}, ctype {}", named(&self.order), self.text_search)
    }
}

impl Locale {
    pub fn is_like(&self, other: &Self) -> bool {
        is_same(&self.order, &other.order)
            && is_same(&self.classes, &other.classes)
            && is_same(&self.text_search, &other.text_search)
    }

    /// How this database, which the connection leads to, can follow the catalog's locale.
    pub async fn fit(&self, catalog: &Self, connection: &mut Connection) -> Result<LocaleFit> {
        if self.is_like(catalog) {
            return Ok(LocaleFit::default());
        }
        let collations: Vec<[String; 3]> =
            connection.json(include_str!("postgres/sql/attached/collations.sql"), &[]).await?;
        let fit = |own: &str, wanted: &str, field: usize| match collations.iter().find(|it| is_same(&it[field], wanted))
        {
            _ if is_same(own, wanted) => Fit::AsItIs,
            Some([name, ..]) => Fit::Collated(name.clone()),
            None => Fit::Not,
        };
        Ok(LocaleFit {
            order: fit(&self.order, &catalog.order, 1),
            classes: fit(&self.classes, &catalog.classes, 2),
            is_foreign: true,
            ..LocaleFit::default()
        })
    }
}
