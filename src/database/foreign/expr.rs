//! Expressions in another engine's SQL. Each function gives none where the meaning might differ from PostgreSQL's.

use std::collections::HashMap;
use std::rc::Rc;

use itertools::Itertools;

use crate::database::engine::table::ForeignColumn;
use crate::database::engine::values::{Cell, Form};
use crate::database::engine::{Engine, Part};
use crate::plan::*;
use crate::types::Kind;
use crate::types::like::{Piece, pieces};
use crate::types::text::write_moment;

/// Engines limit the depth of expressions.
const LARGEST_EXPRESSION: usize = 400;
const LONGEST_LIST: usize = 50_000;

/// A column of a table in a statement.
pub struct Source {
    pub sql: String,
    pub column: ForeignColumn,
    /// For people.
    pub place: String,
}

#[derive(Clone)]
pub struct Value {
    pub fetched: String,
    pub comparable: Option<String>,
    pub form: Form,
    pub not_null: bool,
    /// The column that it is, row by row.
    pub source: Option<Rc<Source>>,
    pub is_literal: bool,
}

impl Value {
    pub fn computed(sql: String, form: Form) -> Self {
        Self { fetched: sql.clone(), comparable: Some(sql), form, not_null: false, source: None, is_literal: false }
    }

    /// Enough to tell whether it is NULL.
    pub fn any_form(&self) -> &str {
        self.comparable.as_ref().unwrap_or(&self.fetched)
    }

    pub fn indexed(&self) -> Option<&Source> {
        self.source.as_deref().filter(|source| source.column.indexed && source.column.family.is_some())
    }
}

pub type Values = HashMap<ColumnId, Value>;

#[derive(Clone, Copy)]
pub struct Speller<'a> {
    pub engine: &'a dyn Engine,
    pub values: &'a Values,
}

/// A constant as [`Part::Literal`] takes it, for a comparison with values of this kind.
pub fn plain_text(text: &str, own: Kind, kind: Kind) -> Option<String> {
    let is_alike =
        own == kind || (own.is_integer() && kind.is_integer()) || (own, kind) == (Kind::Timestamp, Kind::Date);
    let cell = is_alike.then_some(Cell::Text(text.as_bytes()))?;
    match kind {
        Kind::Bool => Some(if cell.integer(kind)? == 1 { "t" } else { "f" }.to_owned()),
        Kind::Int2 | Kind::Int4 | Kind::Int8 => Some(cell.integer(Kind::Int8)?.to_string()),
        Kind::Float8 => cell.real().map(|_| text.to_owned()),
        Kind::Numeric => Some(cell.numeric(Form::plain(kind))?.to_string()),
        Kind::Text | Kind::Char => Some(cell.text(Form::plain(kind))?.into_owned()),
        Kind::Date | Kind::Time | Kind::Timestamp | Kind::TimestampTz => {
            let mut plain = Vec::new();
            write_moment(kind, cell.moment(kind)?, &mut plain)?;
            String::from_utf8(plain).ok()
        }
        _ => None,
    }
}

/// The form that holds both. A numeric shows its scale, so they have to agree in that.
fn common_form(first: Form, second: Form) -> Option<Form> {
    match first.kind {
        Kind::Numeric => {
            let ((own, scale), (other, other_scale)) = (first.digits()?, second.digits()?);
            (scale == other_scale).then(|| Form::numeric(own.max(other), scale))
        }
        // Its blanks are lost.
        Kind::Char => None,
        Kind::Text if first.modifier < 0 || second.modifier < 0 => Some(Form::plain(Kind::Text)),
        _ => Some(Form { modifier: first.modifier.max(second.modifier), ..first }),
    }
}

impl Speller<'_> {
    /// The condition, after any that it implies and an index can serve.
    pub fn condition(&self, condition: &Expr) -> Option<String> {
        let exact = self.comparable(condition)?;
        Some(match self.for_index(condition).filter(|implied| *implied != exact) {
            Some(implied) => format!("{implied} AND {exact}"),
            None => exact,
        })
    }

    pub fn comparable(&self, expr: &Expr) -> Option<String> {
        self.value(expr)?.comparable
    }

    pub fn sortable(&self, value: &Value) -> Option<String> {
        let is_settled = !value.form.kind.is_float() && !value.is_literal;
        self.engine.spell(Part::Sortable(value.comparable.as_ref().filter(|_| is_settled)?, value.form))
    }

    pub fn value(&self, expr: &Expr) -> Option<Value> {
        fn depth(expr: &Expr) -> usize {
            let is_list = matches!(expr.as_call(), Some((Function::Array, _)));
            if is_list { 1 } else { expr.args().len() + expr.args().iter().map(depth).max().unwrap_or(0) }
        }
        match expr {
            Expr::Column(column) => self.values.get(&column.id).cloned(),
            Expr::Literal(ty, text) => self.literal(ty.kind(), text.as_deref()),
            Expr::Call(call) => self.call(call).filter(|_| depth(expr) <= LARGEST_EXPRESSION),
        }
    }

    fn literal(&self, kind: Kind, text: Option<&str>) -> Option<Value> {
        let Some(text) = text else {
            return Some(Value { is_literal: true, ..Value::computed("NULL".into(), Form::plain(kind)) });
        };
        let plain = plain_text(text, kind, kind).filter(|_| kind != Kind::Char)?;
        let form = match kind {
            Kind::Text => Form::text(kind, plain.chars().count().max(1) as u64),
            Kind::Numeric => {
                let scale = plain.split_once('.').map_or(0, |(_, places)| places.len());
                Form::numeric(plain.bytes().filter(u8::is_ascii_digit).count() as u32, scale as u32)
            }
            _ => Form::plain(kind),
        };
        Some(Value { is_literal: true, ..Value::computed(self.engine.spell(Part::Literal(kind, &plain))?, form) })
    }

    /// An operand that is compared with another.
    fn operand(&self, expr: &Expr, other: &Expr) -> Option<String> {
        let (own, kind) = (expr.ty().kind(), other.ty().kind());
        match expr.as_text() {
            Some(text) if !other.is_literal() => self.engine.spell(Part::Literal(kind, &plain_text(text, own, kind)?)),
            _ if own == kind
                || (own.is_integer() && kind.is_integer())
                || other.as_text().is_some() && !expr.is_literal() =>
            {
                self.comparable(expr).filter(|_| expr.ty().has_native_equality())
            }
            _ => None,
        }
    }

    fn comparison(&self, left: &Expr, operator: &str, right: &Expr) -> Option<String> {
        let orders_text = left.ty().kind().is_text() && !["=", "<>"].contains(&operator);
        let [left, right] = [(left, right), (right, left)].map(|(own, other)| match self.operand(own, other)? {
            sql if orders_text => self.engine.spell(Part::Ordered(&sql)).filter(|_| own.ty().has_native_order()),
            sql => own.ty().has_native_equality().then_some(sql),
        });
        Some(format!("({} {operator} {})", left?, right?))
    }

    fn like(&self, value: &Expr, pattern: &Expr) -> Option<String> {
        let pieces = pieces(pattern.as_text()?).filter(|_| value.ty().has_native_equality())?;
        // A `char` is matched with its trailing blanks, which other engines drop.
        let ignores_blanks = pieces.last() == Some(&Piece::AnyText)
            && !pieces.iter().any(|piece| matches!(piece, Piece::AnyCharacter | Piece::Character(' ')));
        let fits = value.ty().kind() == Kind::Text || (value.ty().kind() == Kind::Char && ignores_blanks);
        self.engine.spell(Part::Like(&self.comparable(value).filter(|_| fits)?, &pieces))
    }

    fn arithmetic(&self, left: &Expr, operator: &str, right: &Expr) -> Option<Value> {
        let (left, right) = (self.value(left)?, self.value(right)?);
        let ((own, own_scale), (other, other_scale)) = (left.form.digits()?, right.form.digits()?);
        let scale = own_scale.max(other_scale);
        let form = match operator {
            "*" => Form::numeric(own + other, own_scale + other_scale),
            _ => Form::numeric((own - own_scale).max(other - other_scale) + 1 + scale, scale),
        };
        let sql = self.engine.spell(Part::Arithmetic(&left.comparable?, operator, &right.comparable?, form))?;
        Some(Value::computed(sql, form))
    }

    fn cast(&self, value: Value, kind: Kind) -> Option<Value> {
        let (own, form) = (value.form, Form { kind, ..value.form });
        match (own.kind, kind) {
            (Kind::Text, Kind::Text) => Some(value),
            (Kind::Char, Kind::Text) => Some(Value::computed(value.comparable?, form)),
            (Kind::Int2, Kind::Int4 | Kind::Int8) | (Kind::Int4, Kind::Int8) => {
                Some(Value { fetched: value.comparable.clone()?, form, ..value })
            }
            (Kind::Int2 | Kind::Int4 | Kind::Int8, Kind::Numeric) => {
                let form = Form::numeric(own.digits()?.0, 0);
                Some(Value::computed(self.engine.spell(Part::AsNumeric(&value.comparable?, form))?, form))
            }
            _ => None,
        }
    }

    /// The form of a value that is one of these.
    fn choice<'e>(&self, options: impl Iterator<Item = &'e Expr>) -> Option<Form> {
        let mut options = options.filter(|option| !matches!(option, Expr::Literal(_, None)));
        let first = self.value(options.next()?)?.form;
        options.try_fold(common_form(first, first)?, |form, option| common_form(form, self.value(option)?.form))
    }

    fn call(&self, call: &Call) -> Option<Value> {
        let all = |exprs: &[Expr]| exprs.iter().map(|expr| self.comparable(expr)).collect::<Option<Vec<_>>>();
        let test = match (&call.function, &call.args[..]) {
            (Function::And, terms) => format!("({})", all(terms)?.join(" AND ")),
            (Function::Or, terms) => format!("({})", all(terms)?.join(" OR ")),
            (Function::Not, [term]) => format!("(NOT {})", self.comparable(term)?),
            (Function::IsTrue, [term]) => format!("COALESCE({}, 0)", self.comparable(term)?),
            (Function::IsNull, [value]) => format!("({} IS NULL)", self.value(value)?.any_form()),
            (Function::IsNotNull, [value]) => format!("({} IS NOT NULL)", self.value(value)?.any_form()),
            (Function::NotDistinct, [left, right]) => {
                let (equal, [left, right]) = (self.comparison(left, "=", right)?, [(left, right), (right, left)]);
                let (left, right) = (self.operand(left.0, left.1)?, self.operand(right.0, right.1)?);
                format!("COALESCE({equal}, {left} IS NULL AND {right} IS NULL)")
            }
            (Function::Operator(name), [left, right]) => match name.as_str() {
                name if COMPARISONS.contains(&name) => self.comparison(left, name, right)?,
                "~~" => self.like(left, right)?,
                "!~~" => format!("(NOT {})", self.like(left, right)?),
                "+" | "-" | "*" if call.ty.kind() == Kind::Numeric => return self.arithmetic(left, name, right),
                "%" if call.ty.kind().is_integer() && right.as_text()?.parse::<i64>().ok()? > 0 => {
                    let sql = format!("({} % {})", self.comparable(left)?, self.comparable(right)?);
                    return Some(Value::computed(sql, Form::plain(call.ty.kind())));
                }
                _ => return None,
            },
            (Function::Quantified { operator, all }, [value, list]) if operator == if *all { "<>" } else { "=" } => {
                let (Function::Array, items @ [first, ..]) = list.as_call()? else { return None };
                let item = |item: &Expr| {
                    self.operand(item, value).filter(|_| item.is_literal() && items.len() <= LONGEST_LIST)
                };
                let (items, not) =
                    (items.iter().map(item).collect::<Option<Vec<_>>>()?, if *all { "NOT " } else { "" });
                format!(
                    "({} {not}IN ({}))",
                    self.operand(value, first).filter(|_| !value.is_literal())?,
                    items.join(", ")
                )
            }
            (Function::Cast(name), [value]) if name == call.ty.name() => {
                return self.cast(self.value(value)?, call.ty.kind());
            }
            (Function::Case, args) => {
                let form = self.choice(args.iter().skip(1).step_by(2).chain(args.last()))?;
                let (args, form) = (all(args)?, Form { kind: call.ty.kind(), ..form });
                let mut branches = args.chunks(2).map(|branch| match branch {
                    [condition, result] => format!("WHEN {condition} THEN {result}"),
                    _ => format!("ELSE {}", branch[0]),
                });
                return Some(Value::computed(format!("CASE {} END", branches.join(" ")), form));
            }
            (Function::Coalesce, args @ [_, _, ..]) if args.len() <= 100 => {
                let form = Form { kind: call.ty.kind(), ..self.choice(args.iter())? };
                return Some(Value::computed(format!("COALESCE({})", all(args)?.join(", ")), form));
            }
            _ => return None,
        };
        Some(Value::computed(test, Form::plain(Kind::Bool)))
    }

    /// Two bare columns that are equal wherever the condition holds.
    pub fn equated(&self, condition: &Expr) -> Option<[Value; 2]> {
        let (left, "=", right) = condition.as_binary()? else { return None };
        let sides = [self.value(left)?, self.value(right)?];
        let [own, other] = sides.each_ref().map(|side| side.source.as_ref()?.column.family.clone());
        (own? == other?).then_some(sides)
    }

    /// The constants for a comparison with an indexed column.
    pub fn index_keys(&self, value: &Value, plain: impl Iterator<Item = Option<String>>) -> Option<(String, String)> {
        let Source { sql, column, .. } = value.indexed()?;
        let keys = plain.map(|text| self.engine.spell(Part::IndexKey(column, value.form.kind, &text?)));
        Some((sql.clone(), keys.collect::<Option<Vec<_>>>()?.join(", ")))
    }

    fn for_index(&self, condition: &Expr) -> Option<String> {
        let keys = |value: &Expr, keys: &[Expr]| {
            let plain = keys.iter().map(|key| plain_text(key.as_text()?, key.ty().kind(), value.ty().kind()));
            self.index_keys(&self.value(value)?, plain)
        };
        if let Some([Value { source: Some(left), .. }, Value { source: Some(right), .. }]) = self.equated(condition) {
            return Some(format!("({} = {})", left.sql, right.sql));
        }
        match condition.as_call()? {
            (Function::Operator(name), [left, right])
                if name == "=" || (name != "<>" && COMPARISONS.contains(&&**name) && !left.ty().kind().is_text()) =>
            {
                let forward = keys(left, std::slice::from_ref(right));
                let (left, right) =
                    forward.or_else(|| keys(right, std::slice::from_ref(left)).map(|(column, key)| (key, column)))?;
                Some(format!("({left} {name} {right})"))
            }
            (Function::Quantified { all: false, .. }, [value, list]) => {
                keys(value, list.args()).map(|(column, keys)| format!("({column} IN ({keys}))"))
            }
            _ => None,
        }
    }
}
