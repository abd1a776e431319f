//! The parts of a query that locks rows, and where a statement has such queries inside it.

use std::ops::Range;

use itertools::Itertools;

use super::lexer::{Token, TokenKind, find_outside, lex, parenthesized, text_of};

#[derive(Debug, PartialEq)]
pub struct Mark<'a> {
    pub alias: &'a str,
    /// None if the alias is not that of a relation.
    pub table: Option<&'a str>,
    /// For a query that calls the table `t`.
    pub clause: String,
}

/// A query as PostgreSQL renders it.
#[derive(Debug)]
pub struct Locking<'a> {
    pub unlocked: &'a str,
    /// Up to `FROM`.
    pub list: &'a str,
    /// From there to `OFFSET` and `LIMIT`.
    pub body: &'a str,
    pub limits: &'a str,
    pub offset: Option<&'a str>,
    pub limit: Option<&'a str>,
    pub is_ordered: bool,
    /// Whether a stored row may show in several of its rows.
    pub is_joined: bool,
    pub marks: Vec<Mark<'a>>,
}

/// The relation that has this name in a `FROM` clause. PostgreSQL gives those of subqueries other names.
fn relation_called<'a>(sql: &'a str, from: &[Token<'a>], alias: &str) -> Option<&'a str> {
    let is_alias = |it: &&Token| it.name().is_some() && !it.text.starts_with(|it: char| it.is_ascii_uppercase());
    from.iter().positions(|token| token.is_any(&["from", "join", "only", ",", "("])).find_map(|at| {
        let length = if from.get(at + 2).is_some_and(|it| it.is(".")) { 3 } else { 1 };
        let name = from.get(at + 1..=at + length).filter(|name| length == 3 && is_alias(&&name[0]))?;
        (from.get(at + length + 1).filter(is_alias).or(name.last())?.text == alias).then(|| text_of(sql, name))
    })
}

impl<'a> Locking<'a> {
    pub fn parse(sql: &'a str) -> Option<Self> {
        let tokens = lex(sql, true);
        let first = |tokens: &[Token], words: &[&str]| find_outside(tokens, |token| words.contains(&token.text));
        let (query, clauses) = tokens.split_at(first(&tokens, &["FOR"])?);
        let (list, rest) = query.split_at(first(query, &["FROM"])?);
        let (body, limits) = rest.split_at(first(rest, &["OFFSET", "LIMIT", "FETCH"]).unwrap_or(rest.len()));
        let from = &body[..first(body, &["WHERE", "ORDER"]).unwrap_or(body.len())];
        let (offset, limit) = limits.split_at(first(limits, &["LIMIT", "FETCH"]).unwrap_or(limits.len()));
        let count = |clause: &[Token]| Some(text_of(sql, clause.get(1..)?)).filter(|count| *count != "ALL");
        let mark = |clause: &[Token<'a>]| {
            let at = clause.iter().position(|token| token.text == "OF")?;
            let (alias, words) = (clause.get(at + 1)?.text, |part: &[Token]| part.iter().map(|it| it.text).join(" "));
            let clause = format!("FOR {} OF t {}", words(&clause[..at]), words(&clause[at + 2..]));
            Some(Mark { alias, table: relation_called(sql, from, alias), clause })
        };
        Some(Self {
            unlocked: text_of(sql, query),
            list: text_of(sql, list),
            body: text_of(sql, body),
            limits: text_of(sql, limits),
            offset: count(offset),
            limit: count(limit),
            is_ordered: first(body, &["ORDER"]).is_some(),
            is_joined: from.iter().any(|token| token.is_any(&[",", "join"])),
            marks: clauses[1..].split(|token| token.text == "FOR").map(mark).collect::<Option<_>>()?,
        })
    }
}

/// The tokens of the first subquery or CTE of a client's statement that locks rows.
pub fn inner_locking(tokens: &[Token]) -> Option<Range<usize>> {
    let locks = |pair: &[Token]| pair[0].is("for") && pair[1].is_any(&["update", "share", "no", "key"]);
    let clause = tokens.windows(2).position(locks)?;
    let opening = (1..clause).rev().filter(|at| tokens[*at].is("(") && tokens[at + 1].kind == TokenKind::Word);
    let mut groups = opening.filter_map(|at| Some(at + 1..at + 1 + parenthesized(&tokens[at..])?.0.len()));
    groups.find(|group| group.contains(&clause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_clause_finds_its_table() {
        let sql = "SELECT a.k FROM (public.t a JOIN ONLY s.\"U\" ON ((a.k = \"U\".k))), public.v ORDER BY a.k \
            OFFSET 2 LIMIT $1 FOR NO KEY UPDATE OF a SKIP LOCKED FOR SHARE OF \"U\"";
        let locking = Locking::parse(sql).unwrap();
        assert_eq!((locking.list, locking.offset, locking.limit), ("SELECT a.k", Some("2"), Some("$1")));
        let marks = locking.marks.iter().map(|it| (it.table.unwrap(), it.clause.trim())).collect_vec();
        assert_eq!(marks, [("public.t", "FOR NO KEY UPDATE OF t SKIP LOCKED"), ("s.\"U\"", "FOR SHARE OF t")]);
    }

    #[test]
    fn an_inner_query_is_told_from_the_statement_itself() {
        let inner = |sql| inner_locking(&lex(sql, true)).map(|it| text_of(sql, &lex(sql, true)[it]));
        assert_eq!(
            inner("DELETE FROM t WHERE k IN (SELECT f(k) FROM t for update)"),
            Some("SELECT f(k) FROM t for update")
        );
        assert_eq!(inner("SELECT (SELECT 1) FROM t FOR UPDATE"), None);
    }
}
