//! What it takes to have PostgreSQL read a text of Shoal's with no user's code running, and on a fixed search path.

use std::collections::HashSet;
use std::ops::Range;

use super::lexer::{Token, TokenKind, find_outside, lex, nesting, parenthesized, replaced, split_at_commas};
use super::parse::casts;

/// The tokens around a position, up to the brackets that enclose it.
fn enclosing<'t, 'a>(tokens: &'t [Token<'a>], at: usize) -> &'t [Token<'a>] {
    let mut depth = 0;
    let opens = |token: &Token| {
        depth += nesting(token);
        depth > 0
    };
    let inside = &tokens[tokens[..at].iter().rposition(opens).map_or(0, |at| at + 1)..];
    let mut depth = 0;
    let closes = |token: &Token| {
        depth += nesting(token);
        depth < 0
    };
    &inside[..inside.iter().position(closes).unwrap_or(inside.len())]
}

/// The operands of each form that compares without naming its operator, such as `USING` or `NULLIF`.
pub fn unnamed_comparisons<'t, 'a>(tokens: &'t [Token<'a>]) -> impl Iterator<Item = &'t [Token<'a>]> {
    (1..tokens.len()).filter_map(|at| {
        let (first, second, arguments) = (&tokens[at - 1], &tokens[at], || Some(parenthesized(&tokens[at..])?.0));
        match () {
            _ if first.is("distinct") && second.is("from") => Some(enclosing(tokens, at)),
            _ if first.is("case") && !second.is("when") => {
                Some(&tokens[at..][..find_outside(&tokens[at..], |it| it.is("then"))?])
            }
            // Text is compared by PostgreSQL's own operator.
            _ if first.is("nullif") => arguments().filter(|arguments| {
                !matches!(arguments, [.., Token { kind: TokenKind::String, .. }, cast, ty] if cast.is("::") && ty.is("text"))
            }),
            _ if first.is("row") && at > 2 && tokens[at - 3].is("literal") => None,
            _ if first.is_any(&["using", "row"]) => arguments(),
            // With one column, PostgreSQL spells any operator but its own.
            _ if first.is("in") && second.is("(") => match &tokens[..at - 1] {
                [.., column] if column.name().is_some() => Some(std::slice::from_ref(column)),
                _ => Some(enclosing(tokens, at - 1)),
            },
            _ => None,
        }
    })
}

pub fn compares_unnamed(tokens: &[Token]) -> bool {
    unnamed_comparisons(tokens).next().is_some()
}

/// The names that a normalized text may give to its subqueries' columns, with `AS` or in a list after an alias.
pub fn given_names<'a>(tokens: &[Token<'a>]) -> HashSet<&'a str> {
    let mut depth = 0;
    let is_inner_as = |pair: &&[Token]| {
        depth += nesting(&pair[0]);
        depth > 0 && pair[0].is("as")
    };
    let after_as = tokens.windows(2).filter(is_inner_as).map(|it| it[1].text);
    let is_alias = |at: &usize| {
        let is_name = tokens[*at].kind == TokenKind::Quoted || tokens[*at].text.contains(char::is_lowercase);
        is_name && !tokens[..*at].last().is_some_and(|it| it.is("."))
    };
    let lists = (0..tokens.len()).filter(is_alias).filter_map(|at| parenthesized(&tokens[at + 1..]));
    let items = lists.flat_map(|(list, _)| split_at_commas(list));
    after_as.chain(items.filter_map(|item| Some(item.first()?.text))).collect()
}

/// Whether it may name something in one of these schemas.
pub fn names_any_of(tokens: &[Token], schemas: &[String]) -> bool {
    let is_among = |name: &str| schemas.iter().any(|schema| schema == name);
    tokens.windows(2).any(|it| match it[0].plain_string().filter(|_| it[1].is("::")) {
        Some(constant) => constant.split_once('.').is_some_and(|(schema, _)| is_among(schema)),
        None => it[1].is(".") && is_among(it[0].text),
    })
}

/// None to a type that the client may not name. A constant then gets the type from its place.
pub fn cast_to(ty: &str, closed_schemas: &[String]) -> String {
    if names_any_of(&lex(ty, true), closed_schemas) { String::new() } else { format!("::{ty}") }
}

/// A client's normalized text, from a position on without the casts that PostgreSQL has added to such types.
pub fn without_closed_casts(sql: &str, from: usize, closed_schemas: &[String]) -> String {
    let tokens = if closed_schemas.is_empty() { Vec::new() } else { lex(sql, true) };
    let closed =
        casts(sql, &tokens).filter(|(value, ty)| value.start >= from && cast_to(ty, closed_schemas).is_empty());
    replaced(sql, closed.map(|(value, ty)| (value.end()..value.end() + "::".len() + ty.len(), String::new())))
}

/// Whether it is one statement, and each constant says its type. One without could be read as any.
pub fn is_explicit(tokens: &[Token]) -> bool {
    let is_typed = |at: usize| matches!(&tokens[at + 1..], [cast, ty, ..] if cast.is("::") && !ty.is("unknown"));
    tokens.iter().enumerate().all(|(at, token)| !token.is(";") && (token.kind != TokenKind::String || is_typed(at)))
}

/// Reading a value of a user's type can run a domain's check, and a `regclass` that has been computed needs the client's
/// path. These edits have such a constant or parameter read as a string, and converted only when the statement runs.
pub fn late_inputs(sql: &str, tokens: &[Token], is_users: impl Fn(&str) -> bool) -> Vec<(Range<usize>, String)> {
    let inputs = casts(sql, tokens).filter(|(value, _)| matches!(value.kind, TokenKind::String | TokenKind::Parameter));
    let edit = |(value, ty): (&Token, &str)| {
        let string = match () {
            _ if is_users(ty) => "::pg_catalog.varchar",
            // Its cast from varchar takes no number.
            _ if ty.starts_with("reg") && !value.text.starts_with("'pg_") && !value.text.contains('.') => {
                "::pg_catalog.bpchar"
            }
            _ => return None,
        };
        Some((value.end()..value.end(), string.to_owned()))
    };
    inputs.filter_map(edit).collect()
}
