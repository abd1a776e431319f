//! The extended query protocol.
//!
//! Every statement is prepared in the catalog, which checks and describes it. Only a portal that concerns
//! Shoal is kept here instead of there.

use shoal::database::postgres::connection::Parameter;
use shoal::database::postgres::wire::{Frame, backend, frontend};
use shoal::error::state;
use shoal::sql::lexer::{lex, split_statements};
use shoal::sql::statement::Statement;
use shoal::{Error, Result};

use super::Session;
use super::cursor::{Portal, PortalState};
use super::dispatch::Call;
use super::messages::{self, Description, Parts, format_at};
use super::relay::EXECUTED;

const DESCRIBED: [u8; 2] = [backend::ROW_DESCRIPTION, backend::NO_DATA];

impl Session {
    pub(super) async fn parse(&mut self, frame: Frame) -> Result<()> {
        let mut parts = Parts(frame.body.clone());
        let (name, sql) = (parts.text(&self.charset)?, parts.text(&self.charset)?);
        let tokens = lex(&sql, self.standard_strings);
        if Statement::classify(&sql, &tokens).is_own() {
            return Err(Error::unsupported("MULTIQUERY and the statements of scripts cannot be prepared")
                .with_hint("Send it as a simple query, without parameters."));
        }
        self.before_statement(&tokens).await?;
        self.catalog.close_own().await?;
        if self.relay_step(frame, &[backend::PARSE_COMPLETE]).await? {
            self.statements.insert(name, sql.into());
        }
        Ok(())
    }

    /// A prepared statement's parameter types and result.
    pub(super) async fn describe_statement(&mut self, name: &str) -> Result<(Vec<u32>, Option<Description>)> {
        self.catalog.send(frontend::DESCRIBE, &[&b"S"[..], &self.charset.encode(name)?, &[0]].concat());
        let types = messages::parameter_types(self.catalog.until(&[backend::PARAMETER_DESCRIPTION]).await?)?;
        Ok((types, messages::description_of(&self.catalog.until(&DESCRIBED).await?, &self.charset)?))
    }

    pub(super) async fn bind(&mut self, frame: Frame) -> Result<()> {
        let mut parts = Parts(frame.body.clone());
        let (portal, statement) = (parts.text(&self.charset)?, parts.text(&self.charset)?);
        if self.portals.contains_key(&portal) && !portal.is_empty() {
            return Err(Error::new(state::DUPLICATE_CURSOR, format!("cursor \"{portal}\" already exists")));
        }
        self.portals.remove(&portal);
        let sql = self.statements.get(&statement).cloned().unwrap_or_default();
        let tokens = lex(&sql, self.standard_strings);
        let concerned = match split_statements(&tokens)[..] {
            [tokens] => self.is_concerned(&sql, tokens).await?,
            _ => false,
        };
        if !concerned {
            self.catalog.close_own().await?;
            return self.relay_step(frame, &[backend::BIND_COMPLETE]).await.map(drop);
        }

        let (given, values, formats) = (parts.formats()?, parts.list(Parts::value)?, parts.formats()?);
        parts.end()?;
        let (types, description) = self.describe_statement(&statement).await?;
        if values.len() != types.len() || (given.len() > 1 && given.len() != values.len()) {
            let message = format!(
                "bind message supplies {} parameters, but prepared statement \"{statement}\" requires {}",
                values.len(),
                types.len()
            );
            return Err(Error::protocol(message));
        } else if description.as_ref().is_some_and(|columns| formats.len() > 1 && formats.len() != columns.len()) {
            return Err(Error::protocol(
                "bind message has another number of result formats than the query has columns",
            ));
        }
        let parameters = types.into_iter().zip(values).enumerate().map(|(at, (oid, value))| Parameter {
            oid,
            format: format_at(&given, at),
            value,
        });
        let call = Call { parameters: parameters.collect(), formats, ..Call::default() };
        self.portals
            .insert(portal, Portal { description, call, state: PortalState::Bound(sql), outlives_transaction: false });
        self.client.push(backend::BIND_COMPLETE, &[]);
        Ok(())
    }

    pub(super) async fn describe(&mut self, frame: Frame) -> Result<()> {
        let mut parts = Parts(frame.body.clone());
        let (kind, name) = (parts.bytes()?, parts.text(&self.charset)?);
        match self.portals.get(&name).filter(|_| kind == *b"P") {
            Some(Portal { description: Some(description), call, .. }) => {
                messages::row_description(&mut self.client, description, &call.formats, &self.charset)
            }
            Some(_) => self.client.push(backend::NO_DATA, &[]),
            None => _ = self.relay_step(frame, &DESCRIBED).await?,
        }
        Ok(())
    }

    pub(super) async fn execute(&mut self, frame: Frame) -> Result<()> {
        let mut parts = Parts(frame.body.clone());
        let (name, limit) = (
            parts.text(&self.charset)?,
            usize::try_from(i32::from_be_bytes(parts.bytes()?)).ok().filter(|limit| *limit > 0),
        );
        let Some(mut portal) = self.portals.remove(&name) else {
            return self.relay_step(frame, &EXECUTED).await.map(drop);
        };
        let controls = |sql: &str| matches!(Statement::of(sql, self.standard_strings), Statement::Control(_));
        if self.catalog.status == b'E' && !matches!(&portal.state, PortalState::Bound(sql) if controls(sql)) {
            let message = "current transaction is aborted, commands ignored until end of transaction block";
            return Err(Error::new(state::IN_FAILED_SQL_TRANSACTION, message));
        }
        match &portal.state {
            PortalState::Bound(sql) => {
                let cursor = self.run_statement(&sql.clone(), &portal.call).await?;
                portal.state = cursor.map_or(PortalState::Done, |cursor| PortalState::Open(Box::new(cursor)));
            }
            PortalState::Done => {
                return Err(Error::new(state::NOT_IN_PREREQUISITE_STATE, format!("portal \"{name}\" cannot be run")));
            }
            PortalState::Open(_) => {}
        }
        if let PortalState::Open(cursor) = &mut portal.state {
            self.send_result(cursor, &portal.call, limit).await?;
        }
        self.portals.insert(name, portal);
        self.transaction.has_run = true;
        self.catalog.close_own().await
    }

    pub(super) async fn close(&mut self, frame: Frame) -> Result<()> {
        let mut parts = Parts(frame.body.clone());
        match (&parts.bytes()?, parts.text(&self.charset)?) {
            (b"P", name) => _ = self.portals.remove(&name),
            (_, name) => _ = self.statements.remove(&name),
        }
        self.relay_step(frame, &[backend::CLOSE_COMPLETE]).await.map(drop)
    }
}
