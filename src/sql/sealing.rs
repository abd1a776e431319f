//! What it takes to have PostgreSQL read a text of Shoal's with no user's code running, and on a fixed search path.

use std::ops::Range;

use super::lexer::{Token, TokenKind, lex, parenthesized, replaced};
use super::parse::casts;

/// Whether it has syntax that compares without naming its operator, such as `USING` or `NULLIF`.
pub fn compares_unnamed(tokens: &[Token]) -> bool {
    // Text is compared by PostgreSQL's own operator.
    let ends_in_text = |rest: &[Token]| {
        let arguments = parenthesized(rest).map(|(inside, _)| inside);
        matches!(
            arguments,
            Some([.., Token { kind: TokenKind::String, .. }, Token { text: "::", .. }, Token { text: "text", .. }])
        )
    };
    (1..tokens.len()).any(|at| match (&tokens[at - 1], &tokens[at]) {
        (first, second) if first.is("distinct") => second.is("from"),
        (first, second) if first.is("case") => !second.is("when"),
        (first, _) if first.is("nullif") => !ends_in_text(&tokens[at..]),
        (first, _) if first.is("row") && at > 2 && tokens[at - 3].is("literal") => false,
        (first, second) => first.is_any(&["using", "in", "row"]) && second.is("("),
    })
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
