//! Keeps the client's names out of Shoal's texts, where those meet rows that the client may not read.
//!
//! Normalized text spells PostgreSQL's own objects without a schema, so on the client's search path a look-alike could
//! take the place of one in a policy or a view. The session therefore reads such a text *sealed*, on a fixed path. It
//! gets its own path back before any function runs, since their bodies count on it. No user's code may run in between.
//!
//! A policy, a view or a type may also lie in a schema that the client may not use, which PostgreSQL checks only when it
//! looks up a name. Such a text is also *signed*, and a function of the superuser's prepares it.

use itertools::Itertools;
use ring::digest::{SHA256, digest};
use serde::Serialize;
use shoal::database::postgres::connection::{BINARY, OWN_NAME, Parameter};
use shoal::sql::lexer::{Token, lex, replaced};
use shoal::sql::parse::{casts, qualified_names, unmodified_type};
use shoal::sql::sealing::{given_names, is_explicit, late_inputs, names_any_of, unnamed_comparisons};
use shoal::types::quoting::number_array;
use shoal::types::{FIRST_USER_OID, Kind};
use shoal::{Error, Result};

use super::Session;
use super::analyze::Analysis;

/// The planner starts with the first CTE that another one names, and folds this call.
const UNSEAL: &str = "shoal_unsealed AS MATERIALIZED (SELECT shoal.unseal()), shoal_unread AS (TABLE shoal_unsealed)";
const SIGNED: &str = "shoal signed";
pub const VARCHAR: u32 = 1043;

/// The types whose own `=` the text may need without naming it.
fn compared_types(sql: &str, tokens: &[Token], analysis: &Analysis, reads_tables: bool) -> Vec<u32> {
    let dictionary = &analysis.details.dictionary;
    let made_in = |tokens: &[Token]| {
        let named = casts(sql, tokens).filter_map(|(_, ty)| dictionary.entry_named(&unmodified_type(ty)).ok());
        let called = qualified_names(sql, tokens).flat_map(|(_, name)| dictionary.functions_named(name));
        let results = called.flat_map(|it| it.outputs.iter().map(|(_, oid)| *oid).chain([it.result]));
        let types = named.map(|it| it.ty.oid()).chain(results);
        types.filter(|oid| dictionary.ty(*oid).map_or(true, |ty| ty.needs_search_path())).collect_vec()
    };
    let columns = analysis.sources.relations.values().filter(|_| reads_tables).flat_map(|it| &it.table.columns);
    let (users_columns, stored): (Vec<_>, Vec<_>) =
        columns.filter(|it| it.ty.needs_search_path()).map(|it| (&*it.sql_name, it.ty.oid())).unzip();
    let types = stored.into_iter().chain(made_in(tokens)).unique().collect_vec();
    if types.is_empty() {
        return types;
    }
    let given = given_names(tokens);
    let may_be_users = |(at, token): (usize, &Token), operands: &[Token]| {
        let is_qualifier = operands.get(at + 1).is_some_and(|it| it.is("."));
        let is_computed = given.contains(token.text)
            || ["shoal_value", "column", "\"?column?"].iter().any(|it| token.text.starts_with(it));
        token.is("*")
            || token.parameter().is_some()
            || (!is_qualifier && (is_computed || users_columns.contains(&token.text)))
    };
    let may_need = |operands: &[Token]| {
        !made_in(operands).is_empty() || operands.iter().enumerate().any(|it| may_be_users(it, operands))
    };
    if unnamed_comparisons(tokens).any(may_need) { types } else { Vec::new() }
}

/// An item for `shoal.evaluate`.
#[derive(Serialize)]
struct Reading {
    query: String,
    /// If the query is to be read sealed: the types whose `=` it may need.
    seal: Option<Vec<u32>>,
    signature: Option<String>,
}

impl Analysis {
    /// For a text that is made of its parts.
    fn needs_sealing(&self, sql: &str) -> bool {
        let overloaded = &self.details.dictionary.overloaded;
        self.is_confined() || (!overloaded.is_empty() && lex(sql, true).iter().any(|it| overloaded.contains(it.text)))
    }

    pub(super) fn needs_signing(&self, sql: &str) -> bool {
        let tokens = if self.closed_schemas.is_empty() { Vec::new() } else { lex(sql, true) };
        names_any_of(&tokens, &self.closed_schemas) && is_explicit(&tokens)
    }
}

impl Session {
    fn reading(&self, sql: &str, analysis: &Analysis, reads_tables: bool) -> Reading {
        let is_signed = analysis.needs_signing(sql);
        if !is_signed && !analysis.needs_sealing(sql) {
            return Reading { query: sql.to_owned(), seal: None, signature: None };
        }
        let (tokens, dictionary) = (lex(sql, true), &analysis.details.dictionary);
        let start = match &tokens[..] {
            [with, next, ..] if with.is("with") => {
                let end = if next.is("recursive") { next.end() } else { with.end() };
                (end..end, format!(" {UNSEAL},"))
            }
            _ => (0..0, format!("WITH {UNSEAL} ")),
        };
        let builtin = dictionary.builtin.as_deref().unwrap_or(dictionary);
        let is_users = |ty: &str| builtin.entry_named(&unmodified_type(ty)).is_err();
        let query = replaced(sql, late_inputs(sql, &tokens, is_users).into_iter().chain([start]));
        let sign = || hex::encode(digest(&SHA256, format!("{query}{}", self.coordinator.workers.cluster).as_bytes()));
        Reading {
            seal: Some(compared_types(sql, &tokens, analysis, reads_tables)),
            signature: is_signed.then(sign),
            query,
        }
    }

    /// For a statement of Shoal's own that calls no user's function.
    pub(super) async fn with_builtins_only<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.catalog.run("SELECT shoal.seal('{}')", &[]).await?;
        let outcome = work(self).await?;
        self.unseal().await.map(|()| outcome)
    }

    /// For when no statement has been planned since the sealing.
    pub(super) async fn unseal(&mut self) -> Result<()> {
        self.catalog.run("SELECT shoal.unseal()", &[]).await.map(drop)
    }

    /// Prepares a text that is made of the analysis's parts, and gives the statement's name. The session may be sealed
    /// until that is planned. The first parameters are the client's, with these types and canonical texts.
    pub(super) async fn prepare_sealed(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        (parameters, texts): (&mut [Parameter], &[(u32, Option<String>)]),
    ) -> Result<&'static str> {
        let (dictionary, mut sql) = (&analysis.details.dictionary, sql.to_owned());
        let is_plain = |oid: u32| oid < FIRST_USER_OID && dictionary.ty(oid).is_ok_and(|it| it.kind() != Kind::Spelled);
        let late = texts.iter().positions(|(oid, _)| !is_plain(*oid)).collect_vec();
        if !late.is_empty() && (analysis.needs_sealing(&sql) || analysis.needs_signing(&sql)) {
            let types = self.type_names(&late.iter().map(|at| texts[*at].0).collect_vec()).await?;
            for at in &late {
                parameters[*at] = Parameter::encoded(VARCHAR, &texts[*at].1, &self.catalog.charset)?;
            }
            let typed = |token: &Token| {
                let ty = &types[late.iter().position(|at| Some(*at) == token.parameter())?];
                Some((token.start..token.end(), format!("({}::{ty})", token.text)))
            };
            sql = replaced(&sql, lex(&sql, true).iter().filter_map(typed));
        }
        let Reading { query, seal, signature } = self.reading(&sql, analysis, true);
        let without_context = |error: Error| error.without_field(b'W').without_field(b'q').without_field(b'p');
        if let Some(compared) = seal {
            self.catalog.run("SELECT shoal.seal($1)", &[&number_array(compared)]).await.map_err(without_context)?;
        }
        let Some(signature) = signature else { return self.catalog.prepare(&query, parameters).map(|()| OWN_NAME) };
        let types = number_array(parameters.iter().map(|it| it.oid));
        let prepare = "SELECT shoal.prepare_signed($1, $2, $3, pg_catalog.current_setting('search_path'))";
        self.catalog.run(prepare, &[&query, &types, &signature]).await.map_err(without_context)?;
        self.catalog.close_portal(OWN_NAME);
        Ok(SIGNED)
    }

    /// To be called once a statement of [`Self::prepare_sealed`] has been bound or described.
    pub(super) fn forget_prepared(&mut self, name: &str) {
        if name == SIGNED {
            self.catalog.close_statement(name);
        }
    }

    /// Queues a query without parameters to be bound to a portal, for binary rows. That fixes its snapshot.
    pub(super) async fn bind_sealed(&mut self, portal: &str, sql: &str, analysis: &Analysis) -> Result<()> {
        let name = self.prepare_sealed(sql, analysis, (&mut [], &[])).await?;
        self.catalog.close_portal(portal);
        self.catalog.bind_prepared(name, portal, &[], &[BINARY])?;
        self.forget_prepared(name);
        Ok(())
    }

    /// The value of each constant expression in canonical text; none if it fails.
    pub(super) async fn evaluate(
        &mut self,
        expressions: impl Iterator<Item = String>,
        analysis: &Analysis,
    ) -> Result<Vec<Option<[Option<String>; 1]>>> {
        let queries = expressions.map(|it| self.reading(&format!("SELECT shoal.literal({it})"), analysis, false));
        let queries = serde_json::to_string(&queries.collect_vec()).map_err(Error::internal)?;
        self.catalog.json("SELECT shoal.evaluate($1)", &[&queries]).await
    }
}
