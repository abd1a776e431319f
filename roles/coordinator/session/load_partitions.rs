//! `LOAD PARTITIONS INTO CATALOG name FROM FILE 'location'`, and the same with `REDUCERS`.
//!
//! It becomes a call as soon as it arrives, so that it is prepared, described and run like any other.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use shoal::database::postgres::wire::{Frame, frontend};
use shoal::error::state;
use shoal::sql::lexer::{Token, TokenKind, lex, replaced, split_statements, text_of};
use shoal::sql::script::LOAD_CALL;
use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};

use super::Session;
use super::messages::Parts;

static SECOND_WORDS: LazyLock<AhoCorasick> = LazyLock::new(|| {
    AhoCorasick::builder().ascii_case_insensitive(true).build(["partitions", "reducers"]).expect("two short words")
});

fn is_load(tokens: &[Token]) -> bool {
    matches!(tokens, [load, partitions, ..] if load.is("load") && partitions.is_any(&["partitions", "reducers"]))
}

/// The name may be in a string, and the location in double quotes.
fn as_call(sql: &str, tokens: &[Token]) -> Option<String> {
    let [_, part, into, catalog, name @ .., from, file, location] = tokens else { return None };
    let string = |token: &Token| (token.kind == TokenKind::String).then(|| token.text.to_owned());
    let name = match name {
        [only] if only.kind == TokenKind::String => string(only)?,
        [_] | [_, Token { text: ".", .. }, _] => quote_literal(text_of(sql, name)),
        _ => return None,
    };
    let quoted = || Some(quote_literal(&location.text.strip_prefix('"')?.strip_suffix('"')?.replace("\"\"", "\"")));
    let body = format!("BEGIN PERFORM shoal.load_{}({name}, {}); END", part.name()?, string(location).or_else(quoted)?);
    let is_complete = into.is("into") && catalog.is("catalog") && from.is("from") && file.is("file");
    is_complete.then(|| format!("{LOAD_CALL}{}", quote_literal(&body)))
}

impl Session {
    /// A client's message, with each such statement replaced.
    pub(super) fn with_loads_as_calls(&self, frame: Frame) -> Result<Frame> {
        if !matches!(frame.tag, frontend::QUERY | frontend::PARSE) || !SECOND_WORDS.is_match(&frame.body) {
            return Ok(frame);
        }
        let mut rest = Parts(frame.body.clone());
        if frame.tag == frontend::PARSE {
            rest.raw_string()?;
        }
        let before = &frame.body[..frame.body.len() - rest.0.len()];
        let sql = self.charset.decode(&rest.raw_string()?).into_owned();
        let (tokens, mut calls) = (lex(&sql, self.standard_strings), Vec::new());
        // It may also stand in the block of a `spawn`.
        let parts =
            split_statements(&tokens).into_iter().flat_map(|all| all.split(|it| it.is_any(&["{", "}", ";", "spawn"])));
        for tokens in parts.filter(|tokens| is_load(tokens)) {
            let call = as_call(&sql, tokens).ok_or_else(|| {
                Error::new(state::SYNTAX_ERROR, format!("syntax error in LOAD {}", tokens[1].text.to_uppercase()))
                    .with_hint("The form is LOAD PARTITIONS INTO CATALOG table FROM FILE 'path or URL'.")
            })?;
            calls.push((tokens[0].start..tokens[tokens.len() - 1].end(), call));
        }
        if calls.is_empty() {
            return Ok(frame);
        }
        let body = [before, &self.charset.encode(&replaced(&sql, calls))?, &[0], &rest.0].concat();
        Ok(Frame { tag: frame.tag, body: body.into() })
    }
}
