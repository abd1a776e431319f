//! PostgreSQL's lexical rules. It accepts any text: PostgreSQL reports what is wrong with it.

use std::borrow::Cow;
use std::ops::Range;

use itertools::Itertools;

use crate::error::{Error, state};

/// PostgreSQL cuts longer identifiers.
const LONGEST_NAME: usize = 63;
const BEFORE_EXPLAINED: [&str; 5] = ["explain", "analyze", "analyse", "verbose", ")"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A keyword, or an identifier without quotes.
    Word,
    Quoted,
    String,
    Number,
    Parameter,
    Operator,
    Punctuation,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    pub start: usize,
}

impl<'a> Token<'a> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether it is this keyword, in any case, or this symbol.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    /// The identifier that it spells.
    pub fn name(&self) -> Option<Cow<'a, str>> {
        let mut name: Cow<str> = match self.kind {
            TokenKind::Word if self.text.bytes().any(|it| it.is_ascii_uppercase()) => {
                self.text.to_ascii_lowercase().into()
            }
            TokenKind::Word => self.text.into(),
            TokenKind::Quoted => unquote(self.text, "\"")?.into(),
            _ => return None,
        };
        if name.len() > LONGEST_NAME {
            name = name[..name.floor_char_boundary(LONGEST_NAME)].to_owned().into();
        }
        Some(name)
    }

    /// Which parameter it is, counted from 0.
    pub fn parameter(&self) -> Option<usize> {
        self.text.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
    }

    /// The value of a string without a prefix, in which backslashes are ordinary.
    pub fn plain_string(&self) -> Option<String> {
        unquote(self.text, "'")
    }
}

fn unquote(text: &str, quote: &str) -> Option<String> {
    Some(text.strip_prefix(quote)?.strip_suffix(quote)?.replace(&quote.repeat(2), quote))
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

fn length_while(bytes: &[u8], test: impl Fn(u8) -> bool) -> usize {
    bytes.iter().position(|byte| !test(*byte)).unwrap_or(bytes.len())
}

fn quoted_length(bytes: &[u8], backslashes_escape: bool) -> usize {
    let mut at = 1;
    while at < bytes.len() {
        match bytes[at] {
            b'\\' if backslashes_escape => at += 2,
            quote if quote == bytes[0] && bytes.get(at + 1) == Some(&quote) => at += 2,
            quote if quote == bytes[0] => return at + 1,
            _ => at += 1,
        }
    }
    bytes.len()
}

fn comment_length(bytes: &[u8]) -> usize {
    let (mut at, mut depth) = (2, 1);
    while at < bytes.len() && depth > 0 {
        let change = i32::from(bytes[at..].starts_with(b"/*")) - i32::from(bytes[at..].starts_with(b"*/"));
        depth += change;
        at += if change == 0 { 1 } else { 2 };
    }
    at
}

fn dollar_quoted_length(bytes: &[u8]) -> Option<usize> {
    let tag = 1 + length_while(&bytes[1..], |byte| starts_word(byte) || byte.is_ascii_digit());
    let (delimiter, body) = bytes.split_at_checked(tag + 1).filter(|(delimiter, _)| delimiter[tag] == b'$')?;
    Some(memchr::memmem::find(body, delimiter).map_or(bytes.len(), |end| end + 2 * delimiter.len()))
}

fn number_length(bytes: &[u8]) -> usize {
    let mantissa = length_while(bytes, |byte| byte.is_ascii_digit() || byte == b'.');
    let marker = match bytes[mantissa..] {
        [b'e' | b'E', b'0'..=b'9', ..] => 1,
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => 2,
        _ => return mantissa,
    };
    mantissa + marker + length_while(&bytes[mantissa + marker..], |byte| byte.is_ascii_digit())
}

fn operator_length(bytes: &[u8]) -> usize {
    let ends = |at: &usize| {
        !b"+-*/<>=~!@#%^&|`?".contains(&bytes[*at]) || matches!(bytes[*at..], [b'-', b'-', ..] | [b'/', b'*', ..])
    };
    (0..bytes.len()).find(ends).unwrap_or(bytes.len())
}

/// The tokens of a text, without comments. `standard_strings` is `standard_conforming_strings`.
pub fn lex(sql: &str, standard_strings: bool) -> Vec<Token<'_>> {
    let (mut tokens, mut start) = (Vec::new(), 0);
    while start < sql.len() {
        let rest = &sql.as_bytes()[start..];
        let (kind, length) = match rest {
            [b' ' | b'\t'..=b'\r', ..] => (None, 1),
            [b'-', b'-', ..] => (None, length_while(rest, |byte| byte != b'\n' && byte != b'\r')),
            [b'/', b'*', ..] => (None, comment_length(rest)),
            [b'\'', ..] => (Some(TokenKind::String), quoted_length(rest, !standard_strings)),
            [b'e' | b'E', b'\'', ..] => (Some(TokenKind::String), 1 + quoted_length(&rest[1..], true)),
            [b'"', ..] => (Some(TokenKind::Quoted), quoted_length(rest, false)),
            [b'$', b'0'..=b'9', ..] => {
                (Some(TokenKind::Parameter), 1 + length_while(&rest[1..], |it| it.is_ascii_digit()))
            }
            [b'$', ..] if let Some(length) = dollar_quoted_length(rest) => (Some(TokenKind::String), length),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Some(TokenKind::Number), number_length(rest)),
            [b':', b':', ..] => (Some(TokenKind::Punctuation), 2),
            [first, ..] if starts_word(*first) => {
                (Some(TokenKind::Word), length_while(rest, |it| starts_word(it) || it.is_ascii_digit() || it == b'$'))
            }
            _ => match operator_length(rest) {
                0 => (Some(TokenKind::Punctuation), 1),
                length => (Some(TokenKind::Operator), length),
            },
        };
        tokens.extend(kind.map(|kind| Token { kind, text: &sql[start..start + length], start }));
        start += length;
    }
    tokens
}

/// How much a token changes the depth of brackets.
pub fn nesting(token: &Token) -> isize {
    match token.text {
        "(" | "[" => 1,
        ")" | "]" => -1,
        _ => 0,
    }
}

/// The position of the first token outside all brackets that passes the test. A closing bracket is outside itself.
pub fn find_outside(tokens: &[Token], test: impl Fn(&Token) -> bool) -> Option<usize> {
    let mut depth = 0;
    tokens.iter().position(|token| {
        let outside = depth.min(depth + nesting(token)) <= 0;
        depth += nesting(token);
        outside && test(token)
    })
}

/// What stands inside the parentheses that the tokens start with, and what follows them.
pub fn parenthesized<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<(&'t [Token<'a>], &'t [Token<'a>])> {
    tokens.first().filter(|token| token.is("("))?;
    let close = find_outside(tokens, |token| token.is(")"))?;
    Some((&tokens[1..close], &tokens[close + 1..]))
}

pub fn split_at_commas<'t, 'a>(mut tokens: &'t [Token<'a>]) -> Vec<&'t [Token<'a>]> {
    let mut items = Vec::new();
    while !tokens.is_empty() {
        let end = find_outside(tokens, |token| token.is(",")).unwrap_or(tokens.len());
        items.push(&tokens[..end]);
        tokens = tokens.get(end + 1..).unwrap_or_default();
    }
    items
}

/// The part of the text that the tokens were made from.
pub fn text_of<'a>(sql: &'a str, tokens: &[Token]) -> &'a str {
    tokens.first().zip(tokens.last()).map_or("", |(first, last)| &sql[first.start..last.end()])
}

/// What stands before a part of a text. None if it is no slice of that text.
pub fn text_before<'a>(whole: &'a str, part: &str) -> Option<&'a str> {
    whole.get(..(part.as_ptr() as usize).wrapping_sub(whole.as_ptr() as usize))
}

/// The text with other ones in the place of some of its parts, which do not overlap.
pub fn replaced<T: AsRef<str>>(sql: &str, edits: impl IntoIterator<Item = (Range<usize>, T)>) -> String {
    let (mut text, mut copied) = (String::new(), 0);
    for (part, replacement) in edits.into_iter().sorted_by_key(|(part, _)| part.start) {
        text.extend([&sql[copied..part.start], replacement.as_ref()]);
        copied = part.end;
    }
    text + &sql[copied..]
}

/// Whether a name is spelled as in `U&"d\0061ta"`, which [`Token::name`] does not read.
pub fn has_escaped_name(tokens: &[Token]) -> bool {
    tokens.windows(3).any(|it| it[0].is("u") && it[1].is("&") && it[2].kind == TokenKind::Quoted)
}

/// An error as PostgreSQL words it: at a token, or else at the end of the text.
pub(crate) fn syntax_error(sql: &str, at: Option<&Token>) -> Error {
    let place = at.map_or("end of input".to_owned(), |token| format!("or near \"{}\"", token.text));
    let position = sql[..at.map_or(sql.len(), |token| token.start)].chars().count() + 1;
    Error::new(state::SYNTAX_ERROR, format!("syntax error at {place}")).with_field(b'P', position.to_string())
}

/// Makes an error's position in a part of a text one in the whole.
pub fn shift_position(error: Error, whole: &str, part: &str) -> Error {
    match error.field(b'P').and_then(|position| position.parse::<usize>().ok()).zip(text_before(whole, part)) {
        Some((position, before)) => error.with_field(b'P', (position + before.chars().count()).to_string()),
        None => error,
    }
}

/// Splits at the semicolons that end statements, unlike those in a rule's actions, a function's body or a script's block.
pub fn split_statements<'t, 'a>(tokens: &'t [Token<'a>]) -> Vec<&'t [Token<'a>]> {
    let (mut statements, mut start, mut brackets, mut blocks) = (Vec::new(), 0, 0, 0);
    for (at, token) in tokens.iter().enumerate() {
        brackets += nesting(token) + isize::from(token.is("{")) - isize::from(token.is("}"));
        let opens_body = token.is("atomic") && at > start && tokens[at - 1].is("begin") && tokens[start].is("create");
        let is_explained = || tokens[start].is("explain") && tokens[at - 1].is_any(&BEFORE_EXPLAINED);
        let opens_batch = token.is("multiquery") && brackets == 0 && (at == start || is_explained());
        let is_keyword = |word| blocks > 0 && token.is(word) && !tokens[at - 1].is_any(&[".", "as"]);
        if opens_body || opens_batch || is_keyword("case") {
            blocks += 1;
        } else if is_keyword("end") {
            blocks -= 1;
        } else if token.is(";") && brackets <= 0 && blocks == 0 {
            statements.push(&tokens[start..at]);
            start = at + 1;
        }
    }
    statements.push(&tokens[start..]);
    statements.retain(|statement| !statement.is_empty());
    statements
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn split(sql: &str) -> Vec<&str> {
        split_statements(&lex(sql, true)).into_iter().map(|tokens| text_of(sql, tokens)).collect()
    }

    #[test]
    fn semicolons_in_strings_comments_and_bodies_do_not_split() {
        assert_eq!(split("a ';' E'\\';' $x$;$$;$x$ \";\" /* /*;*/ ; */ b; -- ;\n c;;").len(), 2);
        let function = "CREATE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; SELECT 2; END";
        assert_eq!(split(&format!("BEGIN; {function}; END")), ["BEGIN", function, "END"]);
    }

    #[test]
    fn any_text_is_lexed_into_ordered_tokens() {
        let pieces = ["'", "\"", "$", "a$", "\\", "é", "E", "1", ".", "e", "-", "/", "*", " ", ";", "(", ":", "\n"];
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..5000 {
            let sql: String =
                (0..random.random_range(0..12)).filter_map(|_| pieces.choose(&mut random).copied()).collect();
            let tokens = lex(&sql, random.random());
            assert!(tokens.windows(2).all(|pair| pair[0].end() <= pair[1].start), "{sql}");
        }
    }
}
