//! What kind of statement a client sent, told from its first tokens.
//!
//! Anything that is malformed counts as `Other`, so that the catalog reports the syntax error.

use super::copy::CopyStatement;
use super::lexer::{Token, TokenKind, find_outside, lex, parenthesized, split_at_commas, split_statements, text_of};

#[derive(Clone, Debug, PartialEq)]
pub enum Statement<'a> {
    Query(&'a str),
    /// `INSERT`, `UPDATE`, `DELETE` or `MERGE`.
    Write(&'a str),
    /// `CREATE TABLE ... AS`, or `SELECT INTO` spelled that way.
    CreateAs {
        head: String,
        query: String,
        tail: &'a str,
    },
    Explain {
        analyze: bool,
        text_format: bool,
        statement: &'a str,
    },
    /// None if it is in a form that Shoal does not read.
    Copy(Option<CopyStatement<'a>>),
    /// `VACUUM` or `ANALYZE`: the part before the tables, and the tables' names.
    Maintain {
        command: &'a str,
        tables: Vec<&'a str>,
    },
    /// `CREATE`, `ALTER`, `DROP`, `TRUNCATE` or `DO`. One that builds indexes looks at a table without
    /// giving out its rows.
    Define {
        builds_indexes: bool,
        concurrently: bool,
    },
    Prepare {
        name: String,
        statement: &'a str,
    },
    Execute {
        name: String,
        arguments: Vec<&'a str>,
    },
    Declare(Declare<'a>),
    Fetch {
        cursor: String,
        motion: Motion,
        returns_rows: bool,
    },
    /// None for `CLOSE ALL`.
    Close(Option<String>),
    /// `SET` of one of Shoal's settings.
    SetOwn {
        name: String,
    },
    Control(Control),
    Multiquery,
    /// `map`, `map-and-shuffle` or `reduce`.
    Step,
    /// `let` or `spawn`.
    Spawn,
    Sync,
    Other,
}

/// A statement that begins or ends a transaction, or a part of one.
#[derive(Clone, Debug, PartialEq)]
pub enum Control {
    Begin,
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// `PREPARE TRANSACTION`.
    Prepare,
    /// `SET CONSTRAINTS`, without names for all.
    Constraints {
        names: Vec<String>,
        defers: bool,
    },
}

impl Control {
    fn of(first: &Token, rest: &[Token]) -> Option<Self> {
        let has = |word: &str| rest.iter().any(|token| token.is(word));
        let (name, chain) = (|| Some(rest.last()?.name()?.into_owned()), has("chain") && !has("no"));
        match first.text.to_ascii_lowercase().as_str() {
            "begin" | "start" => Some(Self::Begin),
            "savepoint" => name().map(Self::Savepoint),
            "release" => name().map(Self::Release),
            "rollback" if has("to") => name().map(Self::RollbackTo),
            "prepare" => (rest.len() == 2 && has("transaction")).then_some(Self::Prepare),
            _ if has("prepared") => None,
            "commit" | "end" => Some(Self::Commit { chain }),
            "rollback" | "abort" => Some(Self::Rollback { chain }),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Declare<'a> {
    pub name: String,
    pub binary: bool,
    pub scroll: bool,
    pub hold: bool,
    pub query: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Motion {
    /// So many rows; backwards if negative.
    Rows(i64),
    Absolute(i64),
    Relative(i64),
}

const QUERY_STARTS: [&str; 5] = ["select", "with", "values", "table", "("];
const WRITE_STARTS: [&str; 4] = ["insert", "update", "delete", "merge"];

struct Reader<'t, 'a> {
    sql: &'a str,
    rest: &'t [Token<'a>],
}

impl<'t, 'a> Reader<'t, 'a> {
    fn next(&mut self) -> Option<&'t Token<'a>> {
        self.rest.split_off_first()
    }

    fn take_any(&mut self, words: &[&str]) -> Option<&'t Token<'a>> {
        self.rest.first().filter(|token| token.is_any(words)).and_then(|_| self.next())
    }

    fn name(&mut self) -> Option<String> {
        Some(self.next()?.name()?.into_owned())
    }

    fn list(&mut self) -> Option<Vec<&'t [Token<'a>]>> {
        let (inside, rest) = parenthesized(self.rest)?;
        self.rest = rest;
        Some(split_at_commas(inside))
    }

    fn remainder(&self) -> &'a str {
        text_of(self.sql, self.rest)
    }

    fn explain(mut self) -> Option<Statement<'a>> {
        let (mut analyze, mut text_format) = (false, true);
        let has_options = self.rest.get(1).is_some_and(|token| !token.is_any(&QUERY_STARTS));
        for option in has_options.then(|| self.list()).flatten().unwrap_or_default() {
            let value = option.get(1).map(|value| value.text.trim_matches('\'').to_ascii_lowercase());
            if option.first()?.is_any(&["analyze", "analyse"]) {
                analyze = !matches!(value.as_deref(), Some("false" | "off" | "0"));
            } else if option[0].is("format") {
                text_format = value? == "text";
            }
        }
        analyze |= self.take_any(&["analyze", "analyse"]).is_some();
        self.take_any(&["verbose"]);
        Some(Statement::Explain { analyze, text_format, statement: self.remainder() })
    }

    fn maintain(mut self, all: &[Token]) -> Statement<'a> {
        if self.list().is_none() {
            while self.take_any(&["full", "freeze", "verbose", "analyze", "analyse"]).is_some() {}
        }
        let name = |table: &[Token]| text_of(self.sql, table.split(|token| token.is("(")).next().unwrap_or(table));
        let tables = split_at_commas(self.rest).into_iter().map(name).collect();
        Statement::Maintain { command: text_of(self.sql, &all[..all.len() - self.rest.len()]), tables }
    }

    fn prepare(mut self) -> Option<Statement<'a>> {
        let name = self.name()?;
        self.list();
        self.take_any(&["as"])?;
        Some(Statement::Prepare { name, statement: self.remainder() })
    }

    fn execute(mut self) -> Option<Statement<'a>> {
        let name = self.name()?;
        let arguments = self.list().unwrap_or_default().into_iter().map(|it| text_of(self.sql, it)).collect();
        self.rest.is_empty().then_some(Statement::Execute { name, arguments })
    }

    fn declare(mut self) -> Option<Statement<'a>> {
        let name = self.name()?;
        let (options, rest) = self.rest.split_at(self.rest.iter().position(|token| token.is("for"))?);
        let has = |word: &str| options.iter().any(|token| token.is(word));
        let (binary, scroll, hold) = (has("binary"), !has("no"), has("with"));
        has("cursor")
            .then(|| Statement::Declare(Declare { name, binary, scroll, hold, query: text_of(self.sql, &rest[1..]) }))
    }

    fn count(&mut self) -> Option<i64> {
        if self.take_any(&["all"]).is_some() {
            return Some(i64::MAX);
        }
        let sign = if self.take_any(&["-", "+"]).is_some_and(|sign| sign.is("-")) { -1 } else { 1 };
        self.rest.first().filter(|token| token.kind == TokenKind::Number)?;
        Some(sign * self.next()?.text.parse::<i64>().ok()?)
    }

    fn fetch(mut self, returns_rows: bool) -> Option<Statement<'a>> {
        let cursor = self.rest.split_off_last()?.name()?.into_owned();
        let directions = ["next", "prior", "first", "last", "absolute", "relative", "forward", "backward"];
        let motion = match self.take_any(&directions).and_then(Token::name).as_deref() {
            Some("next") => Motion::Rows(1),
            Some("prior") => Motion::Rows(-1),
            Some("first") => Motion::Absolute(1),
            Some("last") => Motion::Absolute(-1),
            Some("absolute") => Motion::Absolute(self.count()?),
            Some("relative") => Motion::Relative(self.count()?),
            Some("backward") => Motion::Rows(-self.count().unwrap_or(1)),
            _ => Motion::Rows(self.count().unwrap_or(1)),
        };
        self.take_any(&["from", "in"]);
        self.rest.is_empty().then_some(Statement::Fetch { cursor, motion, returns_rows })
    }

    fn set(mut self) -> Option<Statement<'a>> {
        if self.take_any(&["constraints"]).is_some() {
            let (timing, listed) = self.rest.split_last()?;
            let names = split_at_commas(listed).into_iter().filter_map(<[Token]>::last).filter(|it| !it.is("all"));
            let names = names.filter_map(|name| Some(name.name()?.into_owned())).collect();
            return Some(Statement::Control(Control::Constraints { names, defers: timing.is("deferred") }));
        }
        self.take_any(&["local", "session"]);
        let mut name = self.name()?;
        while self.take_any(&["."]).is_some() {
            name = format!("{name}.{}", self.name()?);
        }
        name.make_ascii_lowercase();
        name.starts_with("shoal.").then_some(Statement::SetOwn { name })
    }

    fn create_as(mut self, all: &[Token]) -> Option<Statement<'a>> {
        while self.take_any(&["global", "local", "temp", "temporary", "unlogged"]).is_some() {}
        self.take_any(&["table"])?;
        let (head, mut query) = all.split_at(find_outside(all, |token| token.is("as"))? + 1);
        query.first().filter(|token| token.is_any(&QUERY_STARTS))?;
        let tail = match query {
            [.., with, no, data] if with.is("with") && no.is("no") && data.is("data") => 3,
            [.., with, data] if with.is("with") && data.is("data") => 2,
            _ => 0,
        };
        let tail = text_of(self.sql, query.split_off(query.len() - tail..)?);
        Some(Statement::CreateAs { head: text_of(self.sql, head).into(), query: text_of(self.sql, query).into(), tail })
    }
}

fn select_into<'a>(sql: &'a str, tokens: &[Token<'a>]) -> Option<Statement<'a>> {
    let (before, into) = tokens.split_at(find_outside(tokens, |token| token.is("into"))?);
    let mut reader = Reader { sql, rest: &into[1..] };
    let persistence = reader.take_any(&["temp", "temporary", "unlogged"]).map_or("", |token| token.text);
    reader.take_any(&["table"]);
    let (name, after) = reader
        .rest
        .split_at_checked(1 + 2 * reader.rest.iter().skip(1).step_by(2).take_while(|it| it.is(".")).count())?;
    let head = format!("CREATE {persistence} TABLE {} AS", text_of(sql, name));
    Some(Statement::CreateAs { head, query: format!("{} {}", text_of(sql, before), text_of(sql, after)), tail: "" })
}

/// Whether a data-modifying statement stands at the top, or in or after a `WITH` clause.
fn writes(tokens: &[Token]) -> bool {
    let starts = |at: usize| tokens[at].is_any(&WRITE_STARTS) && (at == 0 || tokens[at - 1].is_any(&["(", ")"]));
    let continues = |at: usize| match tokens[at].is("update") {
        true => tokens[at..].iter().take(8).any(|token| token.is("set")),
        false => tokens.get(at + 1).is_some_and(|next| next.is_any(&["into", "from"])),
    };
    !tokens[0].is("select") && (0..tokens.len()).any(|at| starts(at) && continues(at))
}

impl<'a> Statement<'a> {
    /// `tokens` are those of one statement within `sql`.
    pub fn classify(sql: &'a str, tokens: &[Token<'a>]) -> Self {
        let Some((first, rest)) = tokens.split_first() else { return Self::Other };
        let (mut reader, text) = (Reader { sql, rest }, text_of(sql, tokens));
        let second_is = |words: &[&str]| rest.first().is_some_and(|token| token.is_any(words));
        let builds_indexes =
            first.is("truncate") || second_is(&["index", "unique"]) || (first.is("alter") && second_is(&["table"]));
        let define =
            Self::Define { builds_indexes, concurrently: rest.iter().take(3).any(|token| token.is("concurrently")) };
        let classified = match first.text.to_ascii_lowercase().as_str() {
            word if WRITE_STARTS.contains(&word) || (word == "with" && writes(tokens)) => Some(Self::Write(text)),
            word if QUERY_STARTS.contains(&word) => select_into(sql, tokens).or(Some(Self::Query(text))),
            "map" | "reduce" => Some(Self::Step),
            "let" | "spawn" => Some(Self::Spawn),
            "sync" => Some(Self::Sync),
            "multiquery" => Some(Self::Multiquery),
            "explain" => reader.explain(),
            "copy" => Some(Self::Copy(CopyStatement::parse(sql, rest))),
            "vacuum" | "analyze" | "analyse" => Some(reader.maintain(tokens)),
            "create" => reader.create_as(tokens).or(Some(define)),
            "alter" | "drop" | "truncate" | "do" => Some(define),
            "prepare" => reader.prepare().or(Control::of(first, rest).map(Self::Control)),
            "execute" => reader.execute(),
            "declare" => reader.declare(),
            "fetch" => reader.fetch(true),
            "move" => reader.fetch(false),
            "close" if rest.len() == 1 => Some(Self::Close(reader.name().filter(|_| !rest[0].is("all")))),
            "set" => reader.set(),
            "begin" | "start" | "commit" | "end" | "rollback" | "abort" | "savepoint" | "release" => {
                Control::of(first, rest).map(Self::Control)
            }
            _ => None,
        };
        classified.unwrap_or(Self::Other)
    }

    /// Whether it is in a language of Shoal's own, which PostgreSQL cannot parse.
    pub fn is_own(&self) -> bool {
        match self {
            Self::Explain { statement, .. } => {
                lex(statement, true).first().is_some_and(|it| it.is_any(&["multiquery", "map", "reduce"]))
            }
            other => matches!(other, Self::Multiquery | Self::Step | Self::Spawn | Self::Sync),
        }
    }

    /// Classifies a text that holds one statement.
    pub fn of(sql: &'a str, standard_strings: bool) -> Self {
        match split_statements(&lex(sql, standard_strings))[..] {
            [tokens] => Self::classify(sql, tokens),
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn classify(sql: &str) -> Statement<'_> {
        Statement::of(sql, true)
    }

    #[test]
    fn a_write_is_found_inside_with() {
        assert!(matches!(classify("WITH d AS (DELETE FROM t RETURNING *) SELECT * FROM d"), Statement::Write(_)));
        assert!(matches!(classify("WITH d AS (SELECT 1) UPDATE t SET a = 1"), Statement::Write(_)));
        assert!(matches!(classify("WITH d AS (SELECT max(update) FROM t) TABLE d;"), Statement::Query(_)));
    }

    #[test]
    fn explain_options_are_told_from_a_parenthesized_query() {
        let explain = |analyze, statement| Statement::Explain { analyze, text_format: true, statement };
        assert_eq!(classify("EXPLAIN (COSTS off, ANALYZE) SELECT 1"), explain(true, "SELECT 1"));
        assert_eq!(classify("EXPLAIN (SELECT 1) UNION SELECT 2"), explain(false, "(SELECT 1) UNION SELECT 2"));
    }

    #[test]
    fn maintenance_names_its_tables_without_their_columns() {
        let expected = Statement::Maintain { command: "VACUUM FULL ANALYZE", tables: vec!["s.a", "\"B\""] };
        assert_eq!(classify("VACUUM FULL ANALYZE s.a (x, y), \"B\""), expected);
    }
}
