//! Makes a statement follow the catalog's locale in a database that has another.
//!
//! `name < 'b'` becomes `name COLLATE "C" < 'b' COLLATE "C"`. Equality needs nothing, since every default collation
//! compares bytes for it. What is not known to be right either way is declined.

use super::attached::{has_type, is_users};
use crate::catalog::attachment::{Fit, LocaleFit};
use crate::plan::*;
use crate::types::{Kind, Type};

const ORDERING_OPERATORS: [&str; 4] = ["<", "<=", ">", ">="];
const CLASSIFYING_OPERATORS: [&str; 6] = ["~", "~*", "!~", "!~*", "~~*", "!~~*"];
const CLASSIFYING_FUNCTIONS: [&str; 4] = ["upper", "lower", "initcap", "regexp_replace"];
const NEUTRAL_FUNCTIONS: &str = "substring substr left right length char_length octet_length position strpos replace \
    btrim ltrim rtrim concat concat_ws split_part starts_with lpad rpad repeat reverse translate md5 date_trunc extract \
    date_part timezone array_length cardinality unnest jsonb_typeof jsonb_array_length jsonb_array_elements \
    jsonb_array_elements_text jsonb_extract_path jsonb_extract_path_text";
/// How the syntax starts that only builds values, takes them apart, or tests them for equality.
const NEUTRAL_SYNTAX: [&str; 5] = ["(", "((", "ROW(", "NULLIF(", "CASE "];

/// Whether it is a type that may have text inside, as `jsonb` and arrays do.
fn is_container(ty: &Type) -> bool {
    matches!(ty.kind(), Kind::Opaque | Kind::Spelled | Kind::Pseudo)
}

/// Whether even its equality may depend on the locale, as that of `citext` does.
fn is_unknown(ty: &Type) -> bool {
    is_container(ty) && (is_users(ty.name()) || ty.is(&Type::record()))
}

fn collate(value: &mut Expr, collation: &str) {
    let syntax = Function::Syntax(vec!["(".into(), format!(" COLLATE {collation})")]);
    *value = Expr::call(syntax, vec![value.clone()], value.ty().clone(), Traits::STRICT);
}

/// Two results with different `COLLATE` clauses inside could not meet.
fn restore(result: &mut Expr) {
    collate(result, "\"default\"");
}

/// The plan with the collations that it needs, if there are such.
pub fn adapted(plan: &Plan, fit: &LocaleFit) -> Option<Plan> {
    // A clause that stands for the default would override a column's own collation.
    let may_collate = !has_type(plan, &|ty| ty.collation_name().is_some());
    let (adapter, mut plan, mut outcome) = (Adapter { fit, may_collate }, plan.clone(), Some(()));
    plan.visit_mut(&mut |plan| outcome = outcome.and_then(|()| adapter.operator(plan)));
    outcome.map(|()| plan)
}

struct Adapter<'a> {
    fit: &'a LocaleFit,
    may_collate: bool,
}

impl Adapter<'_> {
    /// Has values that are used together follow one half of the locale. Tells whether that changed them.
    fn follow(&self, values: &mut [Expr], fit: &Fit) -> Option<bool> {
        let has_own = values.iter().any(|value| value.ty().kind().is_text() && value.ty().collation_name().is_some());
        match fit {
            Fit::AsItIs => Some(false),
            _ if values.iter().any(|value| is_container(value.ty())) => None,
            _ if has_own || !values.iter().any(|value| value.ty().kind().is_text()) => Some(false),
            Fit::Collated(name) if self.may_collate => {
                values.iter_mut().filter(|value| value.ty().kind().is_text()).for_each(|value| collate(value, name));
                Some(true)
            }
            _ => None,
        }
    }

    fn order(&self, keys: &mut [SortKey]) -> Option<()> {
        keys.iter_mut().try_for_each(|key| {
            self.follow(std::slice::from_mut(&mut key.expr), &self.fit.order).filter(|_| !is_unknown(key.expr.ty()))?;
            Some(())
        })
    }

    fn expr(&self, expr: &mut Expr) -> Option<()> {
        let Expr::Call(call) = expr else { return Some(()) };
        call.args.iter_mut().try_for_each(|arg| self.expr(arg))?;
        let Call { function, args, ty, .. } = &mut **call;
        let is_any = |test: fn(&Type) -> bool| args.iter().any(|arg| test(arg.ty()));
        let is_collated = match function {
            Function::IsNull | Function::IsNotNull | Function::Case | Function::Coalesce | Function::Cast(_) => false,
            Function::Syntax(pieces) if pieces[0] == "ROW(" => false,
            _ if is_any(is_unknown) => return None,
            _ if !is_any(|ty| ty.kind().is_text()) && !is_any(is_container) => false,
            Function::Operator(name) | Function::Quantified { operator: name, .. } => match &**name {
                name if ORDERING_OPERATORS.contains(&name) => self.follow(args, &self.fit.order)?,
                name if CLASSIFYING_OPERATORS.contains(&name) => self.follow(args, &self.fit.classes)?,
                name if name.starts_with("@@") || name == "@?" => return None,
                _ => false,
            },
            Function::Named(name) => match name.trim_matches('"') {
                name if CLASSIFYING_FUNCTIONS.contains(&name) => self.follow(args, &self.fit.classes)?,
                name if NEUTRAL_FUNCTIONS.split(' ').any(|neutral| neutral == name) => false,
                // Only translated names change their case by the locale.
                "to_char" if args[1].as_text().is_some_and(|format| !format.to_uppercase().contains("TM")) => false,
                _ => return None,
            },
            Function::Syntax(pieces) if !NEUTRAL_SYNTAX.contains(&&*pieces[0]) => return None,
            _ => false,
        };
        if is_collated && ty.kind().is_text() {
            restore(expr);
        }
        Some(())
    }

    /// Tells whether the result has a collation that is not its own.
    fn aggregate(&self, call: &mut AggregateCall) -> Option<bool> {
        // These put their arguments, or their keys as results, in order.
        if call.within_group || (call.distinct && call.name != "count") {
            let mut values: Vec<_> = call.exprs().cloned().collect();
            self.follow(&mut values, &self.fit.order).filter(|is_collated| !is_collated)?;
        }
        self.order(&mut call.order)?;
        match &*call.name {
            _ if call.args.iter().any(|arg| is_unknown(arg.ty())) && call.name != ANY_VALUE => None,
            "min" | "max" => self.follow(&mut call.args, &self.fit.order),
            _ => Some(false),
        }
    }

    fn operator(&self, plan: &mut Plan) -> Option<()> {
        plan.op.exprs_mut().into_iter().try_for_each(|expr| self.expr(expr))?;
        let (calls, keys) = match &mut plan.op {
            Op::Sort(sort) => return self.order(&mut sort.keys),
            Op::Aggregate(Aggregate { keys, calls, .. }) => {
                (calls, keys.iter().map(|(_, key)| key).collect::<Vec<_>>())
            }
            Op::Window(Window { over, calls }) => {
                self.order(&mut over.order)?;
                (calls, over.partition.iter().collect())
            }
            _ => return Some(()),
        };
        if keys.iter().any(|key| is_unknown(key.ty())) {
            return None;
        }
        let mut restored = Vec::new();
        for (column, call) in calls {
            if self.aggregate(call)? {
                restored.push(column.passed());
            }
        }
        restored.iter_mut().for_each(|(_, result)| restore(result));
        *plan = std::mem::take(plan).extend(restored);
        Some(())
    }
}
