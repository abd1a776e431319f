//! Runs a statement with the client's parameters in the client's session with the catalog.

use itertools::Itertools;
use shoal::Result;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{BINARY, OWN_NAME, Parameter, TEXT};
use shoal::types::{Kind, Type, TypeDefinition};

use super::Session;
use super::analyze::Analysis;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::messages::format_at;

pub struct InCatalog<'a> {
    sql: &'a str,
    /// If the text is made of its parts, and is not the client's own.
    analysis: Option<&'a Analysis>,
    /// The parameters that follow the client's.
    more: Vec<Parameter>,
}

impl<'a> InCatalog<'a> {
    pub fn as_sent(sql: &'a str) -> Self {
        Self { sql, analysis: None, more: Vec::new() }
    }

    pub fn of(analysis: &'a Analysis, sql: &'a str, more: Vec<Parameter>) -> Self {
        Self { sql, analysis: Some(analysis), more }
    }
}

impl Session {
    /// Runs it, and keeps its rows.
    pub(super) async fn open_in_catalog(
        &mut self,
        statement: InCatalog<'_>,
        checked: &Checked,
        call: &Call,
    ) -> Result<Cursor> {
        let oids = checked.description.iter().map(|field| field.type_id).collect_vec();
        let as_it_comes = |(at, name)| {
            let kind = if format_at(&call.formats, at) == BINARY { Kind::Opaque } else { Kind::Spelled };
            Type::new(TypeDefinition { oid: oids[at], name, kind, labels: Vec::new() })
        };
        let types = self.type_names(&oids).await?.into_iter().enumerate().map(as_it_comes).collect_vec();
        self.queue_in_catalog(statement, checked, call, &call.formats).await?;
        let rows = self.spool_rows(types.iter().map(Type::kind).collect()).await?;
        let tag = Some(self.catalog.last_tag.clone())
            .filter(|tag| !tag.starts_with("SELECT") || checked.description.is_empty());
        Ok(Cursor::stored(checked.description.clone(), types, rows, tag))
    }

    /// The catalog speaks UTF8 for it.
    pub(super) async fn queue_in_catalog(
        &mut self,
        InCatalog { sql, analysis, more }: InCatalog<'_>,
        checked: &Checked,
        call: &Call,
        formats: &[i16],
    ) -> Result<()> {
        let mut parameters = call.parameters.clone();
        if !self.charset.is_utf8() {
            for (parameter, (_, text)) in parameters.iter_mut().zip(&checked.parameters) {
                (parameter.format, parameter.value) = (TEXT, text.clone().map(Into::into));
            }
        }
        if !more.is_empty() {
            self.expect_rows(&checked.context).await?;
        }
        parameters.extend(more);
        self.forget_context();
        self.catalog.speak(&Charset::Utf8).await?;
        let name = match analysis {
            Some(analysis) => self.prepare_sealed(sql, analysis, (&mut parameters, &checked.parameters)).await?,
            None => self.catalog.prepare(sql, &parameters).map(|()| OWN_NAME)?,
        };
        self.catalog.bind_prepared(name, OWN_NAME, &parameters, formats)?;
        self.forget_prepared(name);
        self.catalog.execute();
        Ok(())
    }
}
