//! A statement with writes in its `WITH` clause, or with subqueries that lock rows. Each such part runs in turn, into a
//! temporary table that the rest reads.

use itertools::Itertools;
use shoal::database::postgres::connection::BINARY;
use shoal::sql::lexer::{Token, lex, text_of};
use shoal::sql::locking::inner_locking;
use shoal::sql::write::WritingWith;
use shoal::types::quoting::quote_identifier;
use shoal::{Error, Result};

use super::super::Session;
use super::super::analyze::Analysis;
use super::super::cursor::Cursor;
use super::super::dispatch::Call;
use super::super::in_catalog::InCatalog;
use super::apart::check_apart;
use super::{Purpose, WriteOutcome};

impl Session {
    pub(super) async fn write_with(
        &mut self,
        with: &WritingWith<'_>,
        analysis: &Analysis,
        call: &Call,
    ) -> Result<WriteOutcome> {
        let parts = with.ctes.iter().map(|cte| cte.body).chain([with.rest]).collect_vec();
        let names = with.ctes.iter().map(|cte| lex(cte.head, true)[0].name().unwrap_or_default()).collect_vec();
        check_apart(&parts, &names, &analysis.sources, self.standard_strings)?;
        let (binary, mut earlier) = (Call { formats: vec![BINARY], ..call.clone() }, Vec::new());
        let after = |earlier: &[String], sql: &str| match earlier {
            [] => sql.to_owned(),
            _ => format!("WITH {} {sql}", earlier.join(", ")),
        };
        for (at, cte) in with.ctes.iter().enumerate() {
            let (name, sql) = (lex(cte.head, true)[0].name(), after(&earlier, cte.body));
            let names_it = |part: &&str| lex(part, self.standard_strings).iter().any(|token| token.name() == name);
            if !cte.writes && !parts[at + 1..].iter().any(names_it) {
                continue;
            }
            let mut rows = self.run_cte(&sql, cte.writes, &binary).await?;
            let Some(rows) = rows.as_mut().filter(|rows| !rows.description.is_empty()) else { continue };
            let query = if cte.writes { format!("WITH shoal_written AS ({sql}) TABLE shoal_written") } else { sql };
            earlier.push(format!("{} ({})", cte.head, self.set_aside(rows, &query, call).await?));
        }
        let rows = Box::pin(self.query_or_write(&after(&earlier, with.rest), with.rest_writes, call)).await?;
        Ok(rows.map_or(WriteOutcome::Answered, |rows| WriteOutcome::Rows(Box::new(rows))))
    }

    /// Runs the subqueries that lock rows of distributed tables. Gives the statement that reads their results instead.
    pub(in super::super) async fn run_inner_locks(&mut self, sql: &str, writes: bool, call: &Call) -> Result<String> {
        let (binary, mut sql) = (Call { formats: vec![BINARY], ..call.clone() }, sql.to_owned());
        let checked = self.check(&sql, &call.parameters, writes).await?;
        if self.analyze(&sql, &checked, writes).await?.is_none() {
            return Ok(sql);
        }
        while let tokens = lex(&sql, self.standard_strings)
            && let Some(inner) = inner_locking(&tokens)
            && self.names_distributed(&tokens[inner.clone()]).await?
        {
            let refusal = || Error::unsupported("a subquery that locks rows of a distributed table must stand alone");
            let is_cte =
                |at: &usize| tokens[at + 1].is_any(&["as", "("]) && tokens[at - 1].is_any(&["with", "recursive", ","]);
            let has_with = tokens[..inner.start].iter().any(|token| token.is("with"));
            let ctes = (1..inner.start - 1)
                .filter(|_| has_with)
                .filter(is_cte)
                .filter_map(|at| tokens[at].name())
                .collect_vec();
            if tokens[inner.clone()].iter().filter_map(Token::name).any(|name| ctes.contains(&name)) {
                return Err(refusal());
            }
            let (query, span) =
                (text_of(&sql, &tokens[inner.clone()]), tokens[inner.start].start..tokens[inner.end - 1].end());
            let mut rows =
                Box::pin(self.open_query(query, &binary)).await.map_err(|error| match error.field(b'P') {
                    Some(_) => refusal().with_field(b'D', error.message),
                    None => error,
                })?;
            let result = self.set_aside(&mut rows, query, call).await?;
            sql.replace_range(span, &result);
        }
        Ok(sql)
    }

    /// Keeps a query's binary rows until the transaction ends. Gives a query that reads them.
    pub(in super::super) async fn set_aside(&mut self, rows: &mut Cursor, query: &str, call: &Call) -> Result<String> {
        let table = format!("pg_temp.shoal_with_{}", rand::random::<u32>());
        let mut columns = self.columns_for(rows, 0, "c").await?;
        self.collate(&mut columns, rows, query, call).await?;
        self.catalog.run(&format!("CREATE TABLE {table} ({}) ON COMMIT DROP", columns.join(", ")), &[]).await?;
        self.fill(&table, rows).await?;
        let list =
            rows.description.iter().enumerate().map(|(at, it)| format!("c{at} AS {}", quote_identifier(&it.name)));
        Ok(format!("SELECT {} FROM {table}", list.format(", ")))
    }

    async fn run_cte(&mut self, sql: &str, writes: bool, call: &Call) -> Result<Option<Cursor>> {
        if !writes {
            return self.open_query(sql, call).await.map(Some);
        }
        match Box::pin(self.write(sql, call, Purpose::Inner)).await? {
            WriteOutcome::Rows(rows) => Ok(Some(*rows)),
            WriteOutcome::Local => {
                let checked = self.check(sql, &call.parameters, true).await?;
                self.open_in_catalog(InCatalog::as_sent(sql), &checked, call).await.map(Some)
            }
            _ => Ok(None),
        }
    }
}
