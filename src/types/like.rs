//! `LIKE` on UTF-8 text.

use memchr::memmem::Finder;

/// A pattern without `_`: the pieces of text between its `%` signs.
#[derive(Debug)]
pub struct LikePattern {
    prefix: Vec<u8>,
    middle: Vec<Finder<'static>>,
    /// None if the pattern has no `%`.
    suffix: Option<Vec<u8>>,
}

impl LikePattern {
    pub fn new(pattern: &str) -> Option<Self> {
        let (mut pieces, mut piece, mut bytes) = (Vec::new(), Vec::new(), pattern.bytes());
        while let Some(byte) = bytes.next() {
            match byte {
                b'%' => pieces.push(std::mem::take(&mut piece)),
                b'_' => return None,
                b'\\' => piece.push(bytes.next()?),
                _ => piece.push(byte),
            }
        }
        Some(match pieces.split_first() {
            None => Self { prefix: piece, middle: Vec::new(), suffix: None },
            Some((prefix, middle)) => {
                let middle = middle.iter().map(|piece| Finder::new(piece).into_owned()).collect();
                Self { prefix: prefix.clone(), middle, suffix: Some(piece) }
            }
        })
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        let Some(suffix) = &self.suffix else { return text == self.prefix };
        let inside = text.strip_prefix(&self.prefix[..]).and_then(|rest| rest.strip_suffix(&suffix[..]));
        let find = |rest: &'_ [u8], piece: &Finder| piece.find(rest).map(|at| at + piece.needle().len());
        inside.is_some_and(|inside| {
            self.middle.iter().try_fold(0, |at, piece| Some(at + find(&inside[at..], piece)?)).is_some()
        })
    }
}
