//! The statements of SQLET scripts.

use std::borrow::Cow;

use itertools::Itertools;

use super::lexer::{Token, TokenKind, parenthesized, split_at_commas, split_statements, syntax_error, text_of};
use crate::error::{Error, Result};

#[derive(Debug, PartialEq)]
pub enum Spread {
    Hash(Vec<String>),
    Range(String),
    RoundRobin,
}

#[derive(Debug, PartialEq)]
pub enum Verb {
    Map,
    MapAndShuffle(Spread),
    /// With its node.
    Reduce(String),
}

#[derive(Debug, PartialEq)]
pub struct Step<'a> {
    pub verb: Verb,
    /// Only `map` may have several.
    pub statements: Vec<&'a str>,
    pub catalog_name: Option<String>,
    pub output_table: Option<String>,
}

struct Reader<'t, 'a> {
    sql: &'a str,
    rest: &'t [Token<'a>],
    /// What follows the statement.
    after: Option<&'t Token<'a>>,
}

impl<'t, 'a> Reader<'t, 'a> {
    fn expected<T>(&self, what: &str) -> Result<T> {
        Err(syntax_error(self.sql, self.rest.first().or(self.after)).with_hint(format!("Expected {what}.")))
    }

    fn takes(&mut self, words: &[&str]) -> bool {
        let matches = self.rest.len() >= words.len() && words.iter().zip(self.rest).all(|(word, token)| token.is(word));
        self.rest = &self.rest[if matches { words.len() } else { 0 }..];
        matches
    }

    fn expect(&mut self, words: &[&str]) -> Result<()> {
        if self.takes(words) { Ok(()) } else { self.expected(&words.join(" ")) }
    }

    /// A name, which may be in a string.
    fn name(&mut self, what: &str) -> Result<String> {
        let name = self.rest.first().and_then(|it| it.plain_string().or_else(|| Some(it.name()?.into_owned())));
        let Some(name) = name.filter(|name| !name.is_empty()) else { return self.expected(what) };
        self.rest = &self.rest[1..];
        Ok(name)
    }

    fn variable(&mut self) -> Result<String> {
        match self.rest {
            [number, rest @ ..] if number.kind == TokenKind::Parameter => {
                self.rest = rest;
                Ok(number.text[1..].to_owned())
            }
            _ => self.expect(&["$"]).and_then(|()| self.name("the name of a variable")),
        }
    }

    fn block(&mut self) -> Result<&'t [Token<'a>]> {
        self.expect(&["{"])?;
        let mut depth = 1;
        let closes = |token: &Token| {
            depth += i32::from(token.is("{")) - i32::from(token.is("}"));
            depth == 0
        };
        let Some(end) = self.rest.iter().position(closes) else {
            self.rest = &[];
            return self.expected("}");
        };
        let inside = &self.rest[..end];
        self.rest = &self.rest[end + 1..];
        Ok(inside)
    }

    fn columns(&mut self) -> Result<Vec<String>> {
        let names = |inside| {
            let name = |item: &[Token]| Some(item.iter().exactly_one().ok()?.name()?.into_owned());
            split_at_commas(inside).into_iter().map(name).collect::<Option<Vec<_>>>().filter(|names| !names.is_empty())
        };
        let Some((names, rest)) = parenthesized(self.rest).and_then(|(inside, rest)| Some((names(inside)?, rest)))
        else {
            return self.expected("columns in parentheses");
        };
        self.rest = rest;
        Ok(names)
    }

    fn spread(&mut self) -> Result<Spread> {
        self.expect(&["distributed", "by"])?;
        if self.takes(&["hash"]) {
            self.columns().map(Spread::Hash)
        } else if self.takes(&["range"]) {
            self.columns().map(|mut columns| Spread::Range(columns.remove(0)))
        } else if [&["round", "robin"][..], &["round", "-", "robin"], &["round_robin"], &["roundrobin"]]
            .iter()
            .any(|it| self.takes(it))
        {
            self.takes(&["(", ")"]);
            Ok(Spread::RoundRobin)
        } else {
            self.expected("hash, range or round robin")
        }
    }

    fn end(&self) -> Result<()> {
        if self.rest.is_empty() { Ok(()) } else { self.expected("a semicolon") }
    }
}

/// The names without a schema that stand where a table would.
pub fn table_names<'a>(tokens: &[Token<'a>]) -> Vec<Cow<'a, str>> {
    let before =
        ["from", "join", "into", "update", "table", "only", "using", "truncate", "analyze", "on", "exists", "lock"];
    let (mut names, mut are_listing) = (Vec::new(), vec![false]);
    for (at, token) in tokens.iter().enumerate().skip(1) {
        let (previous, depth) = (&tokens[at - 1], are_listing.len() - 1);
        match previous.text {
            "(" => are_listing.push(are_listing[depth]),
            ")" if depth > 0 => _ = are_listing.pop(),
            _ if previous.is_any(&["from", "using", "truncate"]) => are_listing[depth] = true,
            _ if previous.is_any(&["select", "where", "group", "order", "set", "returning", "values", ";"]) => {
                are_listing[depth] = false
            }
            _ => {}
        }
        let is_listed = are_listing.last() == Some(&true) && previous.is_any(&[",", "("]);
        if (is_listed || previous.is_any(&before)) && tokens.get(at + 1).is_none_or(|next| !next.is_any(&[".", "="])) {
            names.extend(token.name());
        }
    }
    names
}

pub fn is_step(tokens: &[Token]) -> bool {
    tokens.first().is_some_and(|first| first.is_any(&["map", "reduce"]))
}

impl<'a> Step<'a> {
    /// `tokens` are those of one statement within `sql`.
    pub fn parse(sql: &'a str, tokens: &[Token<'a>]) -> Result<Self> {
        Self::read(Reader { sql, rest: tokens, after: None })
    }

    fn read(mut reader: Reader<'_, 'a>) -> Result<Self> {
        let shuffles = reader.takes(&["map", "-", "and", "-", "shuffle"]);
        let node = match shuffles || reader.takes(&["map"]) {
            true => None,
            false => Some(
                reader
                    .expect(&["reduce"])
                    .and_then(|()| reader.expect(&["at"]))
                    .and_then(|()| reader.name("a node"))?,
            ),
        };
        let (start, statements) = (reader.rest, split_statements(reader.block()?));
        let is_query = |it: &[Token]| it[0].is_any(&["select", "with", "values", "table", "("]);
        let misfit = statements.iter().enumerate().find(|(at, it)| *at > 0 || !is_query(it));
        match misfit.filter(|_| shuffles || node.is_some()) {
            Some((_, rest)) => return Reader { rest, ..reader }.expected("one query between the braces"),
            None if statements.is_empty() => return Reader { rest: &start[1..], ..reader }.expected("a statement"),
            None => {}
        }
        let verb = if shuffles { Verb::MapAndShuffle(reader.spread()?) } else { node.map_or(Verb::Map, Verb::Reduce) };
        let statements = statements.into_iter().map(|it| text_of(reader.sql, it)).collect();
        let mut step = Self { verb, statements, catalog_name: None, output_table: None };
        while !reader.rest.is_empty() {
            reader.takes(&[","]);
            let option = match () {
                () if step.catalog_name.is_none() && reader.takes(&["catalog_name"]) => &mut step.catalog_name,
                () if step.output_table.is_none() && reader.takes(&["output_table"]) => &mut step.output_table,
                () => return reader.expected("catalog_name, output_table or a semicolon"),
            };
            *option = Some(reader.expect(&["="]).and_then(|()| reader.name("a name in quotes"))?);
        }
        Ok(step)
    }
}

/// Checks the statements of a message, and puts what each `spawn` starts in its place. `spawned` are the session's
/// variables.
///
/// One order of the statements is as good as any: steps that feed the same one still run side by side, in its dataflow.
pub fn flatten<'t, 'a>(
    sql: &'a str,
    tokens: &'t [Token<'a>],
    spawned: &mut Vec<String>,
) -> Result<Vec<&'t [Token<'a>]>> {
    let (mut flat, mut waiting) = (Vec::new(), split_statements(tokens));
    waiting.reverse();
    while let Some(statement) = waiting.pop() {
        let after = statement.last().and_then(|last| tokens.get(tokens.partition_point(|it| it.start <= last.start)));
        let mut reader = Reader { sql, rest: statement, after };
        if reader.takes(&["let"]) {
            let variable = reader.variable()?;
            spawned.extend((!spawned.contains(&variable)).then_some(variable));
            reader.expect(&[":", "="])?;
            reader.rest.first().filter(|it| it.is("spawn")).map_or_else(|| reader.expected("spawn"), |_| Ok(()))?;
        }
        if reader.takes(&["spawn"]) {
            match reader.rest.first() {
                None => return reader.expected("a statement"),
                Some(first) if first.is("{") => waiting.extend(split_statements(reader.block()?).into_iter().rev()),
                Some(_) => waiting.push(std::mem::take(&mut reader.rest)),
            }
            reader.end()?;
            continue;
        } else if reader.takes(&["sync"]) {
            while let Some(first) = reader.rest.first() {
                let variable = reader.variable()?;
                if !spawned.contains(&variable) {
                    let Error { fields, .. } = syntax_error(sql, Some(first));
                    let unknown =
                        Error::new(crate::error::state::UNDEFINED_OBJECT, format!("${variable} was not spawned"));
                    return Err(Error { fields, ..unknown });
                } else if !reader.takes(&[","]) {
                    reader.end()?;
                }
            }
        } else if is_step(statement) {
            Step::read(reader)?;
        }
        flat.push(statement);
    }
    Ok(flat)
}

/// Whether the output of the first statement can stream into a later step, and need never be a table. That takes
/// exactly one statement that names it, and nothing on the way that could change what the first reads.
pub fn feeds_one_step(sql: &str, statements: &[&[Token]]) -> bool {
    let step =
        |tokens: &[Token]| Step::parse(sql, tokens).ok().filter(|it| it.verb != Verb::Map).map(|it| it.output_table);
    let Some(Some(output)) = statements.first().and_then(|first| step(first)) else { return false };
    let names_it = |tokens: &&[Token]| {
        tokens
            .iter()
            .any(|it| it.name().is_some_and(|name| name == output) || it.plain_string().as_ref() == Some(&output))
    };
    let Ok(reader) = statements[1..].iter().positions(names_it).exactly_one() else { return false };
    let is_harmless = |tokens: &&[Token]| {
        step(tokens).is_some()
            || tokens[0].is("sync")
            || (tokens[0].is("do") && text_of(sql, tokens).starts_with(LOAD_CALL))
    };
    let last = statements[1 + reader];
    let last = &last[last.iter().position(|it| last[0].is("explain") && it.is_any(&["map", "reduce"])).unwrap_or(0)..];
    let is_read =
        step(last).is_some_and(|own| own.as_ref() != Some(&output)) && table_names(last).contains(&Cow::from(&output));
    is_read && statements[1..=reader].iter().all(is_harmless)
}

/// How the statement starts that `LOAD PARTITIONS` or `LOAD REDUCERS` becomes.
pub const LOAD_CALL: &str = "DO /* LOAD */ ";

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::sql::lexer::lex;

    #[test]
    fn spawned_statements_are_flattened_and_feed_their_one_reader() {
        let sql = "let $a := spawn { let $1 := spawn map-and-shuffle { select b from r; } distributed by hash(c1), output_table='x';
            sync $1 }; sync $a; reduce at 'w' { table x } catalog_name = 'c'";
        let tokens = lex(sql, true);
        let flat = flatten(sql, &tokens, &mut Vec::new()).unwrap();
        assert_eq!(flat.iter().map(|it| it[0].text).collect_vec(), ["map", "sync", "sync", "reduce"]);
        let Step { verb, statements, .. } = Step::parse(sql, flat[0]).unwrap();
        assert_eq!((verb, statements), (Verb::MapAndShuffle(Spread::Hash(vec!["c1".into()])), vec!["select b from r"]));
        assert!(feeds_one_step(sql, &flat) && !feeds_one_step(sql, &[flat[0], flat[3], flat[3]]));
    }

    #[test]
    fn any_text_gives_statements_or_an_error_with_a_position() {
        let pieces = [
            "map",
            "map-and-shuffle",
            "reduce at 'w'",
            "{",
            "}",
            "{ select 1 }",
            ";",
            "let $p :=",
            "spawn",
            "sync",
            "$p",
            "$",
            "distributed by",
            "hash",
            "range(c1)",
            "(",
            ")",
            ",",
            "output_table",
            "=",
            "'é'",
            "'",
        ];
        let mut random = StdRng::seed_from_u64(5);
        for _ in 0..50_000 {
            let sql = (0..random.random_range(0..8)).filter_map(|_| pieces.choose(&mut random)).join(" ");
            match flatten(&sql, &lex(&sql, true), &mut Vec::new()) {
                Ok(flat) => assert!(!feeds_one_step(&sql, &flat) || flat.len() > 1, "{sql}"),
                Err(error) => assert!(error.field(b'P').is_some(), "{sql}"),
            }
        }
    }
}
