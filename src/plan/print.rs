//! Expressions as PostgreSQL's SQL.

use std::fmt;

use itertools::Itertools;

use super::{ANY_VALUE, AggregateCall, Call, Column, Expr, Function, SortKey, WindowFrame};
use crate::types::quoting::quote_literal;
use crate::types::{Kind, Type};

/// Prints expressions, given how to spell a column.
#[derive(Clone, Copy)]
pub struct Printer<'a>(pub &'a dyn Fn(&Column) -> String);

/// Spells columns by their names, for people to read.
pub(crate) const BY_NAME: Printer<'static> = Printer(&|column| column.name.to_string());

/// A value that has lost its collation, with it again.
pub fn collated(sql: String, ty: &Type) -> String {
    match ty.collation_name() {
        Some(collation) => format!("({sql} COLLATE {collation})"),
        None => sql,
    }
}

fn literal(ty: &Type, text: Option<&str>) -> String {
    let plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    match (ty.kind(), text) {
        (Kind::Int4, Some(text)) if plain(text) => text.to_owned(),
        (Kind::Numeric, Some(text)) if plain(text) && text.contains('.') => text.to_owned(),
        (Kind::Bool, Some(text)) => text.starts_with('t').to_string(),
        _ if ty.is(&Type::unknown()) => text.map_or("NULL".to_owned(), quote_literal),
        (_, Some(text)) => collated(format!("{}::{}", quote_literal(text), ty.name()), ty),
        (_, None) => format!("NULL::{}", ty.name()),
    }
}

fn operator(name: &str) -> String {
    if name.contains('.') { format!("OPERATOR({name})") } else { name.to_owned() }
}

impl Printer<'_> {
    pub fn expr(&self, expr: &Expr) -> String {
        match expr {
            Expr::Column(column) => self.0(column),
            Expr::Literal(ty, text) => literal(ty, text.as_deref()),
            Expr::Call(call) => self.call(call),
        }
    }

    pub fn list<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>, separator: &str) -> String {
        exprs.into_iter().map(|expr| self.expr(expr)).join(separator)
    }

    fn call(&self, call: &Call) -> String {
        let args: Vec<_> = call.args.iter().map(|arg| self.expr(arg)).collect();
        match (&call.function, args.as_slice()) {
            (Function::And, _) => format!("({})", args.join(" AND ")),
            (Function::Or, _) => format!("({})", args.join(" OR ")),
            (Function::Not, _) => format!("(NOT {})", args[0]),
            (Function::IsNull, _) => format!("({} IS NULL)", args[0]),
            (Function::IsNotNull, _) => format!("({} IS NOT NULL)", args[0]),
            (Function::IsTrue, _) => format!("({} IS TRUE)", args[0]),
            (Function::NotDistinct, _) => format!("({} IS NOT DISTINCT FROM {})", args[0], args[1]),
            (Function::Case, _) => {
                let mut branches = args.chunks(2).map(|branch| match branch {
                    [condition, result] => format!("WHEN {condition} THEN {result}"),
                    _ => format!("ELSE {}", branch[0]),
                });
                format!("CASE {} END", branches.join(" "))
            }
            (Function::Coalesce, _) => format!("COALESCE({})", args.join(", ")),
            (Function::Array, []) => format!("ARRAY[]::{}", call.ty.name()),
            (Function::Array, _) => format!("ARRAY[{}]", args.join(", ")),
            (Function::Cast(ty), _) => format!("{}::{ty}", args[0]),
            // Two rows that are written out would be compared field by field, in which a NULL is not equal to another.
            (Function::Operator(name), [left, right])
                if left.starts_with("ROW(") && call.args[0].ty().is(&Type::record()) =>
            {
                format!("({left}::record {} {right})", operator(name))
            }
            (Function::Operator(name), [left, right]) => format!("({left} {} {right})", operator(name)),
            (Function::Operator(name), _) => format!("({} {})", operator(name), args[0]),
            (Function::Quantified { operator: name, all }, _) => {
                format!("({} {} {} ({}))", args[0], operator(name), if *all { "ALL" } else { "ANY" }, args[1])
            }
            (Function::Named(name), _) => format!("{name}({})", args.join(", ")),
            (Function::Syntax(pieces), _) => pieces.iter().interleave(&args).join(""),
            (Function::NamedRow(names), _) => {
                let fields = args.iter().zip(names).map(|(value, name)| format!("{value} AS {name}")).join(", ");
                format!("(SELECT \"%row\".*::record FROM (SELECT {fields}) \"%row\")")
            }
            (Function::OnlyRow, _) => {
                format!("CASE WHEN {0} > 1 THEN shoal.too_many_rows({0}, {1}) ELSE {1} END", args[0], args[1])
            }
        }
    }

    /// An item of `GROUP BY` or `ORDER BY`, where a bare constant would mean a position.
    pub fn key(&self, expr: &Expr) -> String {
        let sql = self.expr(expr);
        let bare = sql == "true" || sql == "false" || sql.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if bare { format!("{sql}::{}", expr.ty().name()) } else { sql }
    }

    pub fn order(&self, keys: &[SortKey]) -> String {
        let key = |key: &SortKey| {
            let direction = match (key.descending, key.nulls_first) {
                (false, false) => "",
                (false, true) => " NULLS FIRST",
                (true, true) => " DESC",
                (true, false) => " DESC NULLS LAST",
            };
            self.key(&key.expr) + direction
        };
        keys.iter().map(key).join(", ")
    }

    pub fn aggregate(&self, call: &AggregateCall) -> String {
        let mut args = if call.args.is_empty() && (call.name == "count" || call.name.contains('.')) {
            "*".into()
        } else {
            self.list(&call.args, ", ")
        };
        let filter = call.filter.as_ref().map_or(String::new(), |it| format!(" FILTER (WHERE {})", self.expr(it)));
        if call.name == ANY_VALUE {
            return self.any_value(call, &args);
        }
        if call.within_group {
            return format!("{}({args}) WITHIN GROUP (ORDER BY {}){filter}", call.name, self.order(&call.order));
        }
        if !call.order.is_empty() {
            args = format!("{args} ORDER BY {}", self.order(&call.order));
        }
        let sql = format!("{}({}{args}){filter}", call.name, if call.distinct { "DISTINCT " } else { "" });
        // A sum of partial counts stays a bigint, where SQL's would widen.
        let narrowed = call.name == "sum" && call.ty.kind() == Kind::Int8 && call.args[0].ty().kind() == Kind::Int8;
        if narrowed { format!("({sql})::bigint") } else { sql }
    }

    /// An array of arrays is not a list of them, so arrays are picked in another way.
    fn any_value(&self, call: &AggregateCall, value: &str) -> String {
        let conditions = call.filter.iter().map(|condition| self.expr(condition));
        let given = conditions.chain([format!("{value} IS DISTINCT FROM NULL")]).join(" AND ");
        let first = |value: &str| format!("((pg_catalog.array_agg({value}) FILTER (WHERE {given}))[1])");
        match call.ty.name() {
            name if !name.ends_with("[]") => first(value),
            _ if call.ty.has_lossy_text() => format!("pg_catalog.max({value}) FILTER (WHERE {given})"),
            name => collated(format!("{}::{name}", first(&format!("{value}::text"))), &call.ty),
        }
    }

    pub fn window(&self, over: &WindowFrame) -> String {
        let partition = over.partition.iter().map(|key| self.key(key)).join(", ");
        let clauses = [("PARTITION BY ", partition), ("ORDER BY ", self.order(&over.order)), ("", over.extent.clone())];
        clauses.iter().filter(|(_, body)| !body.is_empty()).map(|(head, body)| format!("{head}{body}")).join(" ")
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BY_NAME.expr(self))
    }
}
