//! Writes a plan as one PostgreSQL query, with a subquery only where SQL's order of clauses needs one.

use std::cell::Cell;
use std::collections::HashMap;

use itertools::Itertools;

use super::moments;
use crate::plan::print::{Printer, collated};
use crate::plan::*;
use crate::types::Kind;

/// A longer expression is computed in a subquery, and not copied to each of its uses.
const LONGEST_COPIED: usize = 2000;

/// Where a statement's leaves find their rows.
pub trait Leaves {
    /// The tables that stand for a scanned one, each with its shard's number.
    fn tables(&self, scan: &Scan) -> Vec<(usize, String)>;
    fn key_filter(&self, scan: &Scan, shard: usize, filter: &KeyFilter, column: &str) -> Option<String>;
    fn input(&self, index: usize) -> InputForm;
}

#[derive(Clone)]
pub enum InputForm {
    /// So many rows, as parameters from this number on.
    Parameters { first: usize, rows: usize },
    /// A table whose columns are named as [`column_name`] does.
    Table(String),
}

/// Leaves as `EXPLAIN` shows them.
pub struct Placeholders;

impl Leaves for Placeholders {
    fn tables(&self, scan: &Scan) -> Vec<(usize, String)> {
        vec![(0, scan.table.sql_name.clone())]
    }

    fn key_filter(&self, _: &Scan, _: usize, filter: &KeyFilter, column: &str) -> Option<String> {
        Some(format!("{column} IN <join filter {}>", filter.filter))
    }

    fn input(&self, index: usize) -> InputForm {
        InputForm::Table(format!("<input {}>", index + 1))
    }
}

pub fn column_name(column: &Column) -> String {
    format!("c{}", column.id)
}

/// The type in which a column's values enter and leave a database.
pub fn transport_type(column: &Column) -> &str {
    if column.ty.kind() == Kind::Spelled { "text" } else { column.ty.name() }
}

/// The last clause that a `SELECT` has so far.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Clause {
    #[default]
    Where,
    GroupBy,
    /// Its list has a window or a volatile function, or it has a limit: nothing can be added.
    Closed,
}

#[derive(Default)]
struct Select {
    from: String,
    is_join: bool,
    conditions: Vec<String>,
    /// `GROUP BY`, `ORDER BY` and the limits.
    tail: String,
    values: HashMap<ColumnId, String>,
    /// Whether any value is more than a column of `from`.
    computes: bool,
    last: Clause,
}

impl Select {
    fn print<T>(&self, print: impl FnOnce(Printer) -> T) -> T {
        print(Printer(&|column| {
            self.values.get(&column.id).cloned().unwrap_or_else(|| format!("lost_column_{}", column.id))
        }))
    }

    fn exprs<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Vec<String> {
        self.print(|printer| exprs.into_iter().map(|expr| printer.expr(expr)).collect())
    }

    /// A column's value, with a cast that makes sure of its type unless it is a plain column.
    fn typed(&self, column: &Column) -> String {
        let value = self.print(|printer| printer.0(column));
        let plain =
            value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte)) && value.starts_with('t');
        if plain || column.ty.kind() == Kind::Pseudo { value } else { format!("{value}::{}", column.ty.name()) }
    }

    fn with_list(&self, mut list: impl Iterator<Item = String>) -> String {
        let conditions = if self.conditions.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", self.conditions.join(" AND "))
        };
        format!("SELECT {} FROM {}{conditions}{}", list.join(", "), self.from, self.tail)
    }

    fn nested_from(&self) -> String {
        if self.is_join { format!("({})", self.from) } else { self.from.clone() }
    }
}

fn all(conditions: Vec<String>) -> String {
    if conditions.is_empty() { "true".into() } else { conditions.join(" AND ") }
}

/// A query for the plan's columns, each in its [`transport_type`].
pub fn generate(plan: &Plan, leaves: &dyn Leaves) -> String {
    let select = Generator { leaves, aliases: Cell::new(0) }.select(plan);
    let value = |column: &Column| select.typed(column) + if column.ty.kind() == Kind::Spelled { "::text" } else { "" };
    select.with_list(plan.columns().iter().map(value))
}

struct Generator<'a> {
    leaves: &'a dyn Leaves,
    aliases: Cell<usize>,
}

impl Generator<'_> {
    fn alias(&self) -> String {
        format!("t{}", self.aliases.replace(self.aliases.get() + 1) + 1)
    }

    /// Reads a relation whose columns are these, in this order.
    fn relation(&self, sql: &str, columns: &[Column]) -> Select {
        let alias = self.alias();
        let names = if columns.is_empty() {
            String::new()
        } else {
            format!("({})", columns.iter().map(column_name).join(", "))
        };
        let values = columns.iter().map(|column| (column.id, format!("{alias}.{}", column_name(column)))).collect();
        Select { from: format!("{sql} {alias}{names}"), values, ..Default::default() }
    }

    fn subquery(&self, select: &Select, columns: &[Column]) -> Select {
        self.relation(&format!("({})", select.with_list(columns.iter().map(|column| select.typed(column)))), columns)
    }

    /// The plan as a `SELECT` that passes the test, by a subquery if need be.
    fn select_that(&self, plan: &Plan, test: impl Fn(&Select) -> bool) -> Select {
        let select = self.select(plan);
        let copyable = select.values.values().all(|value| value.len() <= LONGEST_COPIED);
        if test(&select) && copyable { select } else { self.subquery(&select, &plan.columns()) }
    }

    fn up_to(&self, plan: &Plan, last: Clause) -> Select {
        self.select_that(plan, |select| select.last <= last)
    }

    fn select(&self, plan: &Plan) -> Select {
        // An aggregate that is written inside the subquery of a named row would be that subquery's.
        let mut is_named_row = |part: &Expr| matches!(part.as_call(), Some((Function::NamedRow(_), _)));
        let names_row = plan.op.exprs().iter().any(|expr| expr.contains(&mut is_named_row));
        let input = |last| self.up_to(&plan.inputs[0], if names_row { Clause::Where } else { last });
        match &plan.op {
            Op::Scan(scan) => self.scan(scan),
            Op::Input { index, columns, .. } => self.input(self.leaves.input(*index), columns),
            Op::WorkTable { id, columns } => self.relation(&format!("previous{id}"), columns),
            Op::Values { columns, rows } => {
                self.rows(rows.iter().map(|row| Select::default().exprs(row)).collect(), columns)
            }
            Op::Filter(conditions) => {
                let mut select = input(Clause::Where);
                select.conditions.extend(select.exprs(conditions));
                // PostgreSQL would evaluate a volatile condition on one table before joining it to others.
                Select { last: if plan.op.is_volatile() { Clause::Closed } else { Clause::Where }, ..select }
            }
            Op::Project(items) => {
                let picks = items.iter().all(|(_, expr)| expr.as_column().is_some());
                let select = input(if picks && !plan.inputs[0].contains(&Op::is_volatile) {
                    Clause::Closed
                } else {
                    Clause::GroupBy
                });
                let values = items
                    .iter()
                    .map(|(column, _)| column.id)
                    .zip(select.exprs(items.iter().map(|(_, expr)| expr)))
                    .collect();
                let last = if plan.op.is_volatile() { Clause::Closed } else { select.last };
                Select { values, computes: select.computes || !picks, last, ..select }
            }
            Op::Aggregate(aggregate) => self.aggregate(aggregate, &plan.inputs[0]),
            Op::Window(window) => {
                // A FILTER may not hold an aggregate of its own query.
                let filters = window.calls.iter().any(|(_, call)| call.filter.is_some());
                let mut select = input(if filters { Clause::Where } else { Clause::GroupBy });
                let call = |printer: Printer, call| {
                    format!("({} OVER ({}))", printer.aggregate(call), printer.window(&window.over))
                };
                let calls = select.print(|printer| {
                    window.calls.iter().map(|(column, it)| (column.id, call(printer, it))).collect_vec()
                });
                select.values.extend(calls);
                Select { last: Clause::Closed, ..select }
            }
            Op::Sort(sort) => Self::sort(sort, input(Clause::GroupBy)),
            Op::Expand(expand) => self.expand(expand, input(Clause::Where)),
            Op::Join(join) => self.join(join, &plan.inputs),
            Op::Union { columns, arms } => {
                self.relation(&format!("({})", self.arms(plan, arms).join(" UNION ALL ")), columns)
            }
            Op::Recursive { id, columns, arms, distinct } => {
                // Through a CTE of its own, the step may read the previous rows wherever and as often as it likes.
                let (arms, all) = (self.arms(plan, arms), if *distinct { "" } else { "ALL " });
                let step = format!("WITH previous{id} AS (TABLE recursive{id}) {}", arms[1]);
                let names = columns.iter().map(column_name).join(", ");
                self.relation(
                    &format!(
                        "(WITH RECURSIVE recursive{id}({names}) AS ({} UNION {all}({step})) TABLE recursive{id})",
                        arms[0]
                    ),
                    columns,
                )
            }
            // Placement makes inputs of the rest.
            _ => self.relation("unplaced_operator", &plan.columns()),
        }
    }

    fn arms(&self, plan: &Plan, arms: &[Vec<Column>]) -> Vec<String> {
        let arm = |(input, columns): (&Plan, &Vec<Column>)| {
            let select = self.select(input);
            format!("({})", select.with_list(columns.iter().map(|column| select.typed(column))))
        };
        plan.inputs.iter().zip(arms).map(arm).collect()
    }

    fn scan(&self, scan: &Scan) -> Select {
        let of_table = |(shard, table): (usize, String)| {
            let alias = self.alias();
            let value = |at: usize| format!("{alias}.{}", scan.table.columns[at].sql_name);
            let conditions = scan
                .key_filters
                .iter()
                .filter_map(|it| self.leaves.key_filter(scan, shard, it, &value(it.column)))
                .collect();
            let values = scan.columns.iter().map(|(column, at)| (column.id, value(*at))).collect();
            Select { from: format!("{table} {alias}"), conditions, values, ..Default::default() }
        };
        let mut tables = self.leaves.tables(scan).into_iter().map(of_table).collect_vec();
        let columns = scan.columns.iter().map(|(column, _)| column.clone()).collect_vec();
        let mut arms = tables.iter().map(|table| table.with_list(columns.iter().map(|column| table.typed(column))));
        match tables.len() {
            0 => self.rows(Vec::new(), &columns),
            1 => tables.remove(0),
            _ => self.relation(&format!("({})", arms.join(" UNION ALL ")), &columns),
        }
    }

    fn rows(&self, rows: Vec<Vec<String>>, columns: &[Column]) -> Select {
        let typed = |value: &str, column: &Column| match column.ty.kind() {
            Kind::Pseudo => value.to_owned(),
            _ => collated(format!("{value}::{}", column.ty.name()), &column.ty),
        };
        let sql = match (&rows[..], columns) {
            ([], _) => {
                format!("(SELECT {} WHERE false)", columns.iter().map(|column| typed("NULL", column)).join(", "))
            }
            (_, []) => format!("(SELECT FROM generate_series(1, {}))", rows.len()),
            _ => {
                let row = |row: &Vec<String>| {
                    format!("({})", row.iter().zip(columns).map(|(value, column)| typed(value, column)).join(", "))
                };
                format!("(VALUES {})", rows.iter().map(row).join(", "))
            }
        };
        self.relation(&sql, columns)
    }

    fn input(&self, form: InputForm, columns: &[Column]) -> Select {
        match form {
            InputForm::Parameters { first, rows } => {
                // A single row would be folded into constants, and raise errors that its conditions guard against.
                let parameter = |number: usize, column: &Column| match rows {
                    1 => format!("(SELECT ${number}::{})", column.ty.name()),
                    _ => format!("${number}"),
                };
                let row = |row: usize| {
                    (first + row * columns.len()..)
                        .zip(columns)
                        .map(|(number, column)| parameter(number, column))
                        .collect()
                };
                self.rows((0..rows).map(row).collect(), columns)
            }
            InputForm::Table(table) => {
                let mut select = self.relation(&table, columns);
                for column in columns.iter().filter(|column| column.ty.kind() == Kind::Spelled) {
                    select
                        .values
                        .entry(column.id)
                        .and_modify(|text| *text = collated(format!("{text}::{}", column.ty.name()), &column.ty));
                }
                select
            }
        }
    }

    fn aggregate(&self, aggregate: &Aggregate, input: &Plan) -> Select {
        let mut select = self.up_to(input, Clause::Where);
        let mut keys = aggregate.keys.clone();
        // PostgreSQL would take two equal volatile keys for one, and has to see each only once.
        if keys.iter().any(|(_, key)| key.is_volatile()) {
            let computed = keys
                .iter()
                .map(|(column, _)| column.id)
                .zip(select.exprs(keys.iter().map(|(_, key)| key)))
                .collect_vec();
            select.values.extend(computed);
            select = self.subquery(
                &select,
                &input.columns().into_iter().chain(keys.iter().map(|(it, _)| it.clone())).unique().collect_vec(),
            );
            keys = keys.iter().map(|(column, _)| column.passed()).collect();
        }
        let keys = select.print(|printer| keys.iter().map(|(column, key)| (column.id, printer.key(key))).collect_vec());
        let calls = select.print(|printer| {
            aggregate
                .calls
                .iter()
                .map(|(column, call)| {
                    (column.id, moments::state(call, printer).unwrap_or_else(|| printer.aggregate(call)))
                })
                .map(|(id, call)| (id, format!("({call})")))
                .collect_vec()
        });
        // Direct arguments follow from the keys, which PostgreSQL cannot see once those are columns of their own.
        let direct = aggregate.calls.iter().filter(|(_, call)| call.within_group).flat_map(|(_, call)| &call.args);
        let direct = select.exprs(direct.filter(|argument| !argument.is_constant() && !keys.is_empty()));
        let grouped = keys.iter().map(|(_, key)| key).chain(&direct).join(", ");
        // Without keys, the clause keeps the query an aggregate even if no call is left in its list.
        let tail = format!(" GROUP BY {}", if keys.is_empty() { "()" } else { &grouped });
        let last = if aggregate.calls.iter().any(|(_, call)| call.exprs().any(Expr::is_volatile)) {
            Clause::Closed
        } else {
            Clause::GroupBy
        };
        Select { tail, values: keys.into_iter().chain(calls).collect(), computes: true, last, ..select }
    }

    fn sort(sort: &Sort, mut select: Select) -> Select {
        if !sort.keys.is_empty() {
            select.tail += &format!(" ORDER BY {}", select.print(|printer| printer.order(&sort.keys)));
        }
        if sort.offset() > 0 {
            select.tail += &format!(" OFFSET {}", sort.offset());
        }
        if let Some(limit) = sort.limit() {
            select.tail += &if sort.with_ties {
                format!(" FETCH FIRST {limit} ROWS WITH TIES")
            } else {
                format!(" LIMIT {limit}")
            };
        }
        Select { last: Clause::Closed, ..select }
    }

    fn expand(&self, expand: &Expand, mut select: Select) -> Select {
        let calls = select.exprs(&expand.calls).join(", ");
        let functions = match &expand.style {
            ExpandStyle::SelectList => format!("(SELECT {calls})"),
            ExpandStyle::From { ordinality, definitions } => {
                let definitions = definitions.as_ref().map_or(String::new(), |columns| format!(" AS ({columns})"));
                format!("ROWS FROM ({calls}{definitions}){}", if *ordinality { " WITH ORDINALITY" } else { "" })
            }
        };
        let results = self.relation(&functions, &expand.columns);
        select.values.extend(results.values);
        select.from += &match &expand.outer {
            Some(conditions) => format!(" LEFT JOIN LATERAL {} ON {}", results.from, all(select.exprs(conditions))),
            None => format!(" CROSS JOIN LATERAL {}", results.from),
        };
        Select { is_join: true, ..select }
    }

    fn join(&self, join: &Join, inputs: &[Plan]) -> Select {
        let [mut left, mut right] = [LEFT, RIGHT].map(|side| {
            // What an outer join pads with NULLs has to be computed before it.
            let padded = join.kind == JoinKind::Full || (join.kind == JoinKind::Left && side == RIGHT);
            let fits =
                |it: &Select| !(padded && it.computes) && (join.kind != JoinKind::Full || it.conditions.is_empty());
            self.select_that(&inputs[side], |select| select.last == Clause::Where && fits(select))
        });
        left.values.extend(std::mem::take(&mut right.values));
        let mut on = std::mem::take(&mut right.conditions);
        on.extend(join.on.iter().map(|condition| match condition.as_call() {
            // PostgreSQL can hash this form, unlike IS NOT DISTINCT FROM.
            Some((Function::NotDistinct, sides @ [first, second]))
                if first.ty().is(second.ty()) && first.ty().has_native_equality() && !condition.is_volatile() =>
            {
                left.exprs(sides).iter().map(|side| format!("ARRAY[{side}]")).join(" OPERATOR(pg_catalog.=) ")
            }
            _ => left.print(|printer| printer.expr(condition)),
        }));
        // PostgreSQL runs a full join only on an equality of both sides, so one that always holds is added.
        let lacks_key = || !join.on.iter().any(|condition| JoinKey::of(condition, &inputs[LEFT].ids()).is_some());
        if join.kind == JoinKind::Full && lacks_key() {
            let keys = [&mut left, &mut right].map(|side| {
                let alias = self.alias();
                (side.from, side.is_join) = (format!("{} CROSS JOIN (SELECT 0) {alias}(key)", side.from), true);
                format!("{alias}.key")
            });
            on.push(keys.join(" = "));
        }
        let keyword = match join.kind {
            JoinKind::Inner => "JOIN",
            JoinKind::Left => "LEFT JOIN",
            JoinKind::Full => "FULL JOIN",
            JoinKind::Semi | JoinKind::Anti => {
                let not = if join.kind == JoinKind::Anti { "NOT " } else { "" };
                left.conditions.push(format!("{not}EXISTS (SELECT FROM {} WHERE {})", right.from, all(on)));
                return left;
            }
        };
        left.from = format!("{} {keyword} {} ON {}", left.from, right.nested_from(), all(on));
        Select { is_join: true, computes: left.computes || right.computes, ..left }
    }
}
