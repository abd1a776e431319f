//! The floor: a valid statement that cannot be planned still runs, in the catalog, on gathered rows.
//!
//! Each distributed table's rows become one parameter, an array of the shell's row type. That takes no
//! temporary table, so it works in a read-only transaction, and leaves nothing to clean up.

use std::sync::Arc;

use itertools::Itertools;
use shoal::catalog::policy::CLIENT;
use shoal::database::postgres::connection::Parameter;
use shoal::database::postgres::pool::EXACT_TEXT;
use shoal::error::state;
use shoal::plan::settings::Settings;
use shoal::types::bytes::bytes_of;
use shoal::types::quoting::push_element;
use shoal::{Error, Result};

use super::super::cut::Cut;
use super::super::history::Record;
use super::Session;
use super::analyze::Analysis;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::floor_rewrite::Rewrite;
use super::in_catalog::InCatalog;

fn rewrite(analysis: &Analysis, reason: &str, checked: &Checked) -> Result<(Rewrite, String)> {
    let (rewrite, sql) = Rewrite::of(analysis, checked.parameters.len())?;
    if !checked.context.settings()?.gather_fallback {
        let hint = "With shoal.gather_fallback on, its rows would be gathered into the catalog.";
        return Err(Error::unsupported(format!("the statement cannot be distributed: {reason}")).with_hint(hint));
    }
    Ok((rewrite, sql))
}

impl Session {
    pub(super) async fn open_on_floor(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        reason: &str,
        checked: &Checked,
        call: &Call,
    ) -> Result<Cursor> {
        let (rewrite, rewritten) = rewrite(analysis, reason, checked)?;
        self.check_inlined(&rewrite.inlined.iter().copied().unique().collect_vec(), &analysis.sources).await?;
        let mut record = self.begin_record(call.written.as_deref().unwrap_or(sql), &checked.context.role);
        // The rewritten statement applies the policies, each for its own role.
        let mut unrestricted = analysis.clone();
        unrestricted.sources.relations.values_mut().for_each(|relation| relation.policies.clear());
        let run = async {
            let (mut gathered, mut cut) = (Vec::new(), None);
            let mut room = checked.context.settings()?.gather_limit_mb << 20;
            for table in &rewrite.tables {
                let relation = &analysis.sources.relations[&table.sql_name];
                self.check_rereading(relation, !relation.is_readable || relation.policies.contains_key(CLIENT)).await?;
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
            self.open_in_catalog(InCatalog::of(analysis, &rewritten, gathered), checked, call).await.map_err(|error| {
                // The statement itself was found valid, so this is what an array cannot do in a table's place.
                if error.is_about_text() {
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
