//! The clauses of an `INSERT`, `UPDATE` or `DELETE`.

use itertools::Itertools;

use super::lexer::{Token, TokenKind, find_outside, lex, parenthesized, replaced, split_at_commas, text_of};
use super::parse::{length_check, unmodified_type};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Insert,
    Update,
    Delete,
}

#[derive(Debug, PartialEq)]
pub struct Assignment<'a> {
    /// A column, or a field or an element of one.
    pub target: &'a str,
    pub column: &'a str,
    pub value: String,
    /// The subquery that its value repeats, if other columns are assigned from that too.
    pub shared: Option<SharedRow<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SharedRow<'a> {
    pub subquery: &'a str,
    pub position: usize,
    pub width: usize,
}

#[derive(Debug, PartialEq)]
pub struct Conflict<'a> {
    /// What stands between `ON CONFLICT` and `DO`.
    pub arbiter: &'a str,
    /// Empty for `DO NOTHING`.
    pub assignments: Vec<Assignment<'a>>,
    pub condition: &'a str,
}

/// A statement as PostgreSQL renders it. A clause is without its keyword, and empty if it is missing.
#[derive(Debug, PartialEq)]
pub struct Write<'a> {
    /// With its keyword.
    pub with: &'a str,
    pub verb: Verb,
    pub table: &'a str,
    /// The table's own name if it has no other.
    pub alias: &'a str,
    pub columns: Vec<&'a str>,
    /// With its keyword.
    pub overriding: &'a str,
    /// The query or the `VALUES` that are inserted.
    pub source: &'a str,
    pub conflict: Option<Conflict<'a>>,
    pub assignments: Vec<Assignment<'a>>,
    /// `FROM` or `USING`.
    pub others: &'a str,
    pub condition: &'a str,
    pub returning: &'a str,
}

type Tokens<'t, 'a> = &'t [Token<'a>];

/// Cuts off what follows a keyword, which in this form only keywords are upper case enough to be taken for.
fn cut_after<'t, 'a>(tokens: &mut Tokens<'t, 'a>, keyword: &str) -> Tokens<'t, 'a> {
    let Some(at) = find_outside(tokens, |token| token.text == keyword) else { return &[] };
    let after = &tokens[at + 1..];
    *tokens = &tokens[..at];
    after
}

/// The position of `ON CONFLICT`.
fn conflict_in(tokens: Tokens) -> Option<usize> {
    let follows_on = |token: &Token| tokens.windows(2).any(|it| it[0].is("on") && it[1].start == token.start);
    find_outside(tokens, |token| token.is("conflict") && follows_on(token)).map(|at| at - 1)
}

fn assignments<'a>(sql: &'a str, tokens: Tokens<'_, 'a>) -> Option<Vec<Assignment<'a>>> {
    let mut all = Vec::new();
    for item in split_at_commas(tokens) {
        let (targets, value) = item.split_at(find_outside(item, |token| token.text == "=")?);
        let value = text_of(sql, &value[1..]);
        let assign = |target: Tokens<'_, 'a>, value, shared| Assignment {
            target: text_of(sql, target),
            column: target[0].text,
            value,
            shared,
        };
        let Some((targets, _)) = parenthesized(targets) else {
            all.push(assign(targets, value.to_owned(), None));
            continue;
        };
        // Several columns from one subquery.
        let targets = split_at_commas(targets);
        let names = (0..targets.len()).map(|at| format!("c{at}")).collect::<Vec<_>>().join(", ");
        let pick = |at| format!("(SELECT shoal_set.c{at} FROM {value} shoal_set({names}))");
        let shared =
            |position| (targets.len() > 1).then_some(SharedRow { subquery: value, position, width: targets.len() });
        all.extend(targets.iter().enumerate().map(|(at, target)| assign(target, pick(at), shared(at))));
    }
    Some(all)
}

impl<'a> Write<'a> {
    pub fn parse(sql: &'a str) -> Option<Self> {
        let tokens = lex(sql, true);
        let (with, rest) =
            tokens.split_at(find_outside(&tokens, |it| ["INSERT", "UPDATE", "DELETE", "MERGE"].contains(&it.text))?);
        let (verb, mut rest) = match rest[0].text {
            "INSERT" => (Verb::Insert, rest.get(2..)?),
            "UPDATE" => (Verb::Update, rest.get(1..)?),
            "DELETE" => (Verb::Delete, rest.get(2..)?),
            _ => return None,
        };
        let skip = |rest: &mut Tokens, keyword: &str| {
            rest.first().is_some_and(|it| it.text == keyword) && rest.split_off_first().is_some()
        };
        skip(&mut rest, "ONLY");
        let name = rest.split_off(..if rest.get(1).is_some_and(|it| it.is(".")) { 3 } else { 1 })?;
        skip(&mut rest, "AS");
        let is_alias = |it: &&Token| {
            it.kind == TokenKind::Quoted
                || (it.kind == TokenKind::Word && !it.text.starts_with(|it: char| it.is_ascii_uppercase()))
        };
        let alias = rest.first().filter(is_alias).and_then(|_| rest.split_off_first()).or(name.last())?.text;
        let returning = text_of(sql, cut_after(&mut rest, "RETURNING"));
        let (columns, assignments) = Default::default();
        let [overriding, source, others, condition] = [""; 4];
        let (with, table) = (text_of(sql, with), text_of(sql, name));
        let mut write = Self {
            with,
            verb,
            table,
            alias,
            columns,
            overriding,
            source,
            conflict: None,
            assignments,
            others,
            condition,
            returning,
        };
        if verb == Verb::Insert {
            return write.read_insert(sql, rest).map(|()| write);
        }
        write.condition = text_of(sql, cut_after(&mut rest, "WHERE"));
        write.others = text_of(sql, cut_after(&mut rest, if verb == Verb::Update { "FROM" } else { "USING" }));
        write.assignments = self::assignments(sql, cut_after(&mut rest, "SET"))?;
        Some(write)
    }

    fn read_insert(&mut self, sql: &'a str, mut rest: Tokens<'_, 'a>) -> Option<()> {
        if let Some(at) = conflict_in(rest) {
            let mut arbiter = &rest.split_off(at..)?[2..];
            let mut action = cut_after(&mut arbiter, "DO");
            let condition = text_of(sql, cut_after(&mut action, "WHERE"));
            let assignments = assignments(sql, cut_after(&mut action, "SET"))?;
            self.conflict = Some(Conflict { arbiter: text_of(sql, arbiter), assignments, condition });
        }
        if let Some((columns, after)) = parenthesized(rest) {
            self.columns = split_at_commas(columns).into_iter().map(|column| text_of(sql, column)).collect();
            rest = after;
        }
        if rest.first()?.text == "OVERRIDING" {
            self.overriding = text_of(sql, rest.split_off(..3)?);
        }
        self.source = text_of(sql, rest);
        Some(())
    }
}

/// PostgreSQL renders the check of a length, which a row's field gets on being assigned, as a cast that would cut the
/// value. Gives the text with checks in their place; none if `written`, the client's text, may have such a cast too.
pub fn with_length_checks(normalized: &str, written: &[Token]) -> Option<String> {
    let (tokens, mut edits) = (lex(normalized, true), Vec::new());
    let rows = tokens.iter().positions(|token| token.text == "ROW").filter_map(|at| parenthesized(&tokens[at + 1..]));
    let uncast = rows.filter(|(_, after)| after.first().is_none_or(|next| !next.is("::")));
    for field in uncast.flat_map(|(fields, _)| split_at_commas(fields)) {
        let Some(cast) = field.iter().rposition(|token| token.is("::")) else { continue };
        let (ty, start) = (text_of(normalized, &field[cast + 1..]), field[0].start);
        if let Some((function, modifier)) = length_check(ty) {
            edits.push((start..start, format!("{function}(")));
            edits.push((
                field[cast].end()..field[field.len() - 1].end(),
                format!("{}, {modifier}, false)", unmodified_type(ty)),
            ));
        }
    }
    let may_cast =
        written.iter().any(|token| token.is_any(&["varchar", "char", "character", "bpchar", "bit", "varbit"]));
    (edits.is_empty() || !may_cast).then(|| replaced(normalized, edits))
}

/// A client's `INSERT ... VALUES`, in the parts that are dealt with apart.
#[derive(Debug, PartialEq)]
pub struct InsertedValues<'a> {
    /// From `INSERT` to the table's alias.
    pub head: &'a str,
    /// The statement without its tail.
    pub rows: &'a str,
    /// `ON CONFLICT` and `RETURNING`.
    pub tail: &'a str,
}

impl<'a> InsertedValues<'a> {
    /// With the tokens of the values.
    pub fn split<'t>(sql: &'a str, tokens: Tokens<'t, 'a>) -> Option<(Self, Tokens<'t, 'a>)> {
        tokens.first().filter(|first| first.is("insert"))?;
        let end = conflict_in(tokens).or_else(|| find_outside(tokens, |it| it.is("returning"))).unwrap_or(tokens.len());
        let (rows, tail) = tokens.split_at(end);
        let (before, values) = rows.split_at(find_outside(rows, |it| it.is("values"))?);
        let mut length = 3 + 2 * before.get(3..)?.chunks(2).take_while(|it| it[0].is(".")).count();
        length += if before.get(length).is_some_and(|it| it.is("as")) { 2 } else { 0 };
        let (head, between) = before.split_at_checked(length)?;
        let between = parenthesized(between).map_or(between, |(_, after)| after);
        let is_plain = between.first().is_none_or(|it| it.is("overriding") && between.len() == 3);
        let split = Self { head: text_of(sql, head), rows: text_of(sql, rows), tail: text_of(sql, tail) };
        (is_plain && values.get(1)?.is("(")).then_some((split, values))
    }
}

pub struct Cte<'a> {
    /// From its name to `AS`.
    pub head: &'a str,
    pub body: &'a str,
    pub writes: bool,
}

/// A client's statement with a write in its `WITH` clause.
pub struct WritingWith<'a> {
    pub ctes: Vec<Cte<'a>>,
    pub rest: &'a str,
    pub rest_writes: bool,
}

impl<'a> WritingWith<'a> {
    /// None also for a clause that is recursive, or has a part with a `WITH` of its own.
    pub fn split(sql: &'a str, tokens: Tokens<'_, 'a>) -> Option<Self> {
        let (mut rest, mut ctes) =
            (tokens.get(1..).filter(|it| tokens[0].is("with") && !it[0].is("recursive"))?, Vec::new());
        let writes = |part: Tokens| {
            Some(part.first().filter(|it| !it.is("with"))?.is_any(&["insert", "update", "delete", "merge"]))
        };
        loop {
            let head = rest.split_off(..=find_outside(rest, |token| token.is("as"))?)?;
            let (body, after) = parenthesized(&rest[rest.iter().position(|token| token.is("("))?..])?;
            ctes.push(Cte { head: text_of(sql, head), body: text_of(sql, body), writes: writes(body)? });
            rest = after;
            if !rest.first()?.is(",") {
                let with = Self { ctes, rest: text_of(sql, rest), rest_writes: writes(rest)? };
                return with.ctes.iter().any(|cte| cte.writes).then_some(with);
            }
            rest = &rest[1..];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_is_cut_only_at_its_own_keywords() {
        let sql = r#"UPDATE ONLY public.t "A" SET a[1] = (x.a IS DISTINCT FROM 1), (b, c) = (SELECT 1, 2 FROM s.u WHERE true)
            FROM public.x WHERE ("A".k = x.k) RETURNING "A".k"#;
        let write = Write::parse(sql).unwrap();
        assert_eq!((write.table, write.alias, write.others), ("public.t", "\"A\"", "public.x"));
        assert_eq!((write.condition, write.returning), ("(\"A\".k = x.k)", "\"A\".k"));
        let targets: Vec<_> = write.assignments.iter().map(|it| (it.target, it.column)).collect();
        assert_eq!(targets, [("a[1]", "a"), ("b", "b"), ("c", "c")]);
    }

    #[test]
    fn a_clients_values_are_told_from_a_query_that_has_some() {
        let split = |sql| InsertedValues::split(sql, &lex(sql, true)).map(|(it, _)| (it.head, it.tail));
        let upsert = "insert into s.t as n (a) values (1), (2) on conflict do nothing returning a";
        assert_eq!(split(upsert), Some(("insert into s.t as n", "on conflict do nothing returning a")));
        assert_eq!(split("INSERT INTO t SELECT 1 UNION VALUES (2)"), None);
        assert_eq!(split("INSERT INTO t DEFAULT VALUES"), None);
    }
}
