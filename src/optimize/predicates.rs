//! Conditions that follow from other conditions.

use crate::plan::*;

/// Takes out of an `OR` what all its branches require: `(a AND b) OR (a AND c)` becomes `a` and `b OR c`.
pub fn factor(condition: Expr) -> Vec<Expr> {
    let Some((Function::Or, branches)) = condition.as_call().filter(|_| !condition.is_volatile()) else {
        return condition.into_conjuncts();
    };
    let branches: Vec<_> = branches.iter().map(|branch| branch.clone().into_conjuncts()).collect();
    let is_common = |term: &Expr| !term.may_fail() && branches.iter().all(|branch| branch.contains(term));
    let mut common: Vec<_> = branches[0].iter().filter(|term| is_common(term)).cloned().collect();
    let rests: Vec<Vec<_>> =
        branches.iter().map(|branch| branch.iter().filter(|it| !common.contains(it)).cloned().collect()).collect();
    if rests.iter().all(|rest| !rest.is_empty()) {
        common.push(Expr::any(rests.into_iter().map(Expr::all)));
    }
    common
}

/// What an `OR` over several tables requires of these columns alone, if each branch requires something.
pub fn restriction_on(condition: &Expr, side: &ColumnSet) -> Option<Expr> {
    let (Function::Or, branches) = condition.as_call()? else { return None };
    let own = |term: Expr| match term.uses_only(side) {
        true => Some(term).filter(|term| !term.may_fail() && !term.is_volatile() && !term.is_constant()),
        false => restriction_on(&term, side),
    };
    let restrict = |branch: &Expr| {
        let terms: Vec<_> = branch.clone().into_conjuncts().into_iter().filter_map(own).collect();
        (!terms.is_empty()).then(|| Expr::all(terms))
    };
    Some(Expr::any(branches.iter().map(restrict).collect::<Option<Vec<_>>>()?))
}

/// Comparisons with constants, carried over join keys: from `a = b` and `a < 5` follows `b < 5`.
pub fn carried_over(known: &[Expr], joining: &[Expr], to: &ColumnSet) -> Vec<Expr> {
    let mut derived = Vec::new();
    for [first, second] in joining.iter().filter_map(|condition| JoinKey::operands(condition)?.columns()) {
        let (source, target) = if to.contains(&second.id) { (first, second) } else { (second, first) };
        let comparable = source.ty == target.ty || (source.ty.kind().is_integer() && target.ty.kind().is_integer());
        if !comparable || !to.contains(&target.id) || to.contains(&source.id) {
            continue;
        }
        let restricts = |condition: &&Expr| match condition.as_call() {
            Some((Function::Operator(operator) | Function::Quantified { operator, all: false }, [value, constant])) => {
                COMPARISONS.contains(&operator.as_str())
                    && value.as_column() == Some(source)
                    && constant.is_constant()
                    && !constant.may_fail()
            }
            _ => false,
        };
        derived.extend(
            known.iter().filter(restricts).map(|it| it.clone().substituted(&[(source.id, target.expr())].into())),
        );
    }
    derived
}
