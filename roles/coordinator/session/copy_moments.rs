//! Gives `now` and its kin in the data of a `COPY` one value. Each shard would read them by its own clock.

use std::collections::HashMap;
use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use shoal::Result;
use shoal::catalog::TableColumn;
use shoal::database::postgres::connection::Parameter;
use shoal::database::postgres::copy_format::{Dialect, Forced, Format};

use super::Session;
use super::analyze::MOVING_LITERALS;

/// Parts of the names of the types that read such words.
const TYPES: [&str; 5] = ["time", "date", "tstz", "tsrange", "tsmultirange"];

static WORDS: LazyLock<AhoCorasick> = LazyLock::new(|| {
    AhoCorasick::builder().ascii_case_insensitive(true).build(MOVING_LITERALS).expect("the words are few")
});

pub struct Moments<'a> {
    dialect: &'a Dialect,
    /// Each with its position in a row.
    columns: Vec<(usize, &'a TableColumn)>,
    known: HashMap<(usize, Vec<u8>), String>,
}

impl<'a> Moments<'a> {
    pub fn new(listed: &[&'a TableColumn], dialect: &'a Dialect) -> Self {
        let has_moments = |(_, column): &(usize, &TableColumn)| {
            dialect.format != Format::Binary && TYPES.iter().any(|part| column.ty.name().contains(part))
        };
        Self {
            dialect,
            columns: listed.iter().copied().enumerate().filter(has_moments).collect(),
            known: HashMap::new(),
        }
    }

    pub fn may_be_in(&self, data: &[u8]) -> bool {
        !self.columns.is_empty() && WORDS.is_match(data)
    }
}

impl Session {
    /// The row with the catalog's values for such words.
    pub(super) async fn with_fixed_moments(&mut self, moments: &mut Moments<'_>, row: &[u8]) -> Result<Vec<u8>> {
        let mut row = row.to_vec();
        for (position, column) in &moments.columns {
            let field = moments.dialect.field(&row, *position, Forced::default());
            let Some(field) = field.filter(|field| WORDS.is_match(&field[..])) else { continue };
            let key = (*position, field.into_owned());
            if !moments.known.contains_key(&key) {
                let given =
                    Parameter { oid: column.ty.oid(), ..Parameter::text(String::from_utf8_lossy(&key.1).into_owned()) };
                let value = self.literals(std::iter::once("$1".into()), &[given]).await;
                let value = value.map_err(|error| error.without_field(b'W'))?.pop().flatten();
                moments.known.insert(key.clone(), value.unwrap_or_default());
            }
            moments.dialect.replace_field(&mut row, *position, moments.known[&key].as_bytes());
        }
        Ok(row)
    }
}
