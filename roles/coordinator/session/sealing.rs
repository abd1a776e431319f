//! Keeps the client's names out of Shoal's texts, where those meet rows that the client may not read.
//!
//! Normalized text spells PostgreSQL's own objects without a schema, so on the client's search path a look-alike could
//! take the place of one in a policy or a view. The session therefore reads such a text *sealed*, on a fixed path. It
//! gets its own path back before any function runs, since their bodies count on it. No user's code may run in between.

use itertools::Itertools;
use shoal::Result;
use shoal::database::postgres::connection::{Parameter, TEXT};
use shoal::sql::lexer::{Token, lex, replaced};
use shoal::sql::parse::{casts, qualified_names, unmodified_type};
use shoal::sql::sealing::{compares_unnamed, late_inputs};
use shoal::types::quoting::json_list;
use shoal::types::{FIRST_USER_OID, Kind};

use super::Session;
use super::analyze::Analysis;
use super::check::Checked;

/// The planner starts with the first CTE that another one names, and folds this call.
const UNSEAL: &str = "shoal_unsealed AS MATERIALIZED (SELECT shoal.unseal()), shoal_unread AS (TABLE shoal_unsealed)";
const VARCHAR: u32 = 1043;

/// Whether a value in the text can be of a type whose `=` is not PostgreSQL's.
fn has_users_type(sql: &str, tokens: &[Token], analysis: &Analysis, reads_tables: bool) -> bool {
    let dictionary = &analysis.details.dictionary;
    let named = casts(sql, tokens).filter_map(|(_, ty)| dictionary.entry_named(&unmodified_type(ty)).ok());
    let called = qualified_names(sql, tokens).flat_map(|(_, name)| dictionary.functions_named(name));
    let results = called.flat_map(|it| it.outputs.iter().map(|(_, oid)| *oid).chain([it.result]));
    let columns = analysis.sources.relations.values().filter(|_| reads_tables).flat_map(|it| &it.table.columns);
    let mut types = named.map(|it| it.ty.oid()).chain(results).chain(columns.map(|it| it.ty.oid()));
    types.any(|oid| dictionary.ty(oid).map_or(true, |ty| ty.needs_search_path()))
}

/// The statement as one that unseals the session, and whether it may need an `=` outside `pg_catalog`.
fn sealed(sql: &str, analysis: &Analysis, reads_tables: bool) -> (String, bool) {
    let tokens = lex(sql, true);
    let start = match &tokens[..] {
        [with, next, ..] if with.is("with") => {
            let end = if next.is("recursive") { next.end() } else { with.end() };
            (end..end, format!(" {UNSEAL},"))
        }
        _ => (0..0, format!("WITH {UNSEAL} ")),
    };
    let dictionary = &analysis.details.dictionary;
    let is_users =
        |ty: &str| dictionary.builtin.as_deref().unwrap_or(dictionary).entry_named(&unmodified_type(ty)).is_err();
    let edits = late_inputs(sql, &tokens, is_users).into_iter().chain([start]);
    let needs_equalities = compares_unnamed(&tokens) && has_users_type(sql, &tokens, analysis, reads_tables);
    (replaced(sql, edits), needs_equalities)
}

impl Session {
    /// For a statement of Shoal's own that calls no user's function.
    pub(super) async fn with_builtins_only<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.catalog.run("SELECT shoal.seal(false)", &[]).await?;
        let outcome = work(self).await?;
        self.catalog.run("SELECT shoal.unseal()", &[]).await.map(|_| outcome)
    }

    /// Gives the text to send for a statement that is made of the analysis's parts. It has to be the next one.
    pub(super) async fn seal(&mut self, sql: &str, analysis: &Analysis) -> Result<String> {
        if !analysis.is_confined() {
            return Ok(sql.to_owned());
        }
        let (sql, needs_equalities) = sealed(sql, analysis, true);
        let outcome = self.catalog.run("SELECT shoal.seal($1)", &[&needs_equalities.to_string()]).await;
        outcome.map(|_| sql).map_err(|error| error.without_field(b'W'))
    }

    /// The same, for one that has the client's parameters.
    pub(super) async fn seal_with(
        &mut self,
        sql: &str,
        parameters: &mut [Parameter],
        analysis: &Analysis,
        checked: &Checked,
    ) -> Result<String> {
        let dictionary = &analysis.details.dictionary;
        let is_plain = |oid: u32| oid < FIRST_USER_OID && dictionary.ty(oid).is_ok_and(|it| it.kind() != Kind::Spelled);
        let late = checked.parameters.iter().positions(|(oid, _)| analysis.is_confined() && !is_plain(*oid));
        let late = late.collect_vec();
        let types = self.type_names(&late.iter().map(|at| checked.parameters[*at].0).collect_vec()).await?;
        for at in &late {
            let value = checked.parameters[*at].1.clone().map(Into::into);
            parameters[*at] = Parameter { oid: VARCHAR, format: TEXT, value };
        }
        let typed = |token: &Token| {
            let ty = &types[late.iter().position(|at| Some(*at) == token.parameter())?];
            Some((token.start..token.end(), format!("({}::{ty})", token.text)))
        };
        match late.is_empty() {
            true => self.seal(sql, analysis).await,
            false => self.seal(&replaced(sql, lex(sql, true).iter().filter_map(typed)), analysis).await,
        }
    }

    /// The value of each constant expression in canonical text; none if it fails.
    pub(super) async fn evaluate(
        &mut self,
        expressions: impl Iterator<Item = String>,
        analysis: &Analysis,
    ) -> Result<Vec<Option<[Option<String>; 1]>>> {
        let queries = expressions.map(|it| format!("SELECT shoal.literal({it})")).map(|sql| {
            let (sealed, needs_equalities) = analysis.is_confined().then(|| sealed(&sql, analysis, false)).unzip();
            serde_json::json!({ "query": sealed.unwrap_or(sql), "seal": needs_equalities })
        });
        self.catalog.json("SELECT shoal.evaluate($1)", &[&json_list(queries)]).await
    }
}
