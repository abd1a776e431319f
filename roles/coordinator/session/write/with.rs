//! A statement with writes in its `WITH` clause. Each CTE runs in turn, into a temporary table that the rest reads.

use itertools::Itertools;
use shoal::database::postgres::connection::BINARY;
use shoal::sql::lexer::{Token, lex};
use shoal::sql::write::WritingWith;
use shoal::types::text::quote_identifier;
use shoal::{Error, Result};

use super::super::Session;
use super::super::analyze::Analysis;
use super::super::cursor::Cursor;
use super::super::dispatch::Call;
use super::{Purpose, Written};

/// The name of the table that a write changes, without its schema.
fn target_of<'t, 'a>(write: &'t [Token<'a>]) -> Option<&'t Token<'a>> {
    let name = write.iter().skip(1).positions(|token| !token.is_any(&["into", "from", "only"])).next()? + 1;
    write.get(name + 2 * write[name + 1..].iter().step_by(2).take_while(|token| token.is(".")).count())
}

/// In PostgreSQL no part sees what another writes, which running them in turn gives only if none looks.
fn check_apart(parts: &[&str], analysis: &Analysis, standard_strings: bool) -> Result<()> {
    let sources = &analysis.sources;
    if !sources.functions.is_empty() || sources.relations.values().any(|relation| relation.view.is_some()) {
        return Err(Error::unsupported(
            "a write in WITH is not supported beside views or SQL functions and distributed tables",
        ));
    }
    let mut written = Vec::new();
    for tokens in parts.iter().map(|part| lex(part, standard_strings)) {
        let target = target_of(&tokens).filter(|_| tokens[0].is_any(&["insert", "update", "delete"]));
        let is_inserted = |token: &Token| tokens[0].is("insert") && target.is_some_and(|it| it.start == token.start);
        let named = tokens
            .iter()
            .enumerate()
            .filter(|(at, token)| !is_inserted(token) && tokens.get(at + 1).is_none_or(|it| !it.is(".")));
        if let Some(table) = named.filter_map(|(_, token)| token.name()).find(|name| written.contains(name)) {
            return Err(Error::unsupported(format!(
                "using table {table} after a write to it in WITH is not supported beside distributed tables"
            ))
            .with_hint("Send the parts as statements of one transaction."));
        }
        written.extend(target.and_then(Token::name));
    }
    Ok(())
}

impl Session {
    pub(super) async fn write_with(
        &mut self,
        with: &WritingWith<'_>,
        analysis: &Analysis,
        call: &Call,
    ) -> Result<Written> {
        let parts = with.ctes.iter().map(|cte| cte.body).chain([with.rest]).collect_vec();
        check_apart(&parts, analysis, self.standard_strings)?;
        let (binary, mut earlier) = (Call { formats: vec![BINARY], ..call.clone() }, Vec::new());
        let after = |earlier: &[String], sql: &str| match earlier {
            [] => sql.to_owned(),
            _ => format!("WITH {} {sql}", earlier.join(", ")),
        };
        for cte in &with.ctes {
            let mut rows = self.run_cte(&after(&earlier, cte.body), cte.writes, &binary).await?;
            let Some(rows) = rows.as_mut().filter(|rows| !rows.description.is_empty()) else { continue };
            let table = format!("pg_temp.shoal_with_{}", rand::random::<u32>());
            let columns = self.columns_for(rows, 0, "c").await?.join(", ");
            self.catalog.run(&format!("CREATE TABLE {table} ({columns}) ON COMMIT DROP"), &[]).await?;
            self.fill(&table, rows).await?;
            let list =
                rows.description.iter().enumerate().map(|(at, it)| format!("c{at} AS {}", quote_identifier(&it.name)));
            earlier.push(format!("{} (SELECT {} FROM {table})", cte.head, list.format(", ")));
        }
        let rows = Box::pin(self.query_or_write(&after(&earlier, with.rest), with.rest_writes, call)).await?;
        Ok(rows.map_or(Written::Answered, |rows| Written::Rows(Box::new(rows))))
    }

    async fn run_cte(&mut self, sql: &str, writes: bool, call: &Call) -> Result<Option<Cursor>> {
        if !writes {
            return self.open_query(sql, call).await.map(Some);
        }
        match Box::pin(self.write(sql, call, Purpose::Inner)).await? {
            Written::Rows(rows) => Ok(Some(*rows)),
            Written::Local => {
                let checked = self.check(sql, &call.parameters, true).await?;
                self.open_in_catalog(sql, &checked, call, Vec::new()).await.map(Some)
            }
            _ => Ok(None),
        }
    }
}
