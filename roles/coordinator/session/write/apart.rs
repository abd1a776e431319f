//! Makes sure that no part of a statement with writes in `WITH` reads what an earlier one has written.

use std::borrow::Cow;
use std::collections::HashSet;

use itertools::Itertools;
use shoal::catalog::Sources;
use shoal::catalog::policy::Policy;
use shoal::sql::lexer::{Token, lex};
use shoal::sql::parse::{qualified_calls, qualified_names};
use shoal::{Error, Result};

const BEFORE_TABLE: [&str; 10] = ["from", "join", "using", "update", "into", "only", "table", ",", "(", "."];

/// The name of the table that a write changes, without its schema.
fn target_of<'t, 'a>(write: &'t [Token<'a>]) -> Option<&'t Token<'a>> {
    let name = write.iter().skip(1).positions(|token| !token.is_any(&["into", "from", "only"])).next()? + 1;
    write.get(name + 2 * write[name + 1..].iter().step_by(2).take_while(|token| token.is(".")).count())
}

/// What a part may read through the views, policies and SQL functions that it names.
#[derive(Default)]
struct Reach {
    /// Without their schemas.
    names: HashSet<String>,
    /// It has a view or a policy that reads only the catalog's tables, and whose own sources are not known.
    is_partial: bool,
}

impl Reach {
    fn of(part: &[Token], sources: &Sources) -> Self {
        let (mut reach, mut seen) = (Self::default(), HashSet::new());
        let mut unread = part.iter().filter_map(Token::name).map(Cow::into_owned).collect_vec();
        while let Some(name) = unread.pop() {
            if !seen.insert(name.clone()) {
                continue;
            }
            let mut texts =
                sources.functions.values().filter(|it| it.name == name).map(|it| &*it.definition).collect_vec();
            for relation in sources.relations.values().filter(|it| it.table.name == name) {
                reach.is_partial |= !relation.reads_shards && (relation.view.is_some() || relation.row_security);
                texts.extend(relation.view.as_ref().map(|it| &*it.definition));
                texts.extend(relation.policies.values().flat_map(Policy::conditions));
            }
            for (text, tokens) in texts.into_iter().map(|text| (text, lex(text, true))) {
                // A temporary table has no schema.
                let spelled =
                    qualified_names(text, &tokens).map(|(_, name)| name).chain(tokens.iter().map(|it| it.text));
                let tables =
                    spelled.filter_map(|name| Some(sources.relations.get(name)?.table.name.clone())).collect_vec();
                let calls = qualified_calls(text, &tokens).filter_map(|(at, _)| tokens[at + 2].name());
                unread.extend(calls.map(Cow::into_owned).chain(tables.clone()));
                reach.names.extend(tables);
            }
        }
        reach
    }
}

/// In PostgreSQL no part sees what another writes, which running them in turn gives only if none looks.
pub(super) fn check_apart(parts: &[&str], ctes: &[Cow<str>], sources: &Sources, standard_strings: bool) -> Result<()> {
    let mut written = Vec::new();
    for (part, tokens) in parts.iter().map(|part| lex(part, standard_strings)).enumerate() {
        let target = target_of(&tokens).filter(|_| tokens[0].is_any(&["insert", "update", "delete"]));
        let is_inserted = |token: &Token| tokens[0].is("insert") && target.is_some_and(|it| it.start == token.start);
        let may_be_table = |at: &usize| {
            let (before, token) = (&tokens[at - 1], &tokens[*at]);
            let is_cte = !before.is(".")
                && target.is_none_or(|it| it.start != token.start)
                && token.name().is_some_and(|name| ctes[..part].contains(&name));
            before.is_any(&BEFORE_TABLE)
                && !is_cte
                && !is_inserted(token)
                && tokens.get(at + 1).is_none_or(|it| !it.is("."))
        };
        let named = (1..tokens.len()).filter(may_be_table).filter_map(|at| tokens[at].name()).collect_vec();
        let Reach { names, is_partial } = Reach::of(&tokens, sources);
        let is_local = |name: &str| !sources.relations.values().any(|it| it.table.name == name && it.reads_shards);
        let is_used = |it: &&Cow<str>| named.contains(it) || names.contains(&***it) || (is_partial && is_local(it));
        if let Some(table) = written.iter().find(is_used) {
            return Err(Error::unsupported(format!(
                "using table {table} after a write to it in WITH is not supported beside distributed tables"
            ))
            .with_hint("Send the parts as statements of one transaction."));
        }
        let target = target.and_then(Token::name);
        if sources.relations.values().any(|it| it.view.is_some() && Some(&*it.table.name) == target.as_deref()) {
            return Err(Error::unsupported(
                "a write through a view in WITH is not supported beside distributed tables",
            ));
        }
        written.extend(target);
    }
    Ok(())
}
