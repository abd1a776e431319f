//! A statement with its constants taken out, so that what is known of it serves for other constants too.

use super::lexer::{Token, TokenKind};
use crate::types::Type;

const MOST_TOKENS: usize = 300;
const MOST_CONSTANTS: usize = 20;
/// These clauses compare expressions with each other, and two parameters never count as the same.
const MATCHING_CLAUSES: [&str; 5] = ["group", "distinct", "conflict", "window", "over"];
const OPERATORS: [&str; 10] = ["=", "<", ">", "<=", ">=", "<>", "!=", "+", "-", "*"];

#[derive(Debug, PartialEq)]
pub struct Template {
    pub sql: String,
    /// Each with the OID of its type; zero for a string, which takes its type from where it stands.
    pub constants: Vec<(u32, String)>,
}

/// A constant that means the same as a parameter, since it is an operator's operand and nothing else.
fn operand(before: &[Token], token: &Token, next: Option<&Token>) -> Option<(u32, String)> {
    let (operator, earlier) = before.split_last()?;
    let is_apart = next.is_none_or(|next| next.kind != TokenKind::String && !next.is("::"));
    // After these words, a sign is part of a position or a count.
    let is_binary = earlier.last().is_some_and(|it| !it.is_any(&[",", "by", "(", "first", "next", "offset"]));
    match token.kind {
        _ if !operator.is_any(&OPERATORS) || !is_apart || !is_binary => None,
        TokenKind::Number if token.text.parse::<i32>().is_ok() => Some((Type::int4().oid(), token.text.into())),
        TokenKind::Number if !operator.is("-") => {
            Some((Type::int8().oid(), token.text.parse::<i64>().ok()?.to_string()))
        }
        TokenKind::String if operator.is("=") && !token.text.contains('\\') => Some((0, token.plain_string()?)),
        _ => None,
    }
}

impl Template {
    pub fn of(sql: &str, tokens: &[Token]) -> Option<Self> {
        let is_unfit = |token: &Token| token.kind == TokenKind::Parameter || token.is_any(&MATCHING_CLAUSES);
        if tokens.len() > MOST_TOKENS || tokens.iter().any(is_unfit) {
            return None;
        }
        let (mut text, mut copied, mut constants) = (String::new(), tokens.first()?.start, Vec::new());
        for (at, token) in tokens.iter().enumerate() {
            if let Some(constant) = operand(&tokens[..at], token, tokens.get(at + 1)) {
                constants.push(constant);
                text += &format!("{} ${} ", &sql[copied..token.start], constants.len());
                copied = token.end();
            }
        }
        text += &sql[copied..tokens.last()?.end()];
        (1..=MOST_CONSTANTS).contains(&constants.len()).then_some(Self { sql: text, constants })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::lexer::lex;

    #[test]
    fn only_plain_operands_become_parameters() {
        let sql =
            "SELECT 1, a::char(2) FROM t WHERE k=5 AND v='it''s' AND d='1'::date AND n>-2147483648 ORDER BY 1 LIMIT 3";
        let template = Template::of(sql, &lex(sql, true)).unwrap();
        assert_eq!(template.constants, [(23, "5".into()), (0, "it's".into())]);
        assert_eq!(template.sql, sql.replace("5", " $1 ").replace("'it''s'", " $2 "));
    }
}
