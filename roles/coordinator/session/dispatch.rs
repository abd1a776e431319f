//! Tells which statements are Shoal's to run, and hands each to the code that does.
//!
//! A statement concerns Shoal if it names a distributed table or something that leads to one. That may be
//! true of too many, which analysis then sends to the catalog after all. One that is missed fails on a shell.

use std::sync::Arc;

use shoal::database::postgres::connection::Parameter;
use shoal::error::state;
use shoal::plan::settings::{DEFAULTS, Settings};
use shoal::sql::copy::{CopySource, CopyStatement};
use shoal::sql::lexer::{Token, TokenKind, has_escaped_name, lex, shift_position, text_of};
use shoal::sql::locking::inner_locking;
use shoal::sql::sealing::cast_to;
use shoal::sql::statement::Statement;
use shoal::types::FIRST_USER_OID;
use shoal::{Error, Result};

use super::super::watch::Which;
use super::cursor::Cursor;
use super::encoding::foreign_encoding;
use super::write::{Purpose, WriteOutcome};
use super::{Session, messages};

const DISTRIBUTING_FUNCTIONS: [&str; 7] = [
    "create_distributed_table",
    "create_reference_table",
    "attach_table",
    "attach_schema",
    "load_partitions",
    "load_reducers",
    "check_attached",
];

/// How a statement is to be run.
#[derive(Clone, Default)]
pub struct Call {
    pub parameters: Vec<Parameter>,
    /// Of the result's columns.
    pub formats: Vec<i16>,
    /// Whether rows come with their description, as in the simple protocol.
    pub describes: bool,
    /// What the client sent, where another text is run for it.
    pub written: Option<Arc<str>>,
    /// It is a step of a script whose output can stream into a later one.
    pub feeds_one_step: bool,
}

fn names_any(tokens: &[Token], is_wanted: impl Fn(&str) -> bool) -> bool {
    tokens.iter().filter_map(Token::name).any(|name| is_wanted(&name))
}

/// The setting has the same name.
fn names_cache_view(tokens: &[Token]) -> bool {
    let is = |token: &Token, name: &str| token.name().is_some_and(|own| own == name);
    tokens.windows(3).any(|it| it[1].is(".") && is(&it[0], "shoal") && is(&it[2], "cache"))
        && !tokens[0].is_any(&["set", "reset", "show"])
}

fn distributes(sql: &str, tokens: &[Token]) -> bool {
    let in_body = || DISTRIBUTING_FUNCTIONS.iter().any(|name| text_of(sql, tokens).to_lowercase().contains(name));
    // A table may well have one of these names.
    let is_call = |call: &[Token]| call[0].is_any(&["rebalance", "drain", "cache_table"]) && call[1].is("(");
    tokens.windows(2).any(is_call)
        || names_any(tokens, |name| DISTRIBUTING_FUNCTIONS.contains(&name))
        || (tokens[0].is("do") && in_body())
}

impl Session {
    /// `tokens` are those of one statement within `sql`.
    pub(super) async fn is_concerned(&mut self, sql: &str, tokens: &[Token<'_>]) -> Result<bool> {
        if names_any(tokens, |name| name == "queries" || name == "dataflows") {
            self.coordinator.history.flush(&self.coordinator.engine.pool).await?;
        }
        if names_any(tokens, |name| name == "dataflows") {
            self.coordinator.dataflows.save(&self.coordinator.engine.pool, Which::All).await?;
        }
        if names_any(tokens, |name| name == "shard_sizes") {
            self.coordinator.record_shard_sizes().await?;
        }
        if names_any(tokens, |name| name == "plan_history") {
            self.coordinator.plans.flush(&self.coordinator.engine.pool).await?;
        }
        if names_cache_view(tokens) {
            self.coordinator.record_cache().await?;
        }
        self.before_statement(tokens).await?;
        let statement = Statement::classify(sql, tokens);
        let may_export = self.may_export(&statement, tokens).await?;
        Ok(match &statement {
            Statement::Control(_) => true,
            _ if may_export => true,
            _ if statement.is_own() => true,
            _ if self.catalog.status == b'E' && !self.transaction.is_defining => false,
            Statement::Other => false,
            Statement::SetOwn { .. } => true,
            Statement::Fetch { cursor, .. } | Statement::Close(Some(cursor)) => self.portals.contains_key(cursor),
            Statement::Declare(declare) if self.portals.contains_key(&declare.name) => true,
            Statement::Execute { name, .. } | Statement::Prepare { name, .. } if self.statements.contains_key(name) => {
                true
            }
            _ if self.catalog.status == b'E' => false,
            Statement::Query(_) | Statement::Define { .. } if distributes(sql, tokens) => true,
            Statement::Define { builds_indexes: false, .. } => false,
            // Their tables may be distributed by the time they run.
            Statement::Prepare { .. }
            | Statement::Copy(Some(CopyStatement { source: CopySource::Table { .. }, inbound: false, .. }))
                if !self.charset.is_foreign() =>
            {
                true
            }
            _ => {
                let names = &self.definitions().await?.names;
                // These may concern a table without a token that spells its name.
                let always = match &statement {
                    Statement::Maintain { tables, .. } => tables.is_empty(),
                    Statement::Explain { statement, .. } => {
                        matches!(Statement::of(statement, self.standard_strings), Statement::Execute { .. })
                    }
                    Statement::Copy(_) if self.charset.is_foreign() && !sql.is_ascii() => true,
                    _ => has_escaped_name(tokens),
                };
                (always && !names.is_empty()) || names_any(tokens, |name| names.contains(name))
            }
        })
    }

    pub(super) async fn names_distributed(&mut self, tokens: &[Token<'_>]) -> Result<bool> {
        let definitions = self.definitions().await?;
        let is_named = |name: &str| definitions.names.contains(name);
        // The body of a function is a string.
        let in_body = |token: &Token| {
            let mut words = token.text.split(|it: char| !it.is_alphanumeric() && it != '_');
            token.kind == TokenKind::String && words.any(|word| is_named(word) || is_named(&word.to_lowercase()))
        };
        Ok(names_any(tokens, is_named) || (tokens[0].is("create") && tokens.iter().any(in_body)))
    }

    pub(super) async fn relay_whole(&mut self, sql: &str, call: &Call) -> Result<()> {
        let done = self.relay_statement(sql, call).await?;
        self.forward(done).await;
        Ok(())
    }

    /// Runs a statement that concerns Shoal. Unless it gives a cursor, the client has had its whole answer.
    pub(super) async fn run_statement(&mut self, sql: &str, call: &Call) -> Result<Option<Cursor>> {
        let (tokens, statement) = (lex(sql, self.standard_strings), Statement::of(sql, self.standard_strings));
        if self.charset.is_foreign()
            && !matches!(statement, Statement::SetOwn { .. } | Statement::Control(_) | Statement::Other)
        {
            return Err(foreign_encoding());
        }
        let is_watched = self.may_export(&statement, &tokens).await? && !distributes(sql, &tokens);
        let scans = if is_watched { self.shell_scans().await? } else { None };
        let outcome = self.dispatch(sql, &tokens, statement, call).await;
        let outcome = self.end_unfinished_record(outcome);
        self.show_parameters(outcome.is_ok()).await?;
        let rows = outcome?;
        if is_watched {
            self.check_exports(scans).await?;
        }
        Ok(rows)
    }

    async fn dispatch(
        &mut self,
        sql: &str,
        tokens: &[Token<'_>],
        statement: Statement<'_>,
        call: &Call,
    ) -> Result<Option<Cursor>> {
        let within = |part| move |error| shift_position(error, sql, part);
        match statement {
            Statement::Query(_) if distributes(sql, tokens) => self.define(sql, call, false).await?,
            Statement::Query(text) | Statement::Write(text) => {
                let (writes, tokens) = (matches!(statement, Statement::Write(_)), lex(text, self.standard_strings));
                if inner_locking(&tokens).is_some() {
                    let rest = self.run_inner_locks(text, writes, call).await.map_err(within(text))?;
                    let call = Call { written: Some(text.into()), ..call.clone() };
                    return self.query_or_write(&rest, writes, &call).await.map_err(|it| it.without_field(b'P'));
                }
                return self.run_by_template(text, &tokens, writes, call).await.map_err(within(text));
            }
            Statement::CreateAs { head, query, tail } => self.create_as(sql, [&head, &query, tail], call).await?,
            Statement::Control(control) => self.control(sql, control, call).await?,
            Statement::Explain { analyze, text_format, statement } => {
                return self.explain(sql, statement, analyze, text_format, call).await.map_err(within(statement));
            }
            Statement::Step => return self.step(sql, call).await,
            Statement::Spawn | Statement::Sync => messages::complete(&mut self.client, "SYNC"),
            Statement::Multiquery => self.multiquery(sql, call).await?,
            Statement::Copy(copy) => self.copy(sql, copy, call).await?,
            Statement::Maintain { command, tables } => self.maintain(sql, command, &tables, call).await?,
            Statement::Define { concurrently: true, .. } => {
                return Err(Error::unsupported("CONCURRENTLY is not supported on a distributed table")
                    .with_hint("Leave it out."));
            }
            Statement::Define { builds_indexes, .. } => self.define(sql, call, builds_indexes).await?,
            Statement::Prepare { name, statement } => {
                self.relay_whole(sql, call).await?;
                self.statements.insert(name, statement.into());
            }
            Statement::Execute { name, arguments } => {
                let Some((prepared, call)) = self.prepared(&name, &arguments, call).await? else {
                    return self.relay_whole(sql, call).await.map(|()| None);
                };
                return Box::pin(self.run_statement(&prepared, &call)).await.map_err(|error| error.without_field(b'P'));
            }
            Statement::Declare(declare) => self.declare(sql, declare, call).await?,
            Statement::Fetch { cursor, motion, returns_rows } => {
                self.fetch(sql, cursor, motion, returns_rows, call).await?
            }
            Statement::Close(cursor) => {
                self.relay_whole(sql, call).await?;
                self.portals.retain(|name, _| Some(name) != cursor.as_ref());
            }
            Statement::SetOwn { name } => self.set_own(sql, &name, call).await?,
            Statement::Other => self.relay_whole(sql, call).await?,
        }
        Ok(None)
    }

    pub(super) async fn query_or_write(&mut self, sql: &str, writes: bool, call: &Call) -> Result<Option<Cursor>> {
        let is_local = match writes {
            false if let Some(rows) = self.look_up_at_once(sql, call).await? => return Ok(Some(rows)),
            true => match self.write(sql, call, Purpose::Client).await? {
                WriteOutcome::Rows(rows) => return Ok(Some(*rows)),
                written => matches!(written, WriteOutcome::Local),
            },
            // Only a portal can be asked for some of its rows.
            false if !call.describes => return self.open_query(sql, call).await.map(Some),
            false => match self.open_unless_local(sql, call).await? {
                Some(rows) => return Ok(Some(rows)),
                None => true,
            },
        };
        if is_local {
            self.relay_whole(sql, call).await?;
        }
        Ok(None)
    }

    /// The statement that `EXECUTE` names and the call of it, if that statement concerns Shoal.
    pub(super) async fn prepared(
        &mut self,
        name: &str,
        arguments: &[&str],
        call: &Call,
    ) -> Result<Option<(Arc<str>, Call)>> {
        let Some(sql) = self.statements.get(name).cloned() else { return Ok(None) };
        let (types, _) = self.describe_statement(name).await?;
        // One that was prepared by the protocol may execute itself, and the catalog knows when to stop.
        let is_nested = matches!(Statement::of(&sql, self.standard_strings), Statement::Execute { .. });
        if is_nested || !self.is_concerned(&sql, &lex(&sql, self.standard_strings)).await? {
            return Ok(None);
        } else if types.len() != arguments.len() && !types.is_empty() {
            return Err(Error::new(
                state::SYNTAX_ERROR,
                format!("wrong number of parameters for prepared statement \"{name}\""),
            ));
        }
        let has_users_type = types.iter().any(|oid| *oid >= FIRST_USER_OID);
        let closed_schemas = if has_users_type { self.closed_schemas().await? } else { Arc::default() };
        let names = self.type_names(&types).await?;
        let casts = arguments.iter().zip(names).map(|(argument, ty)| match &*cast_to(&ty, &closed_schemas) {
            // This makes text of a constant without a type.
            "" => format!("COALESCE({argument})"),
            cast => format!("({argument}){cast}"),
        });
        let values = self.literals(casts, &call.parameters).await.map_err(|error| error.without_field(b'P'))?;
        let parameters = types.into_iter().zip(&values).map(|(oid, it)| Parameter::encoded(oid, it, &self.charset));
        let parameters = parameters.collect::<Result<_>>()?;
        Ok(Some((sql, Call { parameters, ..call.clone() })))
    }

    /// The catalog keeps these settings, but takes any value for them.
    async fn set_own(&mut self, sql: &str, name: &str, call: &Call) -> Result<()> {
        if DEFAULTS.iter().all(|(known, _)| *known != name) {
            return Err(Error::new(
                state::UNDEFINED_OBJECT,
                format!("unrecognized configuration parameter \"{name}\""),
            ));
        }
        let done = self.relay_statement(sql, call).await?;
        let value = self.catalog.run(&format!("SHOW {name}"), &[]).await?.unwrap_or_default();
        Settings::parse(&DEFAULTS.map(|(known, _)| if known == name { &value } else { "" }))?;
        self.forward(done).await;
        Ok(())
    }
}
