//! Scalar expressions.

use std::sync::Arc;

use itertools::Itertools;
use sqlparser::ast;

use super::coercion::{OFF_PATH, collate, in_one_collation};
use super::subquery::{Quantified, marked_query};
use super::{Binder, as_call, spelled, unnested, unsupported};
use crate::catalog::dictionary::Field;
use crate::catalog::resolve::Resolved;
use crate::error::Result;
use crate::plan::*;
use crate::sql::parse::{NO_OPERAND, unmodified_type};
use crate::types::{Collation, Kind, Type};

pub(super) fn operator_name(operator: &ast::BinaryOperator) -> String {
    match operator {
        ast::BinaryOperator::PGCustomBinaryOperator(parts) => parts.join("."),
        other => other.to_string(),
    }
}

pub(super) fn spelled_type(ty: &ast::DataType) -> String {
    if let ast::DataType::Custom(name, _) = ty { spelled(name) } else { ty.to_string() }
}

pub(super) fn is_missing_operand(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Identifier(name) if name.value == NO_OPERAND)
}

/// `open`, the arguments with commas between them, and `close`.
pub(super) fn listed(open: &str, args: Vec<Expr>, close: &str, ty: Type) -> Expr {
    let mut pieces = vec![", ".to_owned(); args.len().max(1)];
    pieces[0] = open.to_owned();
    if args.is_empty() {
        pieces[0].push_str(close)
    } else {
        pieces.push(close.to_owned())
    }
    Expr::call(Function::Syntax(pieces), args, ty, Traits::LAX)
}

/// The elements of an array literal that needs no quotes or nesting, or of a list of `varchar`s as `text[]`.
fn constant_elements(array: &Expr) -> Option<Vec<Option<&str>>> {
    if let Some((Function::Cast(spelled), [inner])) = array.as_call() {
        let (Function::Array, elements) = inner.as_call().filter(|_| spelled == "text[]")? else { return None };
        return elements
            .iter()
            .map(|it| (it.is_literal() && it.ty().kind() == Kind::Text).then(|| it.as_text()))
            .collect();
    }
    let inside = array
        .as_text()?
        .strip_prefix('{')?
        .strip_suffix('}')
        .filter(|it| !it.is_empty() && !it.contains(['"', '{', '(']))?;
    Some(inside.split(',').map(|element| (element != "NULL").then_some(element)).collect())
}

impl Binder<'_> {
    pub(super) fn exprs<'q>(&mut self, exprs: impl IntoIterator<Item = &'q ast::Expr>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        use ast::Expr as Syntax;
        let expr = unnested(expr);
        if let Some((_, value)) = self.pending.known.iter().find(|(known, _)| known == expr) {
            return Ok(value.clone());
        }
        if (Quantified::of(expr).is_some() || marked_query(expr, "%exists").is_some())
            && let Some(value) = self.searched(expr)?
        {
            return Ok(value);
        }
        Ok(match expr {
            Syntax::Identifier(name) if name.quote_style.is_none() => self.session_value(&name.value, &[])?,
            Syntax::Identifier(name) => self.environment.column(None, &name.value)?,
            Syntax::CompoundIdentifier(names) => match &names[..] {
                [relation, name] => self.environment.column(Some(&relation.value), &name.value)?,
                _ => return unsupported(format!("the name {expr}")),
            },
            Syntax::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain)?,
            Syntax::Value(value) => self.value(&value.value)?,
            Syntax::Cast { expr, data_type, .. } => self.cast(expr, spelled_type(data_type))?,
            Syntax::Collate { expr, collation } => match self.dictionary.collation(&spelled(collation))? {
                // Its type would not tell it from the default that any other collation overrides.
                default if default.name.is_none() => return unsupported("COLLATE \"default\""),
                collation => collate(self.expr(expr)?, collation),
            },
            Syntax::BinaryOp { left, op, right } => self.binary(left, op, right)?,
            Syntax::UnaryOp { op: ast::UnaryOperator::Not, expr } => self.expr(expr)?.negated(),
            Syntax::IsNull(value) | Syntax::IsUnknown(value) => self.expr(value)?.test_null(),
            Syntax::IsNotNull(value) | Syntax::IsNotUnknown(value) => self.expr(value)?.test_not_null(),
            Syntax::IsTrue(value) => self.expr(value)?.test_true(),
            Syntax::IsNotTrue(value) => self.expr(value)?.test_true().negated(),
            Syntax::IsFalse(value) => self.expr(value)?.negated().test_true(),
            Syntax::IsNotFalse(value) => self.expr(value)?.negated().test_true().negated(),
            Syntax::IsDistinctFrom(left, right) => self.same_values(left, right)?.negated(),
            Syntax::IsNotDistinctFrom(left, right) => self.same_values(left, right)?,
            Syntax::Case { operand, conditions, else_result: Some(otherwise), .. } => {
                self.case(operand.as_deref(), conditions, otherwise)?
            }
            Syntax::AtTimeZone { timestamp, time_zone } => {
                let args = self.exprs([&**time_zone, timestamp])?;
                self.builtin("timezone", args)?
            }
            Syntax::Array(array) => {
                let elements = self.exprs(&array.elem)?;
                let ty = self.dictionary.array_of(&self.dictionary.common_type(elements.iter().map(Expr::ty))?)?;
                Expr::call(Function::Array, elements.clone(), self.collate_like(ty, &elements), Traits::LAX)
            }
            Syntax::Function(function) => self.function(function)?,
            Syntax::Subquery(query) => {
                let bound = self.query(query)?;
                self.only_row(bound).remove(0)
            }
            other => return unsupported(format!("the expression {}", other.to_string().replace('"', ""))),
        })
    }

    fn value(&self, value: &ast::Value) -> Result<Expr> {
        Ok(match value {
            ast::Value::Number(digits, _) if digits.parse::<i32>().is_ok() => Expr::literal(Type::int4(), digits),
            ast::Value::Number(digits, _) => Expr::literal(Type::numeric(), digits),
            ast::Value::SingleQuotedString(text) => Expr::literal(Type::unknown(), text),
            ast::Value::Boolean(value) => Expr::boolean(*value),
            ast::Value::Null => Expr::null(Type::unknown()),
            ast::Value::Placeholder(name) => {
                let at = name[1..].parse::<usize>().ok().and_then(|number| number.checked_sub(1));
                return at
                    .and_then(|at| self.environment.parameters.get(at).cloned())
                    .map_or_else(|| unsupported(name), Ok);
            }
            other => return unsupported(format!("the value {other}")),
        })
    }

    fn cast(&mut self, operand: &ast::Expr, spelled: String) -> Result<Expr> {
        let entry = self.dictionary.entry_named(&unmodified_type(&spelled))?;
        let (ty, exact) = (&entry.ty, spelled == entry.ty.name());
        let value = match operand {
            ast::Expr::Array(array) if array.elem.is_empty() => Expr::literal(ty.clone(), "{}"),
            _ => self.expr(operand)?,
        };
        let (from, to) = (value.ty().kind(), ty.kind());
        let widens = from == Kind::Int4 && matches!(to, Kind::Int8 | Kind::Numeric);
        let value = match value {
            Expr::Literal(own, text) if widens || own.is(&Type::unknown()) => Expr::Literal(ty.clone(), text),
            other => other,
        };
        if exact && value.ty().is(ty) {
            return Ok(value);
        }
        let custom = self.dictionary.custom_casts.contains(&(value.ty().oid(), ty.oid()));
        // Only a row that is written out has its fields converted.
        let is_whole_row = value.ty().is(&Type::record()) && !matches!(value.as_call(), Some((Function::Syntax(_), _)));
        let needs_catalog = entry.is_domain || self.dictionary.holds_domain(ty.oid()) || custom;
        let portable = entry.portable && !needs_catalog && self.dictionary.entry(value.ty().oid())?.portable;
        if is_whole_row && !entry.fields.is_empty() {
            return unsupported("a whole row as a composite type");
        }
        let traits = Traits { strict: !entry.is_domain && !custom, portable, ..Traits::LAX };
        let ty = self.collate_like(ty.clone(), std::slice::from_ref(&value));
        Ok(Expr::call(Function::Cast(spelled), vec![value], ty, traits))
    }

    pub(super) fn guarded(&mut self, guards: &[Expr], expr: &ast::Expr) -> Result<Expr> {
        let outer = self.pending.guards.len();
        self.pending.guards.extend_from_slice(guards);
        let value = self.expr(expr);
        self.pending.guards.truncate(outer);
        value
    }

    fn case(&mut self, operand: Option<&ast::Expr>, branches: &[ast::CaseWhen], otherwise: &ast::Expr) -> Result<Expr> {
        let operand = operand.map(|operand| self.expr(operand)).transpose()?;
        if let Some(operand) = operand.clone().filter(|operand| !operand.is_copyable()) {
            if self.is_compared_off_path(&operand) {
                return unsupported(OFF_PATH);
            }
            return self.case_as_written(operand, branches, otherwise);
        }
        let (mut bound, outer) = (Vec::new(), self.pending.guards.len());
        for branch in branches {
            let mut condition = self.expr(&branch.condition)?;
            if let Some(operand) = &operand {
                condition = self.unnamed_equality(operand.clone(), condition)?;
            }
            bound.push((condition.clone(), self.guarded(std::slice::from_ref(&condition), &branch.result)?));
            self.pending.guards.push(condition.test_true().negated());
        }
        let otherwise = self.expr(otherwise)?;
        self.pending.guards.truncate(outer);
        let results = bound.iter().map(|(_, result)| result).chain([&otherwise]).cloned().collect_vec();
        let ty = self.collate_like(self.dictionary.common_type(results.iter().map(Expr::ty))?, &results);
        let args = bound
            .into_iter()
            .flat_map(|(condition, result)| [condition, result.cast(&ty)])
            .chain([otherwise.cast(&ty)]);
        Ok(Expr::call(Function::Case, args.collect(), ty, Traits::LAX))
    }

    /// `CASE x WHEN`, for an operand that has to be evaluated only once.
    fn case_as_written(&mut self, operand: Expr, branches: &[ast::CaseWhen], otherwise: &ast::Expr) -> Result<Expr> {
        let subqueries = self.pending.subqueries.len();
        let (mut pieces, mut args, mut results) = (vec!["CASE ".to_owned()], vec![operand], Vec::new());
        for branch in branches {
            pieces.extend([" WHEN ", " THEN "].map(String::from));
            args.extend(self.exprs([&branch.condition, &branch.result])?);
            results.extend(args.last().cloned());
        }
        pieces.extend([" ELSE ", " END"].map(String::from));
        args.push(self.expr(otherwise)?);
        results.extend(args.last().cloned());
        if self.pending.subqueries.len() > subqueries {
            return unsupported("a subquery in a CASE over a volatile or very long expression");
        }
        let ty = self.collate_like(self.dictionary.common_type(results.iter().map(Expr::ty))?, &results);
        Ok(Expr::call(Function::Syntax(pieces), args, ty, Traits::LAX))
    }

    /// A chain of `AND` or of `OR`, in which a term is reached only if none before it has decided.
    fn connective(&mut self, mut first: &ast::Expr, operator: &ast::BinaryOperator, last: &ast::Expr) -> Result<Expr> {
        let mut syntax = vec![last];
        while let ast::Expr::BinaryOp { left, op, right } = first
            && op == operator
        {
            syntax.push(right);
            first = left;
        }
        let (is_or, outer) = (*operator == ast::BinaryOperator::Or, self.pending.guards.len());
        let mut terms = Vec::new();
        for term in [first].into_iter().chain(syntax.into_iter().rev()) {
            let term = self.expr(term)?;
            let decides = if is_or { term.clone() } else { term.clone().negated() };
            self.pending.guards.push(decides.test_true().negated());
            terms.push(term);
        }
        self.pending.guards.truncate(outer);
        Ok(if is_or { Expr::any(terms) } else { Expr::all(terms) })
    }

    fn binary(&mut self, left: &ast::Expr, operator: &ast::BinaryOperator, right: &ast::Expr) -> Result<Expr> {
        use ast::BinaryOperator::{And, Or, Overlaps};
        let name = operator_name(operator);
        let row = |expr: &'_ ast::Expr| match (unnested(expr), as_call(expr)) {
            (ast::Expr::Tuple(members), _) => Some(members.clone()),
            (_, Some((name, members))) if name == "%row" => Some(members.into_iter().cloned().collect_vec()),
            _ => None,
        };
        match (operator, as_call(right)) {
            (And | Or, _) => return self.connective(left, operator, right),
            (_, Some((marker, array))) if marker == "%any" || marker == "%all" => {
                return self.quantified(left, name, marker == "%all", array[0]);
            }
            _ if is_missing_operand(left) => return self.exprs([right]).and_then(|args| self.operator(&name, args)),
            _ => {}
        }
        let (left, right) = match (row(left), row(right), unnested(right)) {
            (Some(left), Some(right), _) if *operator == Overlaps => {
                return self.exprs(left.iter().chain(&right)).and_then(|args| self.builtin("\"overlaps\"", args));
            }
            (Some(left), Some(right), _) if !matches!(&*name, "=" | "<>") => (self.exprs(&left)?, self.exprs(&right)?),
            (Some(left), _, ast::Expr::Subquery(query)) if left.len() > 1 => {
                let (left, bound) = (self.exprs(&left)?, self.query(query)?);
                (left, self.only_row(bound))
            }
            _ => return self.exprs([left, right]).and_then(|args| self.operator(&name, args)),
        };
        self.compare_rows(&name, left, right)
    }

    pub(super) fn operator(&self, name: &str, args: Vec<Expr>) -> Result<Expr> {
        let args = in_one_collation(args);
        let types = args.iter().map(|arg| arg.ty().clone()).collect_vec();
        let Resolved { routine, result, .. } = self.dictionary.operator(name, &types)?;
        let (ty, mut traits) = (self.collate_like(result, &args), Traits::of(routine));
        traits.portable &= !self.dictionary.may_use_custom_cast(name, routine, &types);
        Ok(Expr::call(Function::Operator(self.dictionary.unmistakable(name, routine, &types)), args, ty, traits))
    }

    pub(super) fn compare_rows(&self, operator: &str, left: Vec<Expr>, right: Vec<Expr>) -> Result<Expr> {
        if left.len() != right.len() || (left.len() > 1 && !left.iter().chain(&right).all(Expr::is_copyable)) {
            return unsupported("this row comparison");
        }
        // It is spelled as the first pair has it.
        let operator = operator.rsplit('.').next().filter(|_| left.len() > 1).unwrap_or(operator);
        let compare = |operator: &str, at: usize| self.comparison(operator, left[at].clone(), right[at].clone());
        let last = left.len() - 1;
        match operator {
            "=" => Ok(Expr::all((0..=last).map(|at| compare("=", at)).collect::<Result<Vec<_>>>()?)),
            "<>" => Ok(Expr::any((0..=last).map(|at| compare("<>", at)).collect::<Result<Vec<_>>>()?)),
            // The first pair that is not equal decides, and a NULL in it leaves the answer unknown.
            _ => (0..last).rev().try_fold(compare(operator, last)?, |later, at| {
                Ok(Expr::case([(compare("=", at)?, later)], compare(operator, at)?))
            }),
        }
    }

    fn quantified(&mut self, left: &ast::Expr, operator: String, all: bool, array: &ast::Expr) -> Result<Expr> {
        let (value, mut array) = (self.expr(left)?, self.expr(array)?);
        let element = self.dictionary.element_of(array.ty())?;
        let routine = self.dictionary.operator(&operator, &[value.ty().clone(), element.clone()])?.routine;
        // With the elements in sight, it can be estimated and evaluated natively.
        if let Some(elements) = constant_elements(&array) {
            let elements =
                elements.into_iter().map(|text| Expr::Literal(element.clone(), text.map(Into::into))).collect();
            array = Expr::call(Function::Array, elements, array.ty().clone(), Traits::LAX);
        }
        let (traits, operator) = (
            Traits { strict: false, ..Traits::of(routine) },
            self.dictionary.unmistakable(&operator, routine, &[value.ty().clone(), element]),
        );
        Ok(Expr::call(Function::Quantified { operator, all }, vec![value, array], Type::bool(), traits))
    }

    /// Subscripts and fields.
    fn access(&mut self, root: &ast::Expr, mut chain: &[ast::AccessExpr]) -> Result<Expr> {
        use ast::AccessExpr::{Dot, Subscript};
        let mut value = match (root, chain) {
            (ast::Expr::Identifier(relation), [Dot(ast::Expr::Identifier(name)), rest @ ..]) => {
                chain = rest;
                self.environment.column(Some(&relation.value), &name.value)?
            }
            _ => self.expr(root)?,
        };
        for group in chain.chunk_by(|left, right| matches!((left, right), (Subscript(_), Subscript(_)))) {
            value = match group {
                [Dot(ast::Expr::Identifier(name))] => {
                    let field =
                        self.dictionary.entry(value.ty().oid())?.fields.iter().find(|field| field.name == name.value);
                    let Some(Field { name, oid, .. }) = field else {
                        return unsupported("a field of an anonymous record");
                    };
                    let mut ty = self.dictionary.ty(*oid)?;
                    // The field may have a collation of its own.
                    ty.collation = ty
                        .collation
                        .map(|_| Arc::new(Collation { name: None, orders_by_bytes: false, equals_by_bytes: false }));
                    Expr::call(
                        Function::Syntax(vec!["((".into(), format!(").{name})")]),
                        vec![value],
                        ty,
                        Traits::STRICT,
                    )
                }
                subscripts => self.subscripted(value, subscripts)?,
            };
        }
        Ok(value)
    }

    fn subscripted(&mut self, container: Expr, subscripts: &[ast::AccessExpr]) -> Result<Expr> {
        let (mut pieces, mut args, mut sliced) = (vec!["((".to_owned(), ")".to_owned()], vec![container], false);
        for subscript in subscripts {
            let bounds = match subscript {
                ast::AccessExpr::Subscript(ast::Subscript::Index { index }) => vec![("[", Some(index))],
                ast::AccessExpr::Subscript(ast::Subscript::Slice { lower_bound, upper_bound, .. }) => {
                    sliced = true;
                    vec![("[", lower_bound.as_ref()), (":", upper_bound.as_ref())]
                }
                _ => return unsupported("this subscript"),
            };
            for (symbol, bound) in bounds.into_iter().chain([("]", None)]) {
                pieces[args.len()].push_str(symbol);
                if let Some(bound) = bound {
                    args.push(self.expr(bound)?);
                    pieces.push(String::new());
                }
            }
        }
        pieces[args.len()].push(')');
        let container = args[0].ty();
        let ty = match (self.dictionary.is_array(container), container.name()) {
            (true, _) if !sliced => self.dictionary.element_of(container)?,
            (true, _) | (_, "jsonb") => container.clone(),
            (_, "point") => Type::float8(),
            (_, name) if name.ends_with(".hstore") => self.dictionary.ty(Type::text().oid())?,
            (_, name) => return unsupported(format!("a subscript of {name}")),
        };
        Ok(Expr::call(Function::Syntax(pieces), args, ty, Traits::LAX))
    }
}
