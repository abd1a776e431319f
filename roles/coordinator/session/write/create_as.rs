//! `CREATE TABLE AS` and `SELECT INTO` of a distributed query. The new table is one of the catalog.

use shoal::database::postgres::connection::BINARY;
use shoal::sql::lexer::{lex, shift_position};
use shoal::{Error, Result};

use super::super::cursor::Cursor;
use super::super::dispatch::Call;
use super::super::{Session, messages};

impl Session {
    /// `head` and `tail` are what stands before and after the query.
    pub(in super::super) async fn create_as(
        &mut self,
        sql: &str,
        [head, query, tail]: [&str; 3],
        call: &Call,
    ) -> Result<()> {
        let in_statement = |error: Error| match sql.rfind(query) {
            Some(start) => shift_position(error, sql, &sql[start..]),
            None => error.without_field(b'P'),
        };
        let mut opened = None;
        if !lex(tail, true).iter().any(|token| token.is("no")) {
            let binary = Call { formats: vec![BINARY], written: Some(sql.into()), ..call.clone() };
            opened = self.open_unless_local(query, &binary).await.map_err(in_statement)?;
        }
        let Some(mut rows) = opened else { return self.relay_whole(sql, call).await };
        self.create_from(&format!("{head} {query}"), &mut rows, call).await
    }

    /// Has the catalog make the table of a `CREATE TABLE AS`, and fills that with the query's binary rows.
    pub(in super::super) async fn create_from(&mut self, sql: &str, rows: &mut Cursor, call: &Call) -> Result<()> {
        self.catalog.run("SELECT pg_catalog.set_config('shoal.created', '', true)", &[]).await?;
        let created =
            self.relay_statement(&format!("{sql} WITH NO DATA"), &Call { formats: Vec::new(), ..call.clone() }).await;
        let done = created.map_err(|error| error.without_field(b'P'))?;
        // There is none if one of that name was there already.
        let name =
            "SELECT NULLIF(pg_catalog.current_setting('shoal.created'), '')::pg_catalog.oid::pg_catalog.regclass";
        let Some(table) = self.catalog.run(name, &[]).await? else {
            self.forward(done).await;
            return Ok(());
        };
        let check = "SELECT shoal.check_rereading(reltype) FROM pg_catalog.pg_class
            WHERE oid OPERATOR(pg_catalog.=) $1::pg_catalog.regclass::pg_catalog.oid";
        self.catalog.run(check, &[&table]).await?;
        let count = self.fill(&table, rows).await?;
        self.transaction.has_run = true;
        messages::complete(&mut self.client, &format!("SELECT {count}"));
        Ok(())
    }
}
