//! `MULTIQUERY`: several queries from one dataflow, with one result each.

use itertools::Itertools;
use shoal::database::postgres::connection::BINARY;
use shoal::native::spool::Spool;
use shoal::sql::lexer::{lex, shift_position, text_before, text_of};
use shoal::sql::multiquery::{Multiquery, ctes_of, with_definitions};
use shoal::sql::statement::Statement;
use shoal::{Error, Result};

use super::super::batch::Results;
use super::super::execution::Planned;
use super::super::insight::Insight;
use super::Session;
use super::analyze::Analysis;
use super::check::Checked;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::explain::{analyzed_lines, lines_of};
use super::query::Approach;
use super::write::calls_volatile;

struct Part {
    name: String,
    query: String,
    /// The start of a `CREATE TABLE AS`, if its rows go into a table.
    into: Option<String>,
    call: Call,
    checked: Checked,
    approach: Approach,
}

/// The dataflow of those parts that are distributed queries.
struct Batch {
    planned: Planned,
    /// It has the sources of them all.
    analysis: Analysis,
    positions: Vec<usize>,
}

/// Makes an error's position in a part's text one in the statement. `ends` are the end of that text as it stands in
/// the statement, and the definitions that it starts with.
fn in_statement(error: Error, sql: &str, text: &str, ends: [&str; 2]) -> Error {
    let start_of = |part: &str| text_before(sql, part);
    let Some(position) = error.field(b'P').and_then(|position| position.parse::<usize>().ok()) else { return error };
    let [query, with] = ends;
    let (own, before) = (query.chars().count(), text.chars().count().saturating_sub(query.chars().count()));
    let shifted = match position.checked_sub(before) {
        Some(within) if within > 0 && within <= own + 1 => start_of(query).map(|it| it.chars().count() + within),
        _ => start_of(with).map(|it| it.chars().count() + position),
    };
    shifted.map_or_else(|| error.clone().without_field(b'P'), |at| error.clone().with_field(b'P', at.to_string()))
}

impl Session {
    /// The names of the views that the definitions read, if any of those is volatile. One may read another.
    async fn volatile_views(&mut self, sql: &str, with: &str, call: &Call) -> Result<Vec<String>> {
        let query = format!("{with} SELECT");
        let checked =
            self.check(&query, &call.parameters, false).await.map_err(|error| shift_position(error, sql, with))?;
        let Some(analysis) = self.analyze(&query, &checked, false).await? else { return Ok(Vec::new()) };
        let views = || analysis.sources.relations.values().filter_map(|it| Some((&it.table.name, it.view.as_ref()?)));
        let any = views().any(|(_, view)| calls_volatile(&lex(&view.definition, true), &analysis.details.dictionary));
        Ok(views().filter(|_| any).map(|(name, _)| name.clone()).collect())
    }

    /// The common definitions, in which each volatile one is replaced by its result, so that all queries see the same.
    async fn settled_definitions(&mut self, sql: &str, with: &str, call: &Call) -> Result<String> {
        let (tokens, definitions) = (lex(with, self.standard_strings), self.definitions().await?);
        let (details, binary) = (self.details(&definitions).await?, Call { formats: vec![BINARY], ..call.clone() });
        let (mut settled, mut copied) = (String::new(), 0);
        let indirect = if with.is_empty() { Vec::new() } else { self.volatile_views(sql, with, call).await? };
        for (name, body) in ctes_of(&tokens) {
            let is_indirect =
                body.iter().filter_map(|token| token.name()).any(|name| indirect.iter().any(|it| *it == name));
            if !is_indirect && !calls_volatile(body, &details.dictionary) {
                continue;
            }
            let (Some(first), Some(last)) = (body.first(), body.last()) else { continue };
            let query = format!("{settled}{} TABLE {}", &with[copied..], name.text);
            let mut rows = self.open_query(&query, &binary).await.map_err(|error| error.without_field(b'P'))?;
            settled.extend([&with[copied..first.start], &self.set_aside(&mut rows, &query, call).await?]);
            copied = last.end();
        }
        Ok(settled + &with[copied..])
    }

    /// Checks all queries before any runs.
    async fn parts_of(&mut self, sql: &str, call: &Call, runs: bool) -> Result<Vec<Part>> {
        let tokens = lex(sql, self.standard_strings);
        let Multiquery { with: written_with, members } = Multiquery::parse(sql, &tokens)?;
        let with =
            if runs { self.settled_definitions(sql, written_with, call).await? } else { written_with.to_owned() };
        let mut parts = Vec::new();
        for member in members {
            let own = lex(member.query, self.standard_strings);
            let text = with_definitions(&lex(&with, self.standard_strings), &with, &own, member.query);
            let (query, into) = match Statement::of(&text, self.standard_strings) {
                Statement::Query(_) => (text.clone(), None),
                Statement::CreateAs { head, query, .. } => (query, Some(head)),
                _ => return Err(Error::unsupported(format!("query {} of a MULTIQUERY writes", member.name))),
            };
            let formats = if into.is_some() { vec![BINARY] } else { call.formats.clone() };
            let locate = |error: Error| match into.is_some() || with != written_with {
                true => error.without_field(b'P').with_field(b'W', format!("query {}", member.name)),
                false => in_statement(error, sql, &text, [text_of(member.query, &own), written_with]),
            };
            let checked = self.check(&query, &call.parameters, false).await.map_err(locate)?;
            let approach = match self.approach(&query, &checked, &formats).await? {
                Approach::Routed(routed, analysis) => {
                    self.or_floor(self.distributed(routed.1, &analysis, &checked), analysis)?
                }
                approach => approach,
            };
            parts.push(Part {
                name: member.name,
                query,
                into,
                call: Call { formats, ..call.clone() },
                checked,
                approach,
            });
        }
        Ok(parts)
    }

    fn batch_of(&self, parts: &[Part]) -> Result<Option<Batch>> {
        let (mut members, mut positions, mut all) = (Vec::new(), Vec::new(), None::<Analysis>);
        for (at, part) in parts.iter().enumerate() {
            let Approach::Distributed(planned, analysis) = &part.approach else { continue };
            members.push((&*part.name, &**planned));
            positions.push(at);
            all.get_or_insert_with(|| (**analysis).clone())
                .sources
                .relations
                .extend(analysis.sources.relations.clone());
        }
        let Some(analysis) = all else { return Ok(None) };
        Ok(Some(Batch { planned: self.coordinator.plan_batch(&members)?.0, analysis, positions }))
    }

    /// Fills in the results of the batch's parts as they end. Gives the cursor that has its figures.
    async fn run_batch(
        &mut self,
        sql: &str,
        batch: Batch,
        parts: &[Part],
        results: &mut [Option<Spool>],
    ) -> Result<Cursor> {
        let Batch { planned, analysis, positions } = batch;
        let (checked, approach) =
            (&parts[positions[0]].checked, Approach::Distributed(planned.into(), analysis.into()));
        let mut rows = self.open(sql, approach, checked, &Call::default()).await?;
        let (mut sorted, mut count) = (Results::new(&self.coordinator, positions.len()), 0);
        while let Some(batch) = self.rows_from(&mut rows, count).await? {
            count += batch.num_rows();
            sorted.add(&batch)?.into_iter().for_each(|(exit, rows)| results[positions[exit]] = Some(rows));
        }
        Ok(rows)
    }

    pub(super) async fn multiquery(&mut self, sql: &str, call: &Call) -> Result<()> {
        let parts = self.parts_of(sql, call, true).await?;
        let mut results = parts.iter().map(|_| None).collect_vec();
        if let Some(batch) = self.batch_of(&parts)?
            && let Err(error) = self.run_batch(sql, batch, &parts, &mut results).await
        {
            // Shared work may fail on a row that no query would reach by itself, or be lost after its first rows.
            if self.catalog.failed || ["40", "57"].iter().any(|class| error.code.starts_with(class)) {
                return Err(error);
            }
            results.fill_with(|| None);
        }
        for (Part { query, into, call, checked, approach, .. }, result) in parts.into_iter().zip(results) {
            let mut rows = match (result, approach) {
                (Some(rows), Approach::Distributed(planned, _)) => {
                    Cursor::finished(&checked, &planned.dataflow.output, rows)
                }
                (_, approach) => self.open(&query, approach, &checked, &call).await?,
            };
            match into {
                Some(head) => self.create_from(&format!("{head} {query}"), &mut rows, &call).await?,
                None => self.send_result(&mut rows, &call, None).await?,
            }
        }
        Ok(())
    }

    pub(super) async fn explain_multiquery(&mut self, sql: &str, analyze: bool, call: &Call) -> Result<Vec<String>> {
        let (parts, mut lines) = (self.parts_of(sql, call, analyze).await?, Vec::new());
        if let Some(batch) = self.batch_of(&parts)? {
            let (dataflow, planning) = (batch.planned.dataflow.clone(), self.started.elapsed());
            let insight = self.coordinator.insight_into(Some(&dataflow)).await;
            lines = lines_of(&dataflow, None, &insight);
            if analyze {
                let rows = self.run_batch(sql, batch, &parts, &mut parts.iter().map(|_| None).collect_vec()).await?;
                lines = [analyzed_lines(&dataflow, &rows.metrics, &insight), self.time_lines(planning)].concat();
            }
        }
        for part in parts.iter().filter(|part| !matches!(part.approach, Approach::Distributed(..))) {
            lines.push(format!("Query {} runs apart:", part.name));
            let own = self.explain_approach(&part.approach, &part.checked, &Insight::default())?;
            lines.extend(own.iter().map(|line| format!("  {line}")));
        }
        Ok(lines)
    }
}
