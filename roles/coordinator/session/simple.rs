//! The simple query protocol: a message of any number of statements, which together are one transaction.

use shoal::database::postgres::wire::{Frame, backend};
use shoal::sql::lexer::{Token, lex, shift_position, split_statements, text_of};
use shoal::sql::script::{feeds_one_step, flatten};
use shoal::sql::statement::{Control, Statement};
use shoal::{Error, Result};

use super::Session;
use super::dispatch::Call;
use super::encoding::foreign_encoding;
use super::messages::Parts;

fn control_in(sql: &str, tokens: &[Token]) -> Option<Control> {
    if let Statement::Control(control) = Statement::classify(sql, tokens) { Some(control) } else { None }
}

impl Session {
    pub(super) async fn simple_query(&mut self, frame: Frame) -> Result<()> {
        self.portals.remove("");
        self.transaction.outputs.clear();
        let mut parts = Parts(frame.body.clone());
        let raw = parts.raw_string()?;
        parts.end()?;
        let sql = self.charset.decode(&raw);
        let tokens = lex(&sql, self.standard_strings);
        let has_own = split_statements(&tokens).iter().any(|it| Statement::classify(&sql, it).is_own());
        let statements = if has_own { flatten(&sql, &tokens, &mut self.spawned)? } else { split_statements(&tokens) };
        let (are_several, has_control) =
            (statements.len() > 1, statements.iter().any(|it| control_in(&sql, it).is_some()));
        let is_readable = self.charset.encode(&sql).is_ok_and(|encoded| *encoded == *raw);
        // The catalog runs nothing of a text that it cannot read, and words the error.
        let is_relayed = !(self.concerns_any(&sql, &statements).await? || has_own)
            || (!is_readable && !self.charset.is_foreign())
            || (are_several && has_control && !has_own && self.has_syntax_error(&sql).await?);
        if is_relayed {
            self.catalog.close_own().await?;
            return self.relay_cycle(frame).await;
        }
        if !is_readable {
            return Err(foreign_encoding());
        }
        if are_several && !has_control && self.catalog.status == b'I' && !self.transaction.has_run {
            // A pipeline is one transaction too, but not a block, which LOCK, DECLARE and SET LOCAL ask for.
            self.catalog.run("BEGIN", &[]).await?;
            (self.transaction.is_implicit_block, self.transaction.has_run) = (true, true);
        }
        for (at, tokens) in statements.iter().enumerate() {
            let feeds_one_step = has_own && feeds_one_step(&sql, &statements[at..]);
            let call = Call { describes: true, feeds_one_step, ..Call::default() };
            self.begin_statement();
            let text = text_of(&sql, tokens);
            let outcome = match !(are_several || has_own) || self.is_concerned(&sql, tokens).await? {
                true => self.run_to_end(text, &call).await,
                false => self.relay_whole(text, &call).await,
            };
            outcome.map_err(|error| shift_position(error, &sql, text))?;
        }
        if !std::mem::take(&mut self.transaction.outputs).is_empty() {
            return Err(Error::unsupported("a step names an earlier one's output_table, but does not read it")
                .with_hint("Give the output a name of its own."));
        }
        if self.catalog.has_own {
            self.catalog.release();
        }
        Ok(())
    }

    async fn concerns_any(&mut self, sql: &str, statements: &[&[Token<'_>]]) -> Result<bool> {
        let are_several = statements.len() > 1;
        let (transaction, last_control) =
            (&self.transaction, statements.iter().rev().find_map(|it| control_in(sql, it)));
        let is_clean = !transaction.in_block
            && matches!(last_control, Some(Control::Commit { chain: false } | Control::Rollback { chain: false }));
        // The catalog must neither commit unseen, nor take a block's snapshot or change its savepoints unseen.
        let is_watched = (last_control.is_some() && !is_clean)
            || (are_several && transaction.in_block && !transaction.work.has_begun);
        // What follows the end of a failed transaction can be told only once it has ended.
        if is_watched
            || (are_several && self.catalog.status == b'E')
            || (transaction.work.has_branches() && !transaction.in_block)
        {
            return Ok(true);
        }
        for tokens in statements.iter().filter(|tokens| control_in(sql, tokens).is_none()) {
            // One statement may define the view or function through which the next reads a distributed table.
            if self.is_concerned(sql, tokens).await? || (are_several && self.names_distributed(tokens).await?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// PostgreSQL prepares no text of several statements, but first it points at any fault in their syntax.
    async fn has_syntax_error(&mut self, sql: &str) -> Result<bool> {
        let environment = (!self.standard_strings).then(|| r#"{"standard_conforming_strings": "off"}"#.into());
        let mut apart = self.coordinator.engine.pool.lease(environment.as_ref()).await?;
        apart.prepare(sql, &[])?;
        let outcome = apart.until(&[backend::PARSE_COMPLETE]).await;
        apart.sync().await?;
        Ok(outcome.is_err_and(|error| error.field(b'P').is_some()))
    }

    async fn run_to_end(&mut self, sql: &str, call: &Call) -> Result<()> {
        match self.run_statement(sql, call).await? {
            Some(mut cursor) => self.send_result(&mut cursor, call, None).await,
            None => Ok(()),
        }
    }
}
