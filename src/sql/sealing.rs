//! What it takes to have PostgreSQL read a text of Shoal's with no user's code running, and on a fixed search path.

use std::ops::Range;

use super::lexer::{Token, TokenKind};
use super::parse::casts;

/// Whether it has syntax that compares without naming its operator, such as `USING` or `NULLIF`.
pub fn compares_unnamed(tokens: &[Token]) -> bool {
    tokens.windows(2).any(|it| {
        (it[0].is("distinct") && it[1].is("from"))
            || (it[0].is_any(&["using", "nullif", "in", "row"]) && it[1].is("("))
            || (it[0].is("case") && !it[1].is("when"))
    })
}

/// Reading a value of a user's type can run a domain's check, and a `regclass` that has been computed needs the client's
/// path. These edits have such a constant or parameter read as a string, and converted only when the statement runs.
pub fn late_inputs(sql: &str, tokens: &[Token], is_users: impl Fn(&str) -> bool) -> Vec<(Range<usize>, String)> {
    let inputs = casts(sql, tokens).filter(|(value, _)| matches!(value.kind, TokenKind::String | TokenKind::Parameter));
    let edit = |(value, ty): (&Token, &str)| {
        let string = match () {
            _ if is_users(ty) => "::pg_catalog.varchar",
            // Its cast from varchar takes no number.
            _ if ty.starts_with("reg") && !value.text.starts_with("'pg_") => "::pg_catalog.bpchar",
            _ => return None,
        };
        Some((value.end()..value.end(), string.to_owned()))
    };
    inputs.filter_map(edit).collect()
}
