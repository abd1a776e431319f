//! Clients whose encoding is not UTF8.

use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::wire::backend;
use shoal::{Error, Result};

use super::Session;

/// The encodings in which the catalog takes and gives its own bytes.
const UNCONVERTED: [&str; 3] = ["UTF8", "UNICODE", "SQL_ASCII"];

pub fn foreign_encoding() -> Error {
    Error::unsupported("distributed tables can be used only with UTF8 or a single-byte client_encoding")
}

impl Session {
    /// Follows the catalog's report of `client_encoding`.
    pub(super) async fn adopt_encoding(&mut self, name: &str) {
        self.charset = if UNCONVERTED.contains(&name) {
            Charset::Utf8
        } else {
            match self.coordinator.engine.pool.json("SELECT shoal.code_page($1)", &[name]).await {
                Ok(Some(characters)) => Charset::single_byte(name, characters),
                Ok(None) | Err(_) => Charset::Foreign,
            }
        };
        self.catalog.charset = self.charset.clone();
    }

    /// The catalog reports a new encoding only at the end of a cycle, and text before that would be misread.
    pub(super) fn check_encoding(&self, present: &str) -> Result<()> {
        if self.catalog.charset.code_page().map_or(UNCONVERTED.contains(&present), |known| known == present) {
            return Ok(());
        }
        Err(Error::unsupported("client_encoding cannot change in the message that uses a distributed table")
            .with_hint("Send the SET by itself."))
    }

    /// Runs a statement whose parameters hold rows or keys. An error's context would name those.
    pub(super) async fn run_in_utf8(&mut self, sql: &str, parameters: &[&str]) -> Result<Option<String>> {
        self.catalog.speak(&Charset::Utf8).await?;
        let value = self.catalog.run(sql, parameters).await.map_err(|error| error.without_field(b'W'))?;
        self.resume_encoding().await.map(|()| value)
    }

    /// Ends a stretch in which the catalog has spoken UTF8, as rows from and for the workers need.
    pub(super) async fn resume_encoding(&mut self) -> Result<()> {
        if self.catalog.charset.code_page() != self.charset.code_page() {
            for notice in self.catalog.asides.iter_mut().filter(|frame| frame.tag == backend::NOTICE) {
                notice.body = self.charset.encode_loosely(&String::from_utf8_lossy(&notice.body)).into_owned().into();
            }
        }
        self.catalog.speak(&self.charset).await
    }
}
