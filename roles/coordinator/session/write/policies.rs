//! What row-level security and column privileges ask of a write.

use itertools::Itertools;
use pgwire::messages::data::FieldDescription;
use shoal::catalog::policy::{CLIENT, Policy};
use shoal::catalog::{Relation, TableColumn};
use shoal::database::postgres::connection::{BINARY, Parameter};
use shoal::error::state;
use shoal::sql::lexer::{lex, parenthesized, text_of};
use shoal::sql::parse::{casts, qualified_calls, unmodified_type};
use shoal::sql::write::{Verb, Write};
use shoal::types::quoting::{array_literal, field_of_row, quote_identifier};
use shoal::types::{FIRST_USER_OID, Kind};
use shoal::{Error, Result};

use super::super::Session;
use super::super::analyze::Analysis;
use super::super::cursor::Cursor;
use super::super::in_catalog::InCatalog;
use super::super::sealing::VARCHAR;
use super::Writing;
use super::parts::Whole;

/// PostgreSQL's own functions that run a query which they are given.
const RUN_QUERIES: [&str; 3] = ["_to_xml", "ts_stat", "ts_rewrite"];

/// The condition, and with it the policy for reading if the statement reads a column of its target.
fn with_reading(condition: &str, policy: &Policy, text: &Write) -> String {
    let values = text.assignments.iter().flat_map(|it| [&*it.value, it.target]);
    let names_target = |part: &str| lex(part, true).windows(2).any(|it| it[0].text == text.alias && it[1].is("."));
    let has_arbiter = text.conflict.as_ref().is_some_and(|it| !it.arbiter.is_empty());
    match has_arbiter || values.chain([text.condition, text.others, text.returning]).any(names_target) {
        true => format!("({condition} AND {})", policy.select),
        false => condition.to_owned(),
    }
}

impl Analysis {
    /// For a write's own parts, which meet only the rows of the target that it may change.
    pub(super) fn changing(&self, text: &Write, target: &Relation) -> Option<Self> {
        let policy = target.policies.get(CLIENT).filter(|_| text.verb != Verb::Insert)?;
        let (condition, mut analysis) =
            (if text.verb == Verb::Update { &policy.update } else { &policy.delete }, self.clone());
        analysis.sources.changed.push((target.table.oid, text.alias.into(), with_reading(condition, policy, text)));
        Some(analysis)
    }

    /// For a query that locks these tables' rows, each under its alias.
    pub(super) fn locking<'a>(&self, marks: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        let mut analysis = self.clone();
        analysis.sources.changed.extend(marks.filter_map(|(table, alias)| {
            let relation = self.sources.relations.get(table)?;
            let Policy { select, update, .. } = relation.policies.get(CLIENT)?;
            Some((relation.table.oid, alias.to_owned(), format!("({update} AND {select})")))
        }));
        analysis
    }
}

impl Writing<'_> {
    pub(super) fn is_restricted(&self) -> bool {
        self.target().policies.contains_key(CLIENT)
    }

    /// A violated constraint's detail quotes a row, which PostgreSQL shows only to who could have read it.
    pub(super) fn without_hidden_values(&self, error: Error) -> Error {
        let is_hidden = self.is_restricted() || !self.target().is_readable;
        if is_hidden && error.code.starts_with("23") { error.without_field(b'D') } else { error }
    }

    /// Whether the rows that a search finds show the client more than it may read.
    fn finds_hidden(&self) -> bool {
        !(self.target().is_readable && self.reads_or_is_unrestricted())
    }

    /// A value of such a type may bring the client's code along, as a domain's check or as a cast.
    fn is_foreign_type(&self, oid: u32) -> bool {
        let dictionary = &self.analysis.details.dictionary;
        let is_of = |column: &TableColumn| {
            column.ty.oid() == oid || dictionary.entry(column.ty.oid()).is_ok_and(|entry| entry.array == oid)
        };
        oid >= FIRST_USER_OID && !self.table.columns.iter().any(is_of)
    }

    /// The rows that a search finds lie whole in the client's session, where its own code could look at them.
    pub(super) fn check_may_search(&self) -> Result<()> {
        let (text, dictionary) = (&self.analysis.normalized, &self.analysis.details.dictionary);
        let tokens = lex(text, true);
        let may_look = |(_, name)| dictionary.functions_named(name).any(|routine| !routine.portable);
        let is_foreign = |(_, ty)| {
            let entry = dictionary.entry_named(&unmodified_type(ty));
            entry.map_or(true, |entry| entry.is_domain || self.is_foreign_type(entry.ty.oid()))
        };
        let is_suspect = |word: &str| word == "pg_temp" || RUN_QUERIES.iter().any(|it| word.contains(it));
        let is_own_operator = |at: usize| {
            let name = parenthesized(&tokens[at + 1..]).map_or("", |(name, _)| text_of(text, name));
            !dictionary.operators_named(name).map(|it| it.portable).reduce(|all, it| all && it).unwrap_or(false)
        };
        let runs_own_code = qualified_calls(text, &tokens).any(may_look)
            || casts(text, &tokens).any(is_foreign)
            || self.checked.parameters.iter().any(|(oid, _)| self.is_foreign_type(*oid))
            || tokens.iter().any(|token| token.name().is_some() && is_suspect(token.text))
            || tokens.iter().positions(|token| token.text == "OPERATOR").any(is_own_operator)
            || dictionary.has_untrusted_cast;
        match runs_own_code && self.finds_hidden() {
            true => Err(self.refusal("a function or a type of the catalog in a write to rows that may not be read")),
            false => Ok(()),
        }
    }

    /// Code that runs while the found rows are stored could add others, which no policy has chosen.
    pub(super) fn check_may_store(&self, found: &Cursor) -> Result<()> {
        // The types of a distributed table stay as they are.
        let distributed = self.analysis.sources.relations.values().filter(|it| it.table.shards.is_some());
        let fixed = distributed.filter(|it| !it.has_checking_code).flat_map(|it| &it.table.columns).collect_vec();
        let is_harmless = |oid: u32| {
            let entry = self.analysis.details.dictionary.entry(oid);
            entry.is_ok_and(|it| it.ty.kind() != Kind::Spelled) || fixed.iter().any(|column| column.ty.oid() == oid)
        };
        let may_run_code = |field: &FieldDescription| {
            self.is_foreign_type(field.type_id) && (self.finds_hidden() || !is_harmless(field.type_id))
        };
        match (self.is_restricted() || self.finds_hidden()) && found.description.iter().any(may_run_code) {
            true => Err(self.refusal("a value of another user-defined type in a write beside hidden rows")),
            false => Ok(()),
        }
    }

    /// Whether a user's function may run while hidden values are stored. It finds its names on the client's path.
    pub(super) fn calls_beside_hidden(&self) -> bool {
        let policy = self.target().policies.get(CLIENT).filter(|_| self.text.verb == Verb::Update);
        let conditions = policy.map(|policy| with_reading(&policy.updated, policy, &self.text));
        let calls = |text: &String| qualified_calls(text, &lex(text, true)).next().is_some();
        self.finds_hidden()
            && (conditions.iter().chain([&self.analysis.normalized]).any(calls)
                || self.text.assignments.iter().any(|it| it.value == "DEFAULT"))
    }

    /// Whether a new row differs from the old one only where the client may change it. Its code can reach both.
    pub(super) fn is_allowed_change(&self, old: &str, new: &str) -> bool {
        let is_kept =
            |it: &TableColumn| !it.generated && self.text.assignments.iter().all(|own| own.column != it.sql_name);
        self.text.verb == Verb::Delete
            || self.target().may_update
            || self.table.columns.iter().positions(is_kept).all(|at| field_of_row(old, at) == field_of_row(new, at))
    }

    fn reads_or_is_unrestricted(&self) -> bool {
        self.target().policies.get(CLIENT).is_none_or(|policy| !with_reading("", policy, &self.text).is_empty())
    }
}

impl Session {
    /// To be called before the session reads the target's stored rows back. Any write may run its owner's code.
    pub(super) async fn check_may_reread(&mut self, writing: &Writing<'_>) -> Result<()> {
        let has_stored = writing.text.verb != Verb::Insert || writing.text.conflict.is_some();
        match has_stored && writing.finds_hidden() {
            true => self.check_rereading(writing.target(), true).await,
            false => Ok(()),
        }
    }

    /// Fails unless these rows, in text form, pass the policies for new ones.
    pub(super) async fn check_new_rows(&mut self, writing: &Writing<'_>, rows: &[&str]) -> Result<()> {
        let (text, table) = (&writing.text, &writing.table);
        let Some(policy) = writing.target().policies.get(CLIENT).filter(|_| text.verb != Verb::Delete) else {
            return Ok(());
        };
        let condition =
            with_reading(if text.verb == Verb::Insert { &policy.inserted } else { &policy.updated }, policy, text);
        let named = lex(&condition, true).into_iter().map(|token| token.text).collect_vec();
        if table.columns.iter().any(|column| column.generated && named.contains(&&*column.sql_name)) {
            return Err(writing.refusal("a write under a policy on a generated column"));
        }
        let (rows, name) = (array_literal(rows.iter().copied().map(Some)), quote_identifier(&table.name));
        let number = writing.checked.parameters.len() + 1;
        let new_rows = format!("pg_catalog.unnest(${number}::{}[])", text.table);
        let query = format!("SELECT 1 FROM {new_rows} {name} WHERE ({condition} IS NOT TRUE) LIMIT 1");
        let has_violation = if writing.reads_shards(&condition) {
            // As a parameter, the rows show in no list of statements.
            let (mut checked, mut call) = (writing.checked.clone(), writing.call.clone());
            checked.parameters.push((VARCHAR, Some(rows.clone())));
            call.parameters.push(Parameter::encoded(VARCHAR, &Some(rows), &self.charset)?);
            let whole = Whole { checked: &checked, call: &call, ..writing.whole() };
            let mut found = self.open_part_in(&whole, &query, Vec::new()).await?;
            self.count_rows(&mut found).await? > 0
        } else {
            let statement = InCatalog::of(writing.analysis, &query, vec![Parameter::text(rows)]);
            self.queue_in_catalog(statement, writing.checked, writing.call, &[BINARY]).await?;
            let found = self.spool_rows(vec![Kind::Int4]).await;
            found.map_err(|error| error.without_field(b'W').without_field(b'P'))?.rows() > 0
        };
        let message = format!("new row violates row-level security policy for table \"{}\"", table.name);
        if has_violation { Err(Error::new(state::INSUFFICIENT_PRIVILEGE, message)) } else { Ok(()) }
    }
}
