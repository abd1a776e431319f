//! Parses a query as PostgreSQL renders it.
//!
//! That rendering is very regular: keywords are upper case, names are not, and every operator has its
//! own parentheses. So its tokens are handed to `sqlparser` in a form that leaves nothing to guess.
//! Names keep their spelling, quotes included. Types, frames and operators become single tokens, and
//! syntax that `sqlparser` lacks becomes calls of functions whose names start with `%`.

use sqlparser::ast;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token as Parsed;

use super::lexer::{Token, TokenKind, find_outside, lex, nesting, parenthesized, split_at_commas, text_of};
use crate::error::{Error, Result, state};

/// Brackets within brackets. A chain of n operators or joins nests n deep.
pub const MAX_NESTING: isize = 1500;
pub const MAX_SELECTS: usize = 5000;
pub const MAX_TOKENS: usize = 2_000_000;

pub(crate) const WHOLE_ROW: &str = "%row";
/// Stands as the missing left operand of a prefix operator or of `VARIADIC`.
pub(crate) const NO_OPERAND: &str = "%none";

const TYPE_WORDS: [&str; 13] = [
    "precision",
    "varying",
    "with",
    "without",
    "time",
    "zone",
    "year",
    "month",
    "day",
    "hour",
    "minute",
    "second",
    "to",
];

fn is_keyword(token: &Token) -> bool {
    token.kind == TokenKind::Word && token.text.starts_with(|first: char| first.is_ascii_uppercase())
}

fn is_name(token: &Token) -> bool {
    matches!(token.kind, TokenKind::Word | TokenKind::Quoted) && !is_keyword(token)
}

/// The depth of brackets after each token.
fn depths(tokens: &[Token]) -> impl Iterator<Item = isize> {
    tokens.iter().scan(0, |depth, token| {
        *depth += nesting(token);
        Some(*depth)
    })
}

/// How many of the tokens spell a type.
fn type_length(tokens: &[Token]) -> usize {
    let mut length = 1;
    loop {
        length += match &tokens[length.min(tokens.len())..] {
            [first, _, ..] if first.is(".") => 2,
            [open, close, ..] if open.is("[") && close.is("]") => 2,
            [word, ..] if TYPE_WORDS.contains(&word.text) => 1,
            rest => match parenthesized(rest) {
                Some((inside, _)) if rest[0].start == tokens[length - 1].end() => inside.len() + 2,
                _ => return length.min(tokens.len()),
            },
        };
    }
}

/// A type's name in the dictionary, from a spelling that may have a modifier.
pub fn unmodified_type(spelled: &str) -> String {
    let (element, array) = spelled.strip_suffix("[]").map_or((spelled, ""), |element| (element, "[]"));
    let tokens = lex(element, true);
    let open = tokens.iter().position(|token| token.is("("));
    let modifier = open.and_then(|open| Some((tokens[open].start, tokens.iter().rfind(|token| token.is(")"))?.end())));
    let bare = modifier.map_or(element.to_owned(), |(start, end)| [&element[..start], &element[end..]].concat());
    let name = match bare.as_str() {
        "character" => "bpchar",
        "bit" => "\"bit\"",
        fields if fields.starts_with("interval ") => "interval",
        other => other,
    };
    format!("{name}{array}")
}

/// For a type with a length, the function that checks it, and the modifier that this takes. A cast would cut the value.
pub fn length_check(spelled: &str) -> Option<(&'static str, i32)> {
    let (name, length) = spelled.strip_suffix(')')?.split_once('(')?;
    let (function, header) = match name {
        "character varying" => ("\"varchar\"", 4),
        "character" => ("bpchar", 4),
        "bit varying" => ("varbit", 0),
        "bit" => ("\"bit\"", 0),
        _ => return None,
    };
    Some((function, length.parse::<i32>().ok()? + header))
}

/// Whether an alias is a name with `_1` or the like, as PostgreSQL makes one up for a name that stands twice.
pub fn is_numbered(alias: &str, name: &str) -> bool {
    let number = alias.trim_matches('"').strip_prefix(name.trim_matches('"')).and_then(|rest| rest.strip_prefix('_'));
    number.is_some_and(|number| number.parse::<u16>().is_ok())
}

struct Translator<'a> {
    sql: &'a str,
    out: Vec<Parsed>,
}

impl Translator<'_> {
    fn name(&mut self, name: &str) {
        self.out.push(Parsed::make_word(name, Some('"')));
    }

    fn keywords(&mut self, words: &[&str]) {
        self.out.extend(words.iter().map(|word| Parsed::make_keyword(word)));
    }

    fn operator(&mut self, name: &str) {
        self.out.extend([
            Parsed::make_keyword("OPERATOR"),
            Parsed::LParen,
            Parsed::make_word(name, None),
            Parsed::RParen,
        ]);
    }

    fn call(&mut self, name: &str, arguments: &[&[Token]]) {
        self.name(name);
        self.out.push(Parsed::LParen);
        for (at, argument) in arguments.iter().enumerate() {
            self.out.extend((at > 0).then_some(Parsed::Comma));
            self.translate(argument);
        }
        self.out.push(Parsed::RParen);
    }

    /// `sqlparser` takes a subquery in an expression for one only if it starts with `SELECT` or `WITH`.
    fn subquery(&mut self, query: &[Token]) {
        self.out.push(Parsed::LParen);
        self.keywords(&["WITH"]);
        self.name("%unused");
        self.keywords(&["AS"]);
        self.out.extend([Parsed::LParen, Parsed::make_keyword("SELECT"), Parsed::make_keyword("NULL"), Parsed::RParen]);
        self.parenthesize(query);
        self.out.push(Parsed::RParen);
    }

    fn parenthesize(&mut self, tokens: &[Token]) {
        self.out.push(Parsed::LParen);
        self.translate(tokens);
        self.out.push(Parsed::RParen);
    }

    fn translate(&mut self, tokens: &[Token]) {
        let (mut at, mut previous) = (0, None);
        while let Some(first) = tokens.get(at) {
            at += self.phrase(previous, &tokens[at..]).unwrap_or_else(|| self.single(previous, first));
            // The bracket that ends these is followed by an expression, and not by an alias as others are.
            previous = if matches!(first.text, "OPERATOR" | "DISTINCT") { Some(first) } else { tokens.get(at - 1) };
        }
    }

    /// Translates the construct that the tokens start with, if it needs that, and tells its length.
    fn phrase(&mut self, previous: Option<&Token>, tokens: &[Token]) -> Option<usize> {
        let (first, rest) = tokens.split_first()?;
        let after = |text: &str| previous.is_some_and(|token| token.text == text);
        let argument = || parenthesized(rest).map(|(inside, _)| inside);
        Some(match first.text {
            "::" => {
                let length = type_length(rest);
                self.out.push(Parsed::DoubleColon);
                self.name(text_of(self.sql, &rest[..length]));
                1 + length
            }
            "OPERATOR" => {
                self.infix(previous, text_of(self.sql, argument()?));
                3 + argument()?.len()
            }
            "ANY" | "ALL" | "IN" if !after("UNION") && !after("INTERSECT") && !after("EXCEPT") => {
                let inside = argument()?;
                if first.is("IN") {
                    self.operator("=");
                }
                self.name(if first.is("ALL") { "%all" } else { "%any" });
                self.out.push(Parsed::LParen);
                if starts_query(inside) {
                    self.subquery(inside)
                } else {
                    self.parenthesize(inside)
                }
                self.out.push(Parsed::RParen);
                3 + inside.len()
            }
            "EXISTS" | "ARRAY" => {
                let inside = argument()?;
                self.name(if first.is("ARRAY") { "%array" } else { "%exists" });
                self.out.push(Parsed::LParen);
                self.subquery(inside);
                self.out.push(Parsed::RParen);
                3 + inside.len()
            }
            "ROWS" if rest.first()?.text == "FROM" => {
                let (inside, _) = parenthesized(&rest[1..])?;
                self.call("%rows_from", &[inside]);
                4 + inside.len()
            }
            "ROWS" | "RANGE" | "GROUPS" => {
                let length = depths(tokens).position(|depth| depth < 0)?;
                self.keywords(&["ROWS"]);
                self.name(text_of(self.sql, &tokens[..length]));
                self.keywords(&["PRECEDING"]);
                length
            }
            "SELECT" if rest.first().is_none_or(|next| next.is(")") || next.text == "WHERE") => {
                self.keywords(&["SELECT", "NULL"]);
                1
            }
            "FETCH" => {
                let length = find_outside(tokens, |token| token.text == "ROWS")?;
                self.keywords(&["LIMIT"]);
                self.call("%with_ties", &[tokens.get(2..length)?]);
                length + 3
            }
            "GROUPING" if rest.first()?.text == "SETS" => {
                self.name("%sets");
                2
            }
            "(" if rest.first()?.is(")")
                && previous.is_none_or(|it| it.is_any(&["(", ","]) || it.is_any(&["BY", "DISTINCT"])) =>
            {
                self.call("%empty", &[]);
                2
            }
            "DISTINCT" if rest.first()?.text == "ON" => {
                let (keys, _) = parenthesized(&rest[1..])?;
                self.keywords(&["DISTINCT", "ON"]);
                self.parenthesize(keys);
                4 + keys.len()
            }
            "DISTINCT" if after("BY") => {
                self.call("%distinct", &[]);
                self.out.push(Parsed::Comma);
                1
            }
            "(" if !after("AS") && !after("MATERIALIZED") && (rest.first()?.is("(") || rest[0].text == "VALUES") => {
                let (inside, _) = parenthesized(tokens).filter(|(inside, _)| starts_query(inside))?;
                self.subquery(inside);
                2 + inside.len()
            }
            "EXTRACT" | "SUBSTRING" | "TRIM" | "POSITION" | "OVERLAY" => {
                let inside = argument()?;
                self.standard_function(first.text, inside)?;
                3 + inside.len()
            }
            _ if is_name(first) && (after(")") || after("ORDINALITY")) => {
                let inside = argument()?;
                self.column_aliases(first, inside);
                3 + inside.len()
            }
            _ => return None,
        })
    }

    /// The functions that the standard spells with keywords between their arguments.
    fn standard_function(&mut self, function: &str, mut inside: &[Token]) -> Option<()> {
        if function == "EXTRACT" {
            self.name("\"extract\"");
            self.out.extend([
                Parsed::LParen,
                Parsed::SingleQuotedString(inside.first()?.text.into()),
                Parsed::DoubleColon,
            ]);
            self.name("text");
            self.out.push(Parsed::Comma);
            self.translate(inside.get(2..)?);
            self.out.push(Parsed::RParen);
            return Some(());
        }
        let name = match function {
            "TRIM" => match inside.first()?.text {
                "BOTH" => "btrim".into(),
                "LEADING" => "ltrim".into(),
                "TRAILING" => "rtrim".into(),
                _ => return None,
            },
            _ => format!("\"{}\"", function.to_ascii_lowercase()),
        };
        inside = &inside[usize::from(function == "TRIM")..];
        let mut arguments = Vec::new();
        let separates = |token: &Token| ["FROM", "FOR", "IN", "PLACING", "SIMILAR", "ESCAPE"].contains(&token.text);
        while let Some(end) = find_outside(inside, separates) {
            arguments.extend((end > 0).then_some(&inside[..end]));
            inside = &inside[end + 1..];
        }
        arguments.push(inside);
        if matches!(function, "TRIM" | "POSITION") {
            arguments.reverse();
        }
        self.call(&name, &arguments);
        Some(())
    }

    /// `alias(name, ...)`, where each name has a type if the function returns `record`.
    fn column_aliases(&mut self, alias: &Token, list: &[Token]) {
        self.name(alias.text);
        for (at, column) in split_at_commas(list).into_iter().enumerate() {
            self.out.push(if at == 0 { Parsed::LParen } else { Parsed::Comma });
            let (name, ty) = column.split_at(column.len().min(1));
            for part in [name, ty].into_iter().filter(|part| !part.is_empty()) {
                self.name(text_of(self.sql, part));
            }
        }
        self.out.push(Parsed::RParen);
    }

    fn infix(&mut self, previous: Option<&Token>, name: &str) {
        if previous.is_none_or(|token| token.is("(")) {
            self.name(NO_OPERAND);
        }
        self.operator(name);
    }

    fn single(&mut self, previous: Option<&Token>, token: &Token) -> usize {
        let closes = self.sql[token.end()..].starts_with(')');
        match (token.kind, token.text) {
            (TokenKind::Operator, "*") if previous.is_some_and(|it| it.is(".")) => self.name(WHOLE_ROW),
            (TokenKind::Operator, "*") if closes => self.out.push(Parsed::Mul),
            (TokenKind::Operator, name) => self.infix(previous, name),
            (TokenKind::Word, "VARIADIC") => self.infix(None, "VARIADIC"),
            (TokenKind::Word, "ROLLUP" | "CUBE" | "GROUPING" | "ROW") => {
                self.name(&format!("%{}", token.text.to_lowercase()))
            }
            (TokenKind::Word, word) if is_keyword(token) || matches!(word, "true" | "false") => self.keywords(&[word]),
            (TokenKind::Word | TokenKind::Quoted, name) => self.name(name),
            (TokenKind::String, _) => {
                self.out.push(token.plain_string().map_or(Parsed::Char('?'), Parsed::SingleQuotedString))
            }
            (TokenKind::Number, digits) => self.out.push(Parsed::Number(digits.into(), false)),
            (TokenKind::Parameter, name) => self.out.push(Parsed::Placeholder(name.into())),
            (TokenKind::Punctuation, symbol) => self.out.push(match symbol {
                "(" => Parsed::LParen,
                ")" => Parsed::RParen,
                "[" => Parsed::LBracket,
                "]" => Parsed::RBracket,
                "," => Parsed::Comma,
                "." => Parsed::Period,
                ":" => Parsed::Colon,
                _ => Parsed::SemiColon,
            }),
        }
        1
    }
}

/// Whether the tokens are a query, and not an expression that starts with one.
fn starts_query(tokens: &[Token]) -> bool {
    let combines = |token: &Token| ["UNION", "INTERSECT", "EXCEPT"].contains(&token.text);
    tokens.first().is_some_and(|first| ["SELECT", "WITH", "VALUES"].contains(&first.text))
        || find_outside(tokens, combines).is_some()
}

/// Refuses a statement so large that planning it could exhaust the stack or take very long.
pub fn check_complexity(tokens: &[Token]) -> Result<()> {
    let too_complex = |what: String| Err(Error::new(state::STATEMENT_TOO_COMPLEX, format!("the statement {what}")));
    if tokens.len() > MAX_TOKENS {
        return too_complex(format!("has more than {MAX_TOKENS} tokens"));
    }
    if depths(tokens).any(|depth| depth > MAX_NESTING) {
        return too_complex(format!("nests more than {MAX_NESTING} levels deep"));
    }
    if tokens.iter().filter(|token| token.is("select")).count() > MAX_SELECTS {
        return too_complex(format!("has more than {MAX_SELECTS} SELECTs"));
    }
    Ok(())
}

pub fn parse_normalized(sql: &str) -> Result<ast::Query> {
    let tokens = lex(sql, true);
    check_complexity(&tokens)?;
    let mut translator = Translator { sql, out: Vec::with_capacity(tokens.len()) };
    translator.translate(&tokens);
    let mut parser =
        Parser::new(&PostgreSqlDialect {}).with_recursion_limit(MAX_NESTING as usize * 8).with_tokens(translator.out);
    let query = parser.parse_query().and_then(|query| parser.expect_token(&Parsed::EOF).map(|_| *query));
    query.map_err(|error| Error::unsupported(format!("its syntax is not planned ({error})")))
}

/// A normalized statement has its keywords in upper case.
pub fn is_alias(token: &&Token) -> bool {
    token.kind == TokenKind::Quoted || (token.kind == TokenKind::Word && token.text.to_lowercase() == token.text)
}

/// The names with a schema that a normalized text holds: relations, functions, types and columns alike.
pub fn qualified_names<'a>(sql: &'a str, tokens: &[Token<'a>]) -> impl Iterator<Item = (usize, &'a str)> {
    let windows = tokens.windows(3).enumerate();
    windows
        .filter(|(_, it)| is_name(&it[0]) && it[1].is(".") && is_name(&it[2]))
        .map(move |(at, it)| (at, text_of(sql, it)))
}

/// Those of them that are followed by arguments.
pub fn qualified_calls<'a>(sql: &'a str, tokens: &[Token<'a>]) -> impl Iterator<Item = (usize, &'a str)> {
    qualified_names(sql, tokens).filter(|(at, _)| tokens.get(at + 3).is_some_and(|next| next.is("(")))
}

/// Each cast of a normalized text: the last token of its operand, and its type.
pub fn casts<'t, 'a>(sql: &'a str, tokens: &'t [Token<'a>]) -> impl Iterator<Item = (&'t Token<'a>, &'a str)> {
    (2..tokens.len()).filter(|at| tokens[at - 1].is("::")).map(move |at| {
        let rest = &tokens[at..];
        (&tokens[at - 2], text_of(sql, &rest[..type_length(rest)]))
    })
}
