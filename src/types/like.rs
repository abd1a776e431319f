//! `LIKE` on UTF-8 text.

use memchr::memmem::Finder;

#[derive(Clone, Copy, PartialEq)]
pub enum Piece {
    AnyText,
    AnyCharacter,
    Character(char),
}

/// None for a pattern that ends in its escape character.
pub(crate) fn pieces(pattern: &str) -> Option<Vec<Piece>> {
    let (mut characters, mut pieces) = (pattern.chars(), Vec::new());
    while let Some(character) = characters.next() {
        pieces.push(match character {
            '%' => Piece::AnyText,
            '_' => Piece::AnyCharacter,
            '\\' => Piece::Character(characters.next()?),
            other => Piece::Character(other),
        });
    }
    Some(pieces)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Token {
    Byte(u8),
    AnyCharacter,
    AnyText,
}

#[derive(Debug)]
enum Shape {
    /// The pieces of text between and after the `%` signs of a pattern that has some, and no `_`.
    Pieces {
        middle: Vec<Finder<'static>>,
        suffix: Vec<u8>,
    },
    Tokens(Vec<Token>),
}

#[derive(Debug)]
pub struct LikePattern {
    prefix: Vec<u8>,
    rest: Shape,
}

#[inline]
pub fn starts_character(byte: u8) -> bool {
    byte & 0xC0 != 0x80
}

fn leading_bytes(tokens: &[Token]) -> Vec<u8> {
    tokens.iter().map_while(|token| if let Token::Byte(byte) = token { Some(*byte) } else { None }).collect()
}

/// After a mismatch, only the last `%` needs to take one more character.
fn match_tokens(tokens: &[Token], text: &[u8]) -> bool {
    let after_character = |at: usize| (at + 1..text.len()).find(|at| starts_character(text[*at])).unwrap_or(text.len());
    let (mut token, mut at, mut last_any) = (0, 0, None);
    while at < text.len() {
        (token, at) = match (tokens.get(token), &mut last_any) {
            (Some(Token::Byte(byte)), _) if *byte == text[at] => (token + 1, at + 1),
            (Some(Token::AnyCharacter), _) => (token + 1, after_character(at)),
            (Some(Token::AnyText), last_any) => *last_any.insert((token + 1, at)),
            (_, Some((token, at))) => {
                *at = after_character(*at);
                (*token, *at)
            }
            (_, None) => return false,
        };
    }
    tokens[token..].iter().all(|token| *token == Token::AnyText)
}

impl LikePattern {
    /// None for a pattern that ends in its escape character.
    pub fn new(pattern: &str) -> Option<Self> {
        let mut tokens = Vec::new();
        for piece in pieces(pattern)? {
            match piece {
                Piece::AnyText => tokens.push(Token::AnyText),
                Piece::AnyCharacter => tokens.push(Token::AnyCharacter),
                Piece::Character(it) => tokens.extend(it.encode_utf8(&mut [0; 4]).bytes().map(Token::Byte)),
            }
        }
        let prefix = leading_bytes(&tokens);
        let rest = match &tokens[prefix.len()..] {
            [Token::AnyText, rest @ ..] if !rest.contains(&Token::AnyCharacter) => {
                let mut pieces = rest.split(|token| *token == Token::AnyText).map(leading_bytes);
                let suffix = pieces.next_back()?;
                Shape::Pieces { middle: pieces.map(|piece| Finder::new(&piece).into_owned()).collect(), suffix }
            }
            rest => Shape::Tokens(rest.to_vec()),
        };
        Some(Self { prefix, rest })
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        // Even an empty comparison is a call.
        let rest = if self.prefix.is_empty() { Some(text) } else { text.strip_prefix(&self.prefix[..]) };
        rest.is_some_and(|rest| match &self.rest {
            Shape::Tokens(tokens) => match_tokens(tokens, rest),
            Shape::Pieces { middle, suffix } => {
                let inside = if suffix.is_empty() { Some(rest) } else { rest.strip_suffix(&suffix[..]) };
                let after = |rest, piece: &Finder| piece.find(rest).map(|at| &rest[at + piece.needle().len()..]);
                inside.and_then(|inside| middle.iter().try_fold(inside, after)).is_some()
            }
        })
    }
}
