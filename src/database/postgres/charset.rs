//! The encoding of the text on a connection.
//!
//! Shoal's own text is UTF8. A client's connection to the catalog has the client's encoding, so that whatever is
//! relayed needs no conversion; only what Shoal itself says or reads there is converted, by PostgreSQL's own table.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use crate::error::{Error, Result, state};

#[derive(Clone, Default)]
pub enum Charset {
    #[default]
    Utf8,
    SingleByte(Arc<CodePage>),
    /// Any other with several bytes for a character. It is relayed, but not converted.
    Foreign,
}

pub struct CodePage {
    name: String,
    characters: HashMap<u8, char>,
    bytes: HashMap<char, u8>,
}

impl CodePage {
    fn byte_of(&self, character: char) -> Option<u8> {
        if character.is_ascii() { Some(character as u8) } else { self.bytes.get(&character).copied() }
    }

    fn character_of(&self, byte: u8) -> Option<char> {
        if byte.is_ascii() { Some(byte.into()) } else { self.characters.get(&byte).copied() }
    }
}

impl Charset {
    /// `characters` are those of the bytes past ASCII.
    pub fn single_byte(name: &str, characters: HashMap<u8, char>) -> Self {
        let bytes = characters.iter().map(|(byte, character)| (*character, *byte)).collect();
        Self::SingleByte(Arc::new(CodePage { name: name.into(), characters, bytes }))
    }

    pub fn is_utf8(&self) -> bool {
        matches!(self, Self::Utf8)
    }

    pub fn is_foreign(&self) -> bool {
        matches!(self, Self::Foreign)
    }

    /// PostgreSQL's name for it, if it is a single-byte encoding.
    pub fn code_page(&self) -> Option<&str> {
        if let Self::SingleByte(page) = self { Some(&page.name) } else { None }
    }

    /// What is not a character becomes U+FFFD.
    pub fn decode<'a>(&self, bytes: &'a [u8]) -> Cow<'a, str> {
        match self {
            Self::SingleByte(page) if !bytes.is_ascii() => {
                bytes.iter().map(|byte| page.character_of(*byte).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
            }
            _ => String::from_utf8_lossy(bytes),
        }
    }

    pub fn encode<'a>(&self, text: &'a str) -> Result<Cow<'a, [u8]>> {
        let Self::SingleByte(page) = self else { return Ok(text.as_bytes().into()) };
        let untranslatable = |character: char| {
            let message =
                format!("character U+{:04X} has no equivalent in encoding \"{}\"", character as u32, page.name);
            Error::new(state::UNTRANSLATABLE_CHARACTER, message)
        };
        text.chars().map(|character| page.byte_of(character).ok_or_else(|| untranslatable(character))).collect()
    }

    /// For messages, in which a character that the encoding lacks becomes a question mark.
    pub fn encode_loosely<'a>(&self, text: &'a str) -> Cow<'a, [u8]> {
        let Self::SingleByte(page) = self else { return text.as_bytes().into() };
        text.chars().map(|character| page.byte_of(character).unwrap_or(b'?')).collect()
    }
}
