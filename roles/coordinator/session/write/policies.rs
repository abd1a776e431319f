//! What row-level security and column privileges ask of a write.

use itertools::Itertools;
use shoal::catalog::Relation;
use shoal::catalog::policy::{CLIENT, Policy};
use shoal::database::postgres::charset::Charset;
use shoal::error::state;
use shoal::sql::lexer::lex;
use shoal::sql::parse::qualified_names;
use shoal::sql::write::{Verb, Write};
use shoal::types::quoting::{array_literal, quote_identifier, quote_literal};
use shoal::{Error, Result};

use super::super::Session;
use super::super::analyze::Analysis;
use super::Writing;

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
    fn target(&self) -> &Relation {
        &self.analysis.sources.relations[self.text.table]
    }

    pub(super) fn is_restricted(&self) -> bool {
        self.target().policies.contains_key(CLIENT)
    }

    /// A violated constraint's detail quotes a row, which PostgreSQL shows only to who could have read it.
    pub(super) fn without_hidden_values(&self, error: Error) -> Error {
        let is_hidden = self.is_restricted() || !self.target().is_readable;
        if is_hidden && error.code.starts_with("23") { error.without_field(b'D') } else { error }
    }

    /// The rows that a search finds lie whole in the client's session, where its own code could look at them.
    pub(super) fn check_may_search(&self) -> Result<()> {
        let (text, dictionary) = (&self.analysis.normalized, &self.analysis.details.dictionary);
        let tokens = lex(text, true);
        let may_look = |name: &str| {
            dictionary.functions_named(name).any(|routine| !routine.portable)
                || dictionary.entry_named(name).is_ok_and(|entry| entry.is_domain)
        };
        let is_suspect =
            |word: &str| word == "OPERATOR" || word == "pg_temp" || RUN_QUERIES.iter().any(|it| word.contains(it));
        let runs_own_code = qualified_names(text, &tokens).any(|(_, name)| may_look(name))
            || tokens.iter().any(|token| token.name().is_some() && is_suspect(token.text))
            || dictionary.has_untrusted_cast;
        match runs_own_code && !(self.target().is_readable && self.reads_or_is_unrestricted()) {
            true => Err(self.refusal("calling a function of the catalog in a write to rows that may not be read")),
            false => Ok(()),
        }
    }

    fn reads_or_is_unrestricted(&self) -> bool {
        self.target().policies.get(CLIENT).is_none_or(|policy| !with_reading("", policy, &self.text).is_empty())
    }
}

impl Session {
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
        let query = |rows: &str| {
            format!("SELECT 1 FROM unnest({rows}::{}[]) {name} WHERE ({condition} IS NOT TRUE) LIMIT 1", text.table)
        };
        let has_violation = if writing.reads_shards(&condition) {
            let mut found = self.open_part(writing, &query(&quote_literal(&rows))).await?;
            self.count_rows(&mut found).await? > 0
        } else {
            self.catalog.speak(&Charset::Utf8).await?;
            // The condition spells PostgreSQL's own operators without a schema, so none may stand in for them.
            let found = self.catalog.run("SELECT shoal.first_of($1, $2)", &[&query("$1"), &rows]).await;
            let found = found.map_err(|error| error.without_field(b'W').without_field(b'P'))?;
            self.resume_encoding().await.map(|()| found.is_some())?
        };
        let message = format!("new row violates row-level security policy for table \"{}\"", table.name);
        if has_violation { Err(Error::new(state::INSUFFICIENT_PRIVILEGE, message)) } else { Ok(()) }
    }
}
