//! Typed expressions. Each can be printed as SQL, and none holds a subquery.

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::catalog::dictionary::{Routine, Volatility};
use crate::types::{Kind, Type};

pub type ColumnId = u32;
pub type ColumnSet = BTreeSet<ColumnId>;

#[derive(Clone, Debug, Eq, Serialize, Deserialize)]
pub struct Column {
    /// Unique within a query. An operator that passes a column on keeps its id.
    pub id: ColumnId,
    pub ty: Type,
    /// For people only.
    pub name: Arc<str>,
}

impl PartialEq for Column {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Hash for Column {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Column {
    pub fn expr(&self) -> Expr {
        Expr::Column(self.clone())
    }

    /// The column as an entry of a projection that leaves it as it is.
    pub fn passed(&self) -> (Column, Expr) {
        (self.clone(), self.expr())
    }
}

pub fn ids_of<'a>(columns: impl IntoIterator<Item = &'a Column>) -> ColumnSet {
    columns.into_iter().map(|column| column.id).collect()
}

/// Hands out the ids of one query's columns.
#[derive(Debug, Default)]
pub struct ColumnFactory(AtomicU32);

impl Clone for ColumnFactory {
    fn clone(&self) -> Self {
        Self::starting_at(self.0.load(Relaxed))
    }
}

impl ColumnFactory {
    pub fn starting_at(id: ColumnId) -> Self {
        Self(id.into())
    }

    pub fn named(&self, name: &str, ty: Type) -> Column {
        Column { id: self.0.fetch_add(1, Relaxed), ty, name: name.into() }
    }

    pub fn like(&self, column: &Column) -> Column {
        self.named(&column.name, column.ty.clone())
    }

    /// A column that holds an expression: itself if it is one.
    pub fn holding(&self, expr: &Expr) -> Column {
        expr.as_column()
            .cloned()
            .unwrap_or_else(|| self.named(&format!("expr{}", self.0.load(Relaxed)), expr.ty().clone()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Expr {
    Column(Column),
    /// A value in its canonical text form, or NULL.
    Literal(Type, Option<Arc<str>>),
    Call(Box<Call>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Call {
    pub function: Function,
    pub args: Vec<Expr>,
    pub ty: Type,
    pub traits: Traits,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Function {
    And,
    Or,
    Not,
    IsNull,
    IsNotNull,
    IsTrue,
    NotDistinct,
    /// Conditions and results in turn, then the `ELSE` value.
    Case,
    Coalesce,
    Array,
    /// To the type so spelled, with its modifier.
    Cast(String),
    /// A prefix or infix operator, by its name in the dictionary.
    Operator(String),
    /// `value operator ANY (array)`, or `ALL`.
    Quantified {
        operator: String,
        all: bool,
    },
    Named(String),
    /// Any other syntax: pieces of SQL, between which the arguments stand.
    Syntax(Vec<String>),
    /// A record whose fields have these names.
    NamedRow(Vec<String>),
    /// The value of a scalar subquery, from its row count and any one of its values.
    OnlyRow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Traits {
    pub volatility: Volatility,
    /// NULL in any argument makes the result NULL.
    pub strict: bool,
    /// A worker computes the same as the user's session would.
    pub portable: bool,
    /// It is known to be evaluated under the time zone UTC.
    pub in_utc: bool,
}

impl Traits {
    pub const LAX: Self = Self { volatility: Volatility::Immutable, strict: false, portable: true, in_utc: false };
    pub const STRICT: Self = Self { strict: true, ..Self::LAX };

    pub fn of(routine: &Routine) -> Self {
        Self { volatility: routine.volatility, strict: routine.strict, portable: routine.portable, in_utc: false }
    }
}

pub const COMPARISONS: [&str; 6] = ["=", "<>", "<", "<=", ">", ">="];

/// Whether one of the [`COMPARISONS`] is true of operands in this order.
pub fn holds(operator: &str, ordering: Ordering) -> bool {
    operator.contains(['<', '=', '>'][(ordering as i8 + 1) as usize])
}

pub type Substitution = HashMap<ColumnId, Expr>;

impl Expr {
    pub fn call(function: Function, args: Vec<Expr>, ty: Type, traits: Traits) -> Self {
        Self::Call(Box::new(Call { function, args, ty, traits }))
    }

    pub fn literal(ty: Type, text: impl ToString) -> Self {
        Self::Literal(ty, Some(text.to_string().into()))
    }

    pub fn null(ty: Type) -> Self {
        Self::Literal(ty, None)
    }

    pub fn boolean(value: bool) -> Self {
        Self::literal(Type::bool(), if value { "t" } else { "f" })
    }

    pub fn integer(value: i64) -> Self {
        Self::literal(Type::int8(), value)
    }

    /// A built-in comparison.
    pub fn compare(self, operator: &str, other: Expr) -> Self {
        Self::call(Function::Operator(operator.into()), vec![self, other], Type::bool(), Traits::STRICT)
    }

    /// A built-in operator whose result is of its left operand's type.
    pub fn arithmetic(self, operator: &str, other: Expr) -> Self {
        let ty = self.ty().clone();
        Self::call(Function::Operator(operator.into()), vec![self, other], ty, Traits::STRICT)
    }

    /// A strict and immutable built-in function.
    pub fn function(name: &str, args: Vec<Expr>, ty: Type) -> Self {
        Self::call(Function::Named(name.into()), args, ty, Traits::STRICT)
    }

    fn test(function: Function, args: Vec<Expr>) -> Self {
        Self::call(function, args, Type::bool(), Traits::LAX)
    }

    pub fn all(terms: impl IntoIterator<Item = Expr>) -> Self {
        Self::connect(Function::And, terms)
    }

    pub fn any(terms: impl IntoIterator<Item = Expr>) -> Self {
        Self::connect(Function::Or, terms)
    }

    fn connect(connective: Function, terms: impl IntoIterator<Item = Expr>) -> Self {
        let mut flat: Vec<_> = terms.into_iter().flat_map(|term| term.into_terms(&connective)).collect();
        match flat.len() {
            0 => Self::boolean(connective == Function::And),
            1 => flat.remove(0),
            _ => Self::test(connective, flat),
        }
    }

    /// The operands of an `AND` or `OR`, or else the expression alone.
    fn into_terms(self, connective: &Function) -> Vec<Expr> {
        match self {
            Self::Call(call) if call.function == *connective => call.args,
            other if other.as_bool() == Some(*connective == Function::And) => Vec::new(),
            other => vec![other],
        }
    }

    pub fn into_conjuncts(self) -> Vec<Expr> {
        self.into_terms(&Function::And)
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Call(mut call) if call.function == Function::Not => call.args.remove(0),
            other => Self::call(Function::Not, vec![other], Type::bool(), Traits::STRICT),
        }
    }

    pub fn test_null(self) -> Self {
        Self::test(Function::IsNull, vec![self])
    }

    pub fn test_not_null(self) -> Self {
        Self::test(Function::IsNotNull, vec![self])
    }

    pub fn test_true(self) -> Self {
        Self::test(Function::IsTrue, vec![self])
    }

    pub fn not_distinct(self, other: Expr) -> Self {
        Self::test(Function::NotDistinct, vec![self, other])
    }

    pub fn or_else(self, fallback: Expr) -> Self {
        let ty = self.ty().clone();
        Self::call(Function::Coalesce, vec![self, fallback], ty, Traits::LAX)
    }

    pub fn case(branches: impl IntoIterator<Item = (Expr, Expr)>, otherwise: Expr) -> Self {
        let ty = otherwise.ty().clone();
        let args = branches.into_iter().flat_map(<[Expr; 2]>::from).chain([otherwise]);
        Self::call(Function::Case, args.collect(), ty, Traits::LAX)
    }

    /// The value where the condition holds, and NULL elsewhere.
    pub fn only_if(self, condition: Expr) -> Self {
        let null = Self::null(self.ty().clone());
        Self::case([(condition, self)], null)
    }

    pub fn cast(self, ty: &Type) -> Self {
        match self {
            same if same.ty().is(ty) => same,
            Self::Literal(from, text) if text.is_none() || from.is(&Type::unknown()) => Self::Literal(ty.clone(), text),
            other => Self::call(Function::Cast(ty.name().into()), vec![other], ty.clone(), Traits::STRICT),
        }
    }

    pub fn ty(&self) -> &Type {
        match self {
            Self::Column(column) => &column.ty,
            Self::Literal(ty, _) => ty,
            Self::Call(call) => &call.ty,
        }
    }

    pub fn as_column(&self) -> Option<&Column> {
        if let Self::Column(column) = self { Some(column) } else { None }
    }

    pub fn as_call(&self) -> Option<(&Function, &[Expr])> {
        if let Self::Call(call) = self { Some((&call.function, &call.args)) } else { None }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Literal(_, text) = self { text.as_deref() } else { None }
    }

    pub fn as_bool(&self) -> Option<bool> {
        self.as_text().filter(|_| self.ty().kind() == Kind::Bool).map(|text| text.starts_with('t'))
    }

    pub fn is_literal(&self) -> bool {
        matches!(self, Self::Literal(..))
    }

    pub fn as_binary(&self) -> Option<(&Expr, &str, &Expr)> {
        match self.as_call()? {
            (Function::Operator(operator), [left, right]) => Some((left, operator, right)),
            _ => None,
        }
    }

    /// The expression without a cast that changes nothing about its value as a key, as `varchar` to `text`.
    pub fn without_relabeling(&self) -> &Expr {
        match self.as_call() {
            Some((Function::Cast(name), [inner])) if name == self.ty().name() => {
                let (from, to) = (inner.ty().kind(), self.ty().kind());
                let harmless = (from == Kind::Text && to == Kind::Text) || (from.is_integer() && to == Kind::Int8);
                if harmless { inner.without_relabeling() } else { self }
            }
            _ => self,
        }
    }

    pub fn args(&self) -> &[Expr] {
        self.as_call().map_or(&[], |(_, args)| args)
    }

    pub fn contains(&self, test: &mut impl FnMut(&Expr) -> bool) -> bool {
        test(self) || self.args().iter().any(|arg| arg.contains(test))
    }

    pub fn is_volatile(&self) -> bool {
        self.contains(&mut |expr| matches!(expr, Self::Call(call) if call.traits.volatility == Volatility::Volatile))
    }

    /// Whether ordinary data can make it raise an error. Overflow does not count.
    pub fn may_fail(&self) -> bool {
        self.contains(&mut |expr| match expr.as_call() {
            Some((Function::Operator(name), [_, divisor])) if name == "/" || name == "%" => !divisor.is_literal(),
            Some((Function::Cast(_), [from])) => {
                let widens = from.ty().kind().is_integer() && matches!(expr.ty().kind(), Kind::Int8 | Kind::Numeric);
                !widens && expr.ty().kind() != Kind::Text
            }
            Some((Function::Named(_) | Function::OnlyRow, _)) => true,
            _ => false,
        })
    }

    pub fn for_each_column<'a>(&'a self, visit: &mut impl FnMut(&'a Column)) {
        match self {
            Self::Column(column) => visit(column),
            _ => self.args().iter().for_each(|arg| arg.for_each_column(visit)),
        }
    }

    pub fn columns(&self) -> ColumnSet {
        let mut ids = ColumnSet::new();
        self.for_each_column(&mut |column| _ = ids.insert(column.id));
        ids
    }

    pub fn uses_any(&self, ids: &ColumnSet) -> bool {
        self.contains(&mut |expr| expr.as_column().is_some_and(|column| ids.contains(&column.id)))
    }

    pub fn uses_only(&self, ids: &ColumnSet) -> bool {
        !self.contains(&mut |expr| expr.as_column().is_some_and(|column| !ids.contains(&column.id)))
    }

    pub fn is_constant(&self) -> bool {
        self.uses_only(&ColumnSet::new())
    }

    /// Replaces, from the top down, every part for which `replacement` has an answer.
    pub fn rewrite(&mut self, replacement: &mut impl FnMut(&Expr) -> Option<Expr>) {
        if let Some(replaced) = replacement(self) {
            *self = replaced;
        } else if let Self::Call(call) = self {
            call.args.iter_mut().for_each(|arg| arg.rewrite(replacement));
        }
    }

    pub fn substitute(&mut self, values: &Substitution) {
        self.rewrite(&mut |expr| values.get(&expr.as_column()?.id).cloned());
    }

    pub fn substituted(mut self, values: &Substitution) -> Self {
        self.substitute(values);
        self
    }

    /// Whether it is certain to be NULL when all of these columns are.
    pub fn is_null_with(&self, nulls: &ColumnSet) -> bool {
        match self {
            Self::Column(column) => nulls.contains(&column.id),
            Self::Literal(_, text) => text.is_none(),
            Self::Call(call) => call.traits.strict && call.args.iter().any(|arg| arg.is_null_with(nulls)),
        }
    }

    /// Whether, as a condition, it cannot hold when all of these columns are NULL.
    pub fn rejects_nulls_of(&self, nulls: &ColumnSet) -> bool {
        match self.as_call() {
            Some((Function::And, terms)) => terms.iter().any(|term| term.rejects_nulls_of(nulls)),
            Some((Function::Or | Function::IsTrue, terms)) => terms.iter().all(|term| term.rejects_nulls_of(nulls)),
            Some((Function::IsNotNull | Function::Quantified { all: false, .. }, [value, ..])) => {
                value.is_null_with(nulls)
            }
            _ => self.is_null_with(nulls),
        }
    }

    /// Whether it may be written out at each of its uses. Copies of large ones would grow exponentially.
    pub fn is_copyable(&self) -> bool {
        const LARGEST_COPIED: usize = 200;
        !self.is_volatile() && self.size() <= LARGEST_COPIED
    }

    pub fn size(&self) -> usize {
        1 + self.args().iter().map(Self::size).sum::<usize>()
    }
}
