//! On the floor, a call of a SQL function that reads shards becomes a subquery with the function's body.
//!
//! A call stays as it is wherever the two could differ, and a shell's guard then refuses the statement.

use std::ops::Range;

use itertools::Itertools;
use shoal::catalog::FunctionBody;
use shoal::catalog::dictionary::{Dictionary, Routine, RoutineKind, Volatility};
use shoal::sql::lexer::{Token, lex, parenthesized, replaced, split_at_commas};
use shoal::sql::parse::{is_alias, length_check, qualified_calls, unmodified_type};

use super::analyze::Analysis;

pub struct BodyCall<'a> {
    pub routine: &'a Routine,
    body: &'a FunctionBody,
    /// The function's name with the opening bracket, and what closes the call.
    head: Range<usize>,
    tail: Range<usize>,
    is_numbered: bool,
    needs_lateral: bool,
    /// Of the result's columns, with their modifiers.
    types: Vec<&'a str>,
}

fn called<'d>(sql: &str, tokens: &[Token], dictionary: &'d Dictionary) -> Vec<&'d Routine> {
    let unqualified = tokens.windows(2).filter(|it| it[1].is("(")).map(|it| it[0].text);
    let names = unqualified.chain(qualified_calls(sql, tokens).map(|(_, name)| name));
    names.flat_map(|name| dictionary.functions_named(name)).collect()
}

/// A function's result takes its collation from the arguments, and a subquery's from the body.
fn has_collations(analysis: &Analysis) -> bool {
    let sources = &analysis.sources;
    let views = sources.relations.values().filter_map(|it| Some(&it.view.as_ref()?.definition));
    let mut texts = views.chain(sources.functions.values().map(|it| &it.definition)).chain([&analysis.normalized]);
    let mut columns = sources.relations.values().flat_map(|it| &it.table.columns);
    texts.any(|text| text.contains("COLLATE")) || columns.any(|column| column.ty.collation_name().is_some())
}

fn result_types<'d>(routine: &Routine, is_in_from: bool, dictionary: &'d Dictionary) -> Option<Vec<&'d str>> {
    let name = |oid: u32| Some(dictionary.entry(oid).ok()?.ty.name());
    let types = match &dictionary.entry(routine.result).ok()?.fields[..] {
        _ if routine.outputs.len() > 1 => routine.outputs.iter().map(|(_, oid)| name(*oid)).collect::<Option<_>>()?,
        [] => return Some(vec![name(routine.result).filter(|name| *name != "record")?]),
        // The body's one column could be the whole row.
        [_] => return None,
        fields if fields.iter().any(|it| it.collation.as_deref().is_some_and(|it| it != "\"default\"")) => return None,
        fields => fields.iter().map(|field| &*field.spelled).collect_vec(),
    };
    let fits = is_in_from && routine.kind == RoutineKind::SetReturning && !types.iter().any(|ty| ty.ends_with(")[]"));
    fits.then_some(types)
}

impl<'a> BodyCall<'a> {
    /// For the qualified name at a position.
    pub fn at(sql: &str, tokens: &[Token], (at, name): (usize, &str), analysis: &'a Analysis) -> Option<Self> {
        let dictionary = &analysis.details.dictionary;
        let (given, after) = parenthesized(&tokens[at + 3..])?;
        let count = split_at_commas(given).len();
        let takes = |it: &&Routine| {
            it.variadic != 0 || (it.parameters.len() - it.defaults..=it.parameters.len()).contains(&count)
        };
        let routine = dictionary.functions_named(name).filter(takes).exactly_one().ok()?;
        let body = analysis.sources.functions.get(&routine.oid)?;
        let is_numbered = matches!(after, [with, next, ..] if with.text == "WITH" && next.text == "ORDINALITY");
        let is_in_from = is_numbered || matches!(after, [alias, list, ..] if is_alias(&alias) && list.is("("));

        let is_volatile = |it: &Routine| it.volatility == Volatility::Volatile;
        // In a subquery these would belong to it, or run only once.
        let has_plain_arguments = !given.iter().any(|token| token.is_any(&["=>", "grouping"]))
            && called(sql, given, dictionary).iter().all(|it| it.kind == RoutineKind::Scalar && !is_volatile(it));
        let fits = analysis.definitions.names.contains(&body.name)
            && (routine.variadic == 0 && routine.parameters.len() == count)
            && (is_in_from || routine.kind == RoutineKind::Scalar)
            && has_plain_arguments
            && !called(&body.definition, &lex(&body.definition, true), dictionary).into_iter().any(is_volatile)
            && !has_collations(analysis);
        let close = tokens.len() - after.len() - 1;
        fits.then_some(Self {
            routine,
            body,
            head: tokens[at].start..tokens[at + 3].end(),
            tail: tokens[close].start..tokens[close + if is_numbered { 2 } else { 0 }].end(),
            is_numbered,
            needs_lateral: is_in_from && tokens[..at].last().is_none_or(|it| it.text != "LATERAL"),
            types: result_types(routine, is_in_from, dictionary)?,
        })
    }

    /// The body, with each parameter as a column.
    pub fn query(&self) -> String {
        let FunctionBody { definition, qualifier, parameters, .. } = self.body;
        let named = |token: &Token| {
            Some((token.start..token.end(), format!("{qualifier}.{}", parameters.get(token.parameter()?)?.name)))
        };
        replaced(definition, lex(definition, true).iter().filter_map(named))
    }

    /// The arguments stay in their place, between the two edits.
    pub fn edits(self, query: &str) -> [(Range<usize>, String); 2] {
        let FunctionBody { qualifier, parameters, .. } = self.body;
        let value = |(at, ty): (usize, &&str)| match length_check(ty) {
            Some((check, modifier)) => format!("pg_catalog.{check}(c{at}::{}, {modifier}, false)", unmodified_type(ty)),
            None => format!("c{at}::{ty}"),
        };
        let number = self.is_numbered.then(|| "pg_catalog.row_number() OVER ()".to_owned());
        let values = self.types.iter().enumerate().map(value);
        let columns = (0..self.types.len()).map(|at| format!("c{at}")).join(", ");
        let names = parameters.iter().map(|it| &it.name).join(", ");
        let names = if names.is_empty() { names } else { format!("({names})") };
        let given =
            parameters.iter().filter(|_| self.routine.strict).map(|it| format!("{qualifier}.{}", it.name)).join(", ");
        let condition = if given.is_empty() {
            given
        } else {
            format!("WHERE pg_catalog.num_nulls({given}) OPERATOR(pg_catalog.=) 0")
        };
        let mut rows = format!("SELECT {} FROM ({query}) shoal_body({columns}) {condition}", values.format(", "));
        if self.routine.kind == RoutineKind::Scalar {
            rows = format!("SELECT ({rows} LIMIT 1)");
        }
        let lateral = if self.needs_lateral { "LATERAL " } else { "" };
        let list = ["shoal_rows.*".to_owned()].into_iter().chain(number).join(", ");
        [
            (self.head, format!("{lateral}(SELECT {list} FROM (SELECT ")),
            (self.tail, format!(" OFFSET 0) {qualifier}{names}, LATERAL ({rows}) shoal_rows)")),
        ]
    }
}
