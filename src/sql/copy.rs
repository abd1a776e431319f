//! The parts of a `COPY` statement. PostgreSQL checks them; this only reads a statement that passed.

use super::lexer::{Token, TokenKind, find_outside, parenthesized, split_at_commas, text_of};

#[derive(Clone, Debug, PartialEq)]
pub struct CopyStatement<'a> {
    pub source: CopySource<'a>,
    pub inbound: bool,
    /// `STDIN` or `STDOUT`, as opposed to a file or a program on the server.
    pub with_client: bool,
    /// Everything from `FROM` or `TO` on.
    pub tail: &'a str,
    pub options: Vec<CopyOption<'a>>,
    pub has_condition: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum CopySource<'a> {
    Table { name: &'a str, columns: Vec<String> },
    Query(&'a str),
}

/// An option under its modern name.
#[derive(Clone, Debug, PartialEq)]
pub struct CopyOption<'a> {
    pub name: String,
    pub value: CopyValue<'a>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum CopyValue<'a> {
    /// A keyword, a number or `*`; `true` where the option stands alone.
    Word(String),
    /// A string literal as it was written.
    Literal(&'a str),
    Columns(Vec<String>),
}

fn names(tokens: &[Token]) -> Vec<String> {
    tokens.iter().filter_map(|token| Some(token.name()?.into_owned())).collect()
}

fn value_of<'a>(tokens: &[Token<'a>]) -> CopyValue<'a> {
    match tokens {
        [] => CopyValue::Word("true".into()),
        [token] if token.kind == TokenKind::String => CopyValue::Literal(token.text),
        [token] => CopyValue::Word(token.name().map_or(token.text.into(), String::from)),
        _ => CopyValue::Columns(names(tokens)),
    }
}

/// The syntax from before PostgreSQL 9.0, which psql's `\copy` users still write.
fn old_options<'a>(mut tokens: &[Token<'a>]) -> Option<Vec<CopyOption<'a>>> {
    let mut options = Vec::new();
    while let Some(first) = tokens.split_off_first() {
        let word = first.name()?.into_owned();
        let (name, value) = match word.as_str() {
            "binary" | "csv" => ("format".to_owned(), CopyValue::Word(word)),
            "header" | "freeze" => (word, value_of(&[])),
            "delimiter" | "null" | "quote" | "escape" | "encoding" => {
                tokens = tokens.get(usize::from(tokens.first()?.is("as"))..)?;
                (word, value_of(tokens.split_off(..1)?))
            }
            "force" => {
                let kind = tokens.split_off(..1 + usize::from(tokens.first()?.is("not")))?;
                let end = 1 + 2 * tokens.iter().skip(1).step_by(2).take_while(|token| token.is(",")).count();
                let list = tokens.split_off(..end)?;
                let value = if list[0].is("*") { value_of(list) } else { CopyValue::Columns(names(list)) };
                (format!("force_{}", names(kind).join("_")), value)
            }
            _ => return None,
        };
        options.push(CopyOption { name, value });
    }
    Some(options)
}

impl<'a> CopyStatement<'a> {
    /// Reads the tokens after `COPY`.
    pub(super) fn parse(sql: &'a str, tokens: &[Token<'a>]) -> Option<Self> {
        let (head, tail) = tokens.split_at(find_outside(tokens, |token| token.is_any(&["from", "to"]))?);
        head.first().filter(|token| !token.is("binary"))?;
        let source = match parenthesized(head) {
            Some((query, _)) => CopySource::Query(text_of(sql, query)),
            None => {
                let (name, columns) = head.split_at(head.iter().position(|it| it.is("(")).unwrap_or(head.len()));
                CopySource::Table { name: text_of(sql, name), columns: names(columns) }
            }
        };
        let condition = find_outside(tail, |token| token.is("where"));
        let with_client = tail.get(1)?.is_any(&["stdin", "stdout"]);
        let mut rest = tail.get(2..condition.unwrap_or(tail.len())).filter(|_| with_client).unwrap_or_default();
        rest = &rest[usize::from(rest.first().is_some_and(|token| token.is("with")))..];
        let option =
            |it: &[Token<'a>]| Some(CopyOption { name: it.first()?.name()?.into(), value: value_of(&it[1..]) });
        let options = match parenthesized(rest) {
            Some((list, _)) => split_at_commas(list).into_iter().map(option).collect::<Option<_>>()?,
            None => old_options(rest)?,
        };
        let (inbound, has_condition) = (tail[0].is("from"), condition.is_some());
        Some(Self { source, inbound, with_client, tail: text_of(sql, tail), options, has_condition })
    }
}
