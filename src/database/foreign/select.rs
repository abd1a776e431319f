//! Writes a plan as one `SELECT` of another engine, if that would give PostgreSQL's answer.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use itertools::Itertools;

use super::expr::{Source, Speller, Value, Values, plain_text};
use super::session::Statement;
use crate::database::engine::table::ForeignTable;
use crate::database::engine::values::{Field, Form};
use crate::database::engine::{Engine, Part, Stored};
use crate::database::keys::{KeyValues, LARGEST_USEFUL_SHARE, PublishedKeys};
use crate::plan::*;
use crate::types::Kind;
use crate::types::quoting::quote_identifier;

const MOST_KEYS: usize = 100_000;
/// MySQL joins 61 tables, and SQLite nests 1000 operators.
const MOST_TABLES: usize = 20;
const MOST_CONDITIONS: usize = 200;

#[derive(Default)]
pub struct Select {
    from: String,
    is_join: bool,
    conditions: Vec<String>,
    /// `GROUP BY`, or `ORDER BY` and a limit. Nothing can follow those.
    tail: Option<String>,
    is_one_group: bool,
    values: Values,
    inspections: Vec<Statement>,
}

impl Select {
    fn with_list(&self, list: &str) -> String {
        let conditions = self.conditions.iter().enumerate();
        let conditions =
            conditions.map(|(at, condition)| format!(" {} {condition}", if at == 0 { "WHERE" } else { "AND" }));
        format!("SELECT {list} FROM {}{}{}", self.from, conditions.format(""), self.tail.as_deref().unwrap_or_default())
    }

    pub fn statement(&self, columns: &[Column]) -> Option<Statement> {
        let values: Vec<_> = columns.iter().map(|column| self.values.get(&column.id)).collect::<Option<_>>()?;
        let field = |value: &&Value| {
            let place = value.source.as_ref().map_or("a computed column".into(), |source| source.place.clone());
            Field { form: value.form, not_null: value.not_null, place }
        };
        // Without an aggregate in its list, it would not be one group.
        let filler = if self.is_one_group { Some("count(*)") } else { values.is_empty().then_some("1") };
        let sql = self.with_list(&values.iter().map(|value| &*value.fetched).chain(filler).join(", "));
        Some(Statement { sql, fields: values.iter().map(field).collect(), inspections: self.inspections.clone() })
    }
}

pub struct Writer<'a> {
    pub engine: &'a dyn Engine,
    pub worker: &'a str,
    /// By the OIDs of their shells.
    pub shards: &'a HashMap<u32, Arc<ForeignTable>>,
    /// None before the query runs.
    pub keys: Option<&'a PublishedKeys>,
    pub aliases: Cell<usize>,
}

impl Writer<'_> {
    fn speller<'s>(&'s self, select: &'s Select) -> Speller<'s> {
        Speller { engine: self.engine, values: &select.values }
    }

    pub fn evaluates(&self, condition: &Expr, select: &Select) -> bool {
        select.tail.is_none() && self.speller(select).condition(condition).is_some()
    }

    pub fn select(&self, plan: &Plan) -> Option<Select> {
        let input = |at: usize| self.select(&plan.inputs[at]).filter(|select| select.tail.is_none());
        let select = match &plan.op {
            Op::Scan(scan) => self.scan(scan)?,
            Op::Filter(conditions) => {
                let mut select = input(0)?;
                let conditions = conditions.iter().map(|condition| self.speller(&select).condition(condition));
                select.conditions.extend(conditions.collect::<Option<Vec<_>>>()?);
                select
            }
            Op::Project(items) => {
                let picks = items.iter().all(|(_, expr)| expr.as_column().is_some());
                let select = if picks { self.select(&plan.inputs[0]) } else { input(0) }?;
                let values = items.iter().map(|(column, expr)| Some((column.id, self.speller(&select).value(expr)?)));
                Select { values: values.collect::<Option<_>>()?, ..select }
            }
            Op::Join(join) => self.join(join, input(LEFT)?, input(RIGHT)?)?,
            Op::Aggregate(aggregate) => self.aggregate(aggregate, input(0)?)?,
            Op::Sort(sort) if !sort.with_ties => self.first_rows(sort, input(0)?)?,
            _ => return None,
        };
        (select.inspections.len() <= MOST_TABLES && select.conditions.len() <= MOST_CONDITIONS).then_some(select)
    }

    fn scan(&self, scan: &Scan) -> Option<Select> {
        let (shard, alias) = (self.shards.get(&scan.table.oid)?, self.aliases.replace(self.aliases.get() + 1) + 1);
        let value = |at: usize| {
            let known = &scan.table.columns[at];
            let (sql, column) = (format!("t{alias}.{}", quote_identifier(&known.name)), shard.column(&known.name)?);
            let stored = Stored { sql: &sql, column, form: Form::of(&known.ty, known.modifier) };
            let place = format!("column \"{}\" of table {} on {}", known.name, scan.table.name, self.worker);
            Some(Value {
                fetched: self.engine.spell(Part::Fetched(stored))?,
                comparable: self.engine.spell(Part::Comparable(stored)),
                form: stored.form,
                not_null: known.not_null,
                is_literal: false,
                source: Some(Rc::new(Source { sql, column: column.clone(), place })),
            })
        };
        let values = scan.columns.iter().map(|(column, at)| Some((column.id, value(*at)?))).collect::<Option<_>>()?;
        let mut select =
            Select { from: format!("{} t{alias}", quote_identifier(&shard.name)), values, ..Select::default() };
        select
            .inspections
            .push(select.statement(&scan.columns.iter().map(|(column, _)| column.clone()).collect_vec())?);
        let filters = scan.key_filters.iter().filter_map(|it| self.key_filter(it, &value(it.column)?, &select));
        Some(Select { conditions: filters.collect(), ..select })
    }

    /// A join filter may let more rows pass than match.
    fn key_filter(&self, filter: &KeyFilter, value: &Value, select: &Select) -> Option<String> {
        let Some(published) = self.keys else {
            return Some(format!("{} IN <join filter {}>", value.fetched, filter.filter))
                .filter(|_| value.comparable.is_some());
        };
        let (keys, kind) = (published.get(&(filter.filter, filter.key))?, value.form.kind);
        let share = keys.share(filter);
        let plain = match keys {
            _ if keys.count() == 0 => return Some("1 = 0".into()),
            KeyValues::Integers(keys) if keys.len() > MOST_KEYS || share > LARGEST_USEFUL_SHARE => {
                let column = value.indexed().map(|source| &source.sql).or(value.comparable.as_ref())?;
                return Some(format!("{column} BETWEEN {} AND {}", keys.first()?, keys.last()?));
            }
            KeyValues::Integers(keys) => keys.iter().map(i64::to_string).collect_vec(),
            KeyValues::Texts(keys) => keys.iter().map(|key| plain_text(key, kind, kind)).collect::<Option<_>>()?,
            KeyValues::Any => return None,
        };
        let exact = || {
            let keys: Option<Vec<_>> = plain.iter().map(|key| self.engine.spell(Part::Literal(kind, key))).collect();
            Some((value.comparable.clone()?, keys?.join(", ")))
        };
        let (column, keys) = self.speller(select).index_keys(value, plain.iter().cloned().map(Some)).or_else(exact)?;
        Some(format!("{column} IN ({keys})"))
    }

    /// These engines join by nested loops, so each table that is added needs an index on one of the keys.
    fn join(&self, join: &Join, mut left: Select, mut right: Select) -> Option<Select> {
        let both = left.values.clone().into_iter().chain(right.values.clone()).collect();
        let speller = Speller { engine: self.engine, values: &both };
        let can_be_inner = |side: &Select| {
            let is_own = |value: &Value| {
                side.values
                    .values()
                    .any(|own| own.source.as_ref().map(Rc::as_ptr) == value.source.as_ref().map(Rc::as_ptr))
            };
            let serves = |key: &Value, other: &Value| is_own(key) && key.indexed().is_some() && !is_own(other);
            let mut pairs = join.on.iter().filter_map(|condition| speller.equated(condition));
            !side.is_join && pairs.any(|[first, second]| serves(&first, &second) || serves(&second, &first))
        };
        if join.kind == JoinKind::Inner && !can_be_inner(&right) {
            std::mem::swap(&mut left, &mut right);
        }
        let on = join.on.iter().map(|condition| speller.condition(condition)).collect::<Option<Vec<_>>>()?;
        let on = can_be_inner(&right).then(|| on.iter().chain(&right.conditions).join(" AND "))?;
        match join.kind {
            JoinKind::Inner => left.from += &format!(" JOIN {} ON {on}", right.from),
            // What it pads with NULLs would have to be computed before it.
            JoinKind::Left if right.values.values().all(|value| value.source.is_some()) => {
                left.from += &format!(" LEFT JOIN {} ON {on}", right.from);
                right.values.values_mut().for_each(|value| value.not_null = false);
            }
            JoinKind::Semi => left.conditions.push(format!("EXISTS (SELECT 1 FROM {} WHERE {on})", right.from)),
            JoinKind::Anti => left.conditions.push(format!("NOT EXISTS (SELECT 1 FROM {} WHERE {on})", right.from)),
            _ => return None,
        }
        left.values.extend(right.values.into_iter().filter(|_| join.kind.shows_right()));
        left.inspections.extend(right.inspections);
        Some(Select { is_join: left.is_join || join.kind.shows_right(), ..left })
    }

    fn aggregate_call(&self, call: &AggregateCall, speller: Speller) -> Option<Value> {
        let argument = match &call.args[..] {
            [] => None,
            [argument] if call.order.is_empty() => Some(speller.value(argument)?),
            _ => return None,
        };
        let filter = match &call.filter {
            Some(filter) => Some(speller.comparable(filter)?),
            None => None,
        };
        let kept = |sql: &str| filter.as_ref().map_or(sql.to_owned(), |it| format!("CASE WHEN {it} THEN {sql} END"));
        let (result, is_ordered) = (Form::plain(call.ty.kind()), call.ty.has_native_order());
        let (sql, form) = match (call.name.as_str(), &argument, call.distinct) {
            ("count", None, _) => (format!("count({})", kept("1")), result),
            ("count", Some(value), false) => (format!("count({})", kept(value.any_form())), result),
            ("count", Some(value), true) => (format!("count(DISTINCT {})", kept(&speller.sortable(value)?)), result),
            ("sum", Some(value), false) => {
                (self.engine.spell(Part::Sum(&kept(value.comparable.as_ref()?), value.form))?, result)
            }
            (name, Some(value), _) => {
                let extreme = match name {
                    "min" | "max" if is_ordered => name,
                    "bool_and" | "every" | ANY_VALUE => "min",
                    "bool_or" => "max",
                    _ => return None,
                };
                (format!("{extreme}({})", kept(&speller.sortable(value)?)), value.form)
            }
            _ => return None,
        };
        Some(Value::computed(sql, form))
    }

    fn aggregate(&self, aggregate: &Aggregate, select: Select) -> Option<Select> {
        let (speller, mut values, mut keys) = (self.speller(&select), Values::new(), Vec::new());
        for (column, key) in &aggregate.keys {
            let value = speller.value(key).filter(|_| key.ty().has_native_equality())?;
            keys.push(speller.sortable(&value)?);
            values.insert(column.id, Value::computed(keys.last()?.clone(), value.form));
        }
        for (column, call) in &aggregate.calls {
            values.insert(column.id, self.aggregate_call(call, speller)?);
        }
        let tail = if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", keys.join(", ")) };
        Some(Select { tail: Some(tail), is_one_group: keys.is_empty(), values, ..select })
    }

    /// A sort without a limit would save no rows.
    fn first_rows(&self, sort: &Sort, select: Select) -> Option<Select> {
        let (speller, limit) = (self.speller(&select), sort.limit()?);
        let key = |key: &SortKey| {
            let value = speller.value(&key.expr).filter(|_| key.expr.ty().has_native_order())?;
            let by_index = value.indexed().filter(|_| value.form.kind == Kind::Int8).map(|source| source.sql.clone());
            let (sql, direction) =
                (by_index.or(speller.sortable(&value))?, |descends| if descends { " DESC" } else { "" });
            // Left to themselves, they put NULL first.
            let nulls = (!value.not_null).then(|| format!("{sql} IS NULL{}, ", direction(key.nulls_first)));
            Some(format!("{}{sql}{}", nulls.unwrap_or_default(), direction(key.descending)))
        };
        let order = sort.keys.iter().map(key).collect::<Option<Vec<_>>>()?.join(", ");
        let order = if order.is_empty() { order } else { format!(" ORDER BY {order}") };
        Some(Select { tail: Some(format!("{order} LIMIT {limit} OFFSET {}", sort.offset())), ..select })
    }
}
