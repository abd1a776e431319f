//! Tells the native kernels where a `timestamptz` is in effect a `timestamp`. They know no other time zone.

use crate::plan::*;
use crate::types::Kind;

fn mark(expr: &mut Expr) {
    let Expr::Call(call) = expr else { return };
    call.args.iter_mut().for_each(mark);
    let has_zone = call.args.iter().map(Expr::ty).chain([&call.ty]).any(|ty| ty.kind() == Kind::TimestampTz);
    let computes = matches!(call.function, Function::Operator(_) | Function::Named(_) | Function::Cast(_));
    // Its text shows the zone, even that of UTC.
    call.traits.in_utc = has_zone && computes && !call.ty.kind().is_text();
}

/// For the plan of a session whose time zone is UTC.
pub fn mark_calls(plan: &mut Plan) {
    plan.visit_mut(&mut |plan| plan.op.exprs_mut().into_iter().for_each(mark));
}
