//! `MULTIQUERY [WITH ...] name: query [;] ... END`.

use itertools::Itertools;

use super::lexer::{Token, find_outside, parenthesized, split_at_commas, syntax_error, text_of};
use crate::error::{Error, Result, state};

#[derive(Debug, PartialEq)]
pub struct Member<'a> {
    pub name: String,
    pub query: &'a str,
}

#[derive(Debug, PartialEq)]
pub struct Multiquery<'a> {
    /// The clause that all its queries have, with its keyword. It may be empty.
    pub with: &'a str,
    pub members: Vec<Member<'a>>,
}

fn without_semicolons<'t, 'a>(tokens: &'t [Token<'a>]) -> &'t [Token<'a>] {
    &tokens[..tokens.iter().rposition(|token| !token.is(";")).map_or(0, |last| last + 1)]
}

impl<'a> Multiquery<'a> {
    /// `tokens` are those of one statement within `sql`, from its keyword on.
    pub fn parse(sql: &'a str, tokens: &[Token<'a>]) -> Result<Self> {
        let fault = |at: Option<&Token>, wanted: &str| {
            syntax_error(sql, at).with_hint(format!("Expected {wanted}. The form is MULTIQUERY name: query ... END."))
        };
        let [_, body @ .., end] = tokens else { return Err(fault(None, "a query")) };
        if !end.is("end") {
            return Err(fault(None, "END"));
        }
        let (mut parts, mut rest) = (Vec::new(), body);
        while let Some(colon) = find_outside(rest, |token| token.is(":")) {
            let name = rest[..colon].last().and_then(Token::name).ok_or_else(|| fault(rest.get(colon), "a name"))?;
            parts.push((without_semicolons(&rest[..colon - 1]), name.into_owned(), &rest[colon - 1]));
            rest = &rest[colon + 1..];
        }
        let (with, ..) = parts.first().ok_or_else(|| fault(body.first().or(Some(end)), "a name and a colon"))?;
        if with.first().is_some_and(|first| !first.is("with")) {
            return Err(fault(with.first(), "WITH, or a name and a colon"));
        }
        let queries =
            parts[1..].iter().map(|(before, _, next)| (*before, *next)).chain([(without_semicolons(rest), end)]);
        let member = |((_, name, _), (query, next)): (&(_, String, _), (&[Token<'a>], &Token))| match (
            query.first(),
            query.iter().find(|token| token.is(";")),
        ) {
            (Some(first), None) if first.is_any(&["select", "with", "values", "table", "("]) => {
                Ok(Member { name: name.clone(), query: text_of(sql, query) })
            }
            (_, Some(semicolon)) => Err(fault(Some(semicolon), "a name and a colon after it")),
            (first, _) => Err(fault(first.or(Some(next)), "a query")),
        };
        if let Some(name) = parts.iter().map(|(_, name, _)| name).duplicates().next() {
            return Err(Error::new(state::DUPLICATE_ALIAS, format!("query name \"{name}\" specified more than once")));
        }
        Ok(Self { with: text_of(sql, with), members: parts.iter().zip(queries).map(member).try_collect()? })
    }
}

/// The name and the query of each definition in a `WITH` clause.
pub fn ctes_of<'t, 'a>(with: &'t [Token<'a>]) -> Vec<(&'t Token<'a>, &'t [Token<'a>])> {
    let cte = |tokens: &'t [Token<'a>]| {
        let rest = &tokens[find_outside(tokens, |token| token.is("as"))?..];
        Some((tokens.first()?, parenthesized(&rest[rest.iter().position(|token| token.is("("))?..])?.0))
    };
    split_at_commas(&with[keywords(with)..]).into_iter().filter_map(cte).collect()
}

/// How many tokens there are before the first definition.
fn keywords(tokens: &[Token]) -> usize {
    match tokens {
        [with, recursive, ..] if with.is("with") => 1 + usize::from(recursive.is("recursive")),
        _ => 0,
    }
}

/// A query with some definitions before its own.
pub fn with_definitions(with: &[Token], with_sql: &str, query: &[Token], query_sql: &str) -> String {
    let (common, own) = (keywords(with), keywords(query));
    if common == 0 {
        return text_of(query_sql, query).to_owned();
    }
    let (head, comma) = (if common.max(own) == 2 { "WITH RECURSIVE" } else { "WITH" }, if own > 0 { "," } else { "" });
    format!("{head} {}{comma} {}", text_of(with_sql, &with[common..]), text_of(query_sql, &query[own..]))
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::sql::lexer::{lex, split_statements};

    #[test]
    fn queries_are_cut_at_their_names_only() {
        let sql = "multiquery WITH w AS (SELECT 1); a: SELECT x[1:2]::text, CASE WHEN t.end THEN 1 END AS end; \"B\": TABLE w END; SELECT";
        let tokens = lex(sql, true);
        let [batch, _] = split_statements(&tokens)[..] else { panic!() };
        let Multiquery { with, members } = Multiquery::parse(sql, batch).unwrap();
        assert_eq!((with, &*members[1].name, members[1].query), ("WITH w AS (SELECT 1)", "B", "TABLE w"));
        assert!(members[0].query.ends_with("AS end"));
    }

    #[test]
    fn any_text_gives_queries_or_an_error() {
        let pieces = ["a", "b", ":", ";", "END", "SELECT", "WITH", "(", ")", "CASE", "'", "é", "MULTIQUERY"];
        let mut random = StdRng::seed_from_u64(8);
        for _ in 0..20_000 {
            let words = (0..random.random_range(0..9)).filter_map(|_| pieces.choose(&mut random)).join(" ");
            let sql = format!("MULTIQUERY {words}");
            match Multiquery::parse(&sql, &lex(&sql, true)) {
                Ok(batch) => assert!(batch.members.iter().all(|it| !it.query.is_empty()), "{sql}"),
                Err(error) => assert!(error.code.starts_with("42"), "{sql}"),
            }
        }
    }
}
