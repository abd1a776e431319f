//! The floor: a valid statement that cannot be planned still runs, in the catalog, on gathered rows.
//!
//! Each distributed table's rows become one parameter, an array of the shell's row type. That takes no
//! temporary table, so it works in a read-only transaction, and leaves nothing to clean up.

use std::sync::Arc;

use itertools::Itertools;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{BINARY, Parameter, TEXT};
use shoal::database::postgres::convert::bytes_of;
use shoal::error::state;
use shoal::plan::settings::Settings;
use shoal::types::quoting::push_element;
use shoal::types::{Kind, Type, TypeDefinition};
use shoal::{Error, Result};

use super::super::cut::Cut;
use super::super::history::Record;
use super::Session;
use super::analyze::Analysis;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::floor_rewrite::Rewrite;
use super::messages::format_at;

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
        self.queue_in_catalog(sql, checked, call, gathered, &call.formats).await?;
        let rows = self.spool_rows(types.iter().map(Type::kind).collect()).await?;
        let tag = Some(self.catalog.last_tag.clone())
            .filter(|tag| !tag.starts_with("SELECT") || checked.description.is_empty());
        Ok(Cursor::stored(checked.description.clone(), types, rows, tag))
    }

    /// Queues a statement with the client's parameters and then `more`. The catalog speaks UTF8 for it.
    pub(super) async fn queue_in_catalog(
        &mut self,
        sql: &str,
        checked: &Checked,
        call: &Call,
        more: Vec<Parameter>,
        formats: &[i16],
    ) -> Result<()> {
        let mut parameters = call.parameters.clone();
        if !self.charset.is_utf8() {
            for (parameter, (_, text)) in parameters.iter_mut().zip(&checked.parameters) {
                (parameter.format, parameter.value) = (TEXT, text.clone().map(Into::into));
            }
        }
        self.check_names().await?;
        if !more.is_empty() && !checked.context.is_superuser {
            self.hide_parameters().await?;
        }
        parameters.extend(more);
        self.forget_context();
        self.catalog.speak(&Charset::Utf8).await?;
        self.catalog.bind(sql, &parameters, formats)?;
        self.catalog.execute();
        Ok(())
    }

    pub(super) async fn open_on_floor(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        reason: &str,
        checked: &Checked,
        call: &Call,
    ) -> Result<Cursor> {
        let (rewrite, rewritten) = rewrite(analysis, reason, checked)?;
        let mut record = self.begin_record(call.written.as_deref().unwrap_or(sql), &checked.context.role);
        // The rewritten statement applies the policies, each for its own role.
        let mut unrestricted = analysis.clone();
        unrestricted.sources.relations.values_mut().for_each(|relation| relation.policies.clear());
        let run = async {
            let (mut gathered, mut cut) = (Vec::new(), None);
            let mut room = checked.context.settings()?.gather_limit_mb << 20;
            for table in &rewrite.tables {
                let rows = self
                    .gather(
                        &rewrite.query_of(table),
                        &unrestricted,
                        checked,
                        &mut cut,
                        (&table.name, &mut room),
                        &mut record,
                    )
                    .await;
                let rows = rows.map_err(|error| {
                    if error.code == state::PROGRAM_LIMIT_EXCEEDED {
                        error.with_field(b'D', format!("They are gathered because {reason}."))
                    } else {
                        error
                    }
                })?;
                gathered.push(Parameter::text(rows));
            }
            self.open_in_catalog(&rewritten, checked, call, gathered).await.map_err(|error| {
                // The statement itself was found valid, so this is what an array cannot do in a table's place.
                let is_shortcoming = error.field(b'P').is_some() && error.code.starts_with("42");
                if is_shortcoming {
                    Error::unsupported(format!("the statement cannot be distributed: {reason}"))
                        .with_field(b'D', error.message)
                } else {
                    error.without_field(b'P')
                }
            })
        };
        let outcome = run.await;
        record.end(outcome.as_ref().err());
        outcome
    }

    /// A table's rows as an array literal.
    async fn gather(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        checked: &Checked,
        cut: &mut Option<Arc<Cut>>,
        (table, room): (&str, &mut usize),
        record: &mut Record,
    ) -> Result<String> {
        let query = self.optimized(sql, Vec::new(), analysis).await?;
        let planned =
            self.plan(query, analysis, Settings::parse(&[])?, checked.context.environment_with(&EXACT_TEXT))?;
        let (mut execution, mut array) =
            (self.start(planned, analysis, checked, Some(cut), Some(record.tag())).await?, String::from("{"));
        while let Some(batch) = self.interruptible(execution.next()).await? {
            for row in bytes_of(batch.column(0)).flatten() {
                push_element(&mut array, Some(&String::from_utf8_lossy(row)));
            }
            if array.len() > *room {
                let message = format!("the rows of {table} are too many to gather into the catalog");
                return Err(Error::new(state::PROGRAM_LIMIT_EXCEEDED, message)
                    .with_hint("Raise shoal.gather_limit_mb, or rephrase the statement."));
            }
        }
        *room -= array.len().min(*room);
        record.add(0, &execution.finish());
        array.push('}');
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
}
