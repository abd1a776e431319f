//! The floor: a valid statement that cannot be planned still runs, in the catalog, on gathered rows.
//!
//! Each distributed table's rows become one parameter, an array of the shell's row type. That takes no
//! temporary table, so it works in a read-only transaction, and leaves nothing to clean up.

use std::sync::Arc;

use itertools::Itertools;
use shoal::catalog::Table;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{BINARY, Parameter, TEXT};
use shoal::database::postgres::convert::bytes_of;
use shoal::error::state;
use shoal::plan::settings::Settings;
use shoal::types::{Kind, Type, TypeDefinition};
use shoal::{Error, Result};

use super::super::history::Record;
use super::Session;
use super::analyze::{Analysis, Checked};
use super::cursor::Cursor;
use super::dispatch::{Call, shift_position};
use super::floor_rewrite::Rewrite;
use super::messages::{self, format_at};

/// Under these, a value's text form is exact, and reads the same under any others.
const EXACT_TEXT: [(&str, &str); 3] =
    [("DateStyle", "ISO"), ("IntervalStyle", "postgres"), ("extra_float_digits", "3")];

fn rewrite(analysis: &Analysis, reason: &str, checked: &Checked) -> Result<(Rewrite, String)> {
    let (rewrite, sql) = Rewrite::of(analysis, checked.parameters.len())?;
    if !checked.context.settings()?.gather_fallback {
        let hint = "With shoal.gather_fallback on, its rows would be gathered into the catalog.";
        return Err(Error::unsupported(format!("the statement cannot be distributed: {reason}")).with_hint(hint));
    }
    Ok((rewrite, sql))
}

fn push_element(array: &mut Vec<u8>, element: &[u8]) {
    if array != b"{" {
        array.push(b',');
    }
    array.push(b'"');
    for byte in element {
        if matches!(byte, b'"' | b'\\') {
            array.push(b'\\');
        }
        array.push(*byte);
    }
    array.push(b'"');
}

impl Session {
    /// Runs a statement in the catalog as it is, and keeps its rows. `gathered` follow its own parameters.
    pub(super) async fn open_in_catalog(
        &mut self,
        sql: &str,
        checked: &Checked,
        call: &Call,
        gathered: Vec<Parameter>,
    ) -> Result<Cursor> {
        let names = self.type_names(&checked.description.iter().map(|field| field.type_id).collect_vec()).await?;
        let as_it_comes = |(at, name)| {
            let kind = if format_at(&call.formats, at) == BINARY { Kind::Opaque } else { Kind::Spelled };
            Type::new(TypeDefinition { oid: 0, name, kind, labels: Vec::new() })
        };
        let types = names.into_iter().enumerate().map(as_it_comes).collect_vec();
        let mut parameters = call.parameters.clone();
        if !self.charset.is_utf8() {
            for (parameter, (_, text)) in parameters.iter_mut().zip(&checked.parameters) {
                (parameter.format, parameter.value) = (TEXT, text.clone().map(Into::into));
            }
        }
        parameters.extend(gathered);
        self.catalog.speak(&Charset::Utf8).await?;
        self.catalog.bind(sql, &parameters, &call.formats)?;
        self.catalog.execute();
        let rows = self.spool_rows(types.iter().map(Type::kind).collect()).await?;
        let tag = Some(self.catalog.last_tag.clone())
            .filter(|tag| !tag.starts_with("SELECT") || checked.description.is_empty());
        Ok(Cursor::stored(checked.description.clone(), types, rows, tag))
    }

    /// `around` is what stands before and after the analyzed statement.
    pub(super) async fn open_on_floor(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        reason: &str,
        checked: &Checked,
        call: &Call,
        around: [&str; 2],
    ) -> Result<Cursor> {
        let (rewrite, rewritten) = rewrite(analysis, reason, checked)?;
        let mut record = self.coordinator.history.begin(sql, &checked.context.role, self.started);
        let run = async {
            let mut gathered = Vec::new();
            let mut room = checked.context.settings()?.gather_limit_mb << 20;
            for table in &rewrite.tables {
                let rows = self.gather(table, &rewrite, analysis, checked, &mut room, &mut record).await;
                let rows = rows.map_err(|error| {
                    if error.code == state::PROGRAM_LIMIT_EXCEEDED {
                        error.with_field(b'D', format!("They are gathered because {reason}."))
                    } else {
                        error
                    }
                })?;
                gathered.push(Parameter::text(rows));
            }
            self.open_in_catalog(&[around[0], &rewritten, around[1]].join(" "), checked, call, gathered).await.map_err(
                |error| {
                    // The statement itself was found valid, so this is what an array cannot do in a table's place.
                    let is_shortcoming = error.field(b'P').is_some() && error.code.starts_with("42");
                    if is_shortcoming {
                        Error::unsupported(format!("the statement cannot be distributed: {reason}"))
                            .with_field(b'D', error.message)
                    } else {
                        error.without_field(b'P')
                    }
                },
            )
        };
        let outcome = run.await;
        record.end(outcome.as_ref().err());
        outcome
    }

    /// A table's rows as an array literal.
    async fn gather(
        &mut self,
        table: &Table,
        rewrite: &Rewrite,
        analysis: &Analysis,
        checked: &Checked,
        room: &mut usize,
        record: &mut Record,
    ) -> Result<Vec<u8>> {
        let mut fields = table
            .columns
            .iter()
            .map(|it| if rewrite.needs(it) { format!("t.{}", it.sql_name) } else { "NULL::text".into() });
        let sql = format!("SELECT (ROW({}))::text AS row FROM {} t", fields.join(", "), table.sql_name);
        let planned = self
            .plan(&sql, Vec::new(), analysis, &Settings::parse(&[])?, checked.context.environment_with(&EXACT_TEXT))
            .await?;
        let (mut execution, mut array) = (self.start(planned, analysis, checked).await?, b"{".to_vec());
        while let Some(batch) = self.interruptible(execution.next()).await? {
            for row in bytes_of(batch.column(0)).flatten() {
                push_element(&mut array, row);
            }
            if array.len() > *room {
                let message = format!("the rows of {} are too many to gather into the catalog", table.name);
                return Err(Error::new(state::PROGRAM_LIMIT_EXCEEDED, message)
                    .with_hint("Raise shoal.gather_limit_mb, or rephrase the statement."));
            }
        }
        *room -= array.len().min(*room);
        record.add(0, &execution.finish());
        array.push(b'}');
        Ok(array)
    }

    pub(super) fn explain_floor(analysis: &Analysis, reason: &str, checked: &Checked) -> Result<Vec<String>> {
        let (rewrite, _) = rewrite(analysis, reason, checked)?;
        let gathered = rewrite.tables.iter().map(|table| {
            format!(
                "  Gather {} ({})",
                table.sql_name,
                table.columns.iter().filter(|it| rewrite.needs(it)).map(|it| &it.sql_name).join(", ")
            )
        });
        Ok([format!("Gather fallback, run in the catalog because {reason}")].into_iter().chain(gathered).collect())
    }

    /// `INSERT`, `UPDATE`, `DELETE` or `MERGE`, whose target has to be a table of the catalog.
    pub(super) async fn write(&mut self, sql: &str, call: &Call) -> Result<Option<Cursor>> {
        let checked = self.check(sql, &call.parameters, true).await?;
        let Some(analysis) = self.analyze(sql, &checked, true).await? else {
            return self.relay_whole(sql, call).await.map(|()| None);
        };
        let cursor = self.open_on_floor(sql, &analysis, "writes are not planned", &checked, call, ["", ""]).await?;
        if checked.description.is_empty() {
            self.forward_asides().await;
            messages::complete(&mut self.client, &self.catalog.last_tag);
        }
        Ok(Some(cursor).filter(|_| !checked.description.is_empty()))
    }

    pub(super) async fn create_as(
        &mut self,
        sql: &str,
        head: &str,
        query: &str,
        tail: &str,
        call: &Call,
    ) -> Result<()> {
        let in_statement = |error: Error| match sql.rfind(query) {
            Some(start) => shift_position(error, sql, &sql[start..]),
            None => error.without_field(b'P'),
        };
        let mut checked = self.check(query, &call.parameters, false).await.map_err(in_statement)?;
        let Some(analysis) = self.analyze(query, &checked, false).await? else {
            return self.relay_whole(sql, call).await;
        };
        checked.description = Arc::default();
        self.open_on_floor(sql, &analysis, "CREATE TABLE AS is not planned", &checked, call, [head, tail]).await?;
        self.forward_asides().await;
        messages::complete(&mut self.client, &self.catalog.last_tag);
        Ok(())
    }
}
