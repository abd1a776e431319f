//! The states of PostgreSQL's statistical aggregates, put together from aggregates that every database has.

use itertools::Itertools;

use crate::plan::print::Printer;
use crate::plan::{AggregateCall, Expr};

/// The states that a shard computes. Merging them takes Shoal's own aggregates.
pub const STATES: [&str; 2] = ["shoal.moments", "shoal.co_moments"];

/// The array that `float8_accum` or `float8_regr_accum` would have made, if the call stands for one.
pub fn state(call: &AggregateCall, printer: Printer) -> Option<String> {
    let (y, x) = call.args.first().zip(call.args.last()).filter(|_| STATES.contains(&&*call.name))?;
    let given = (call.args.len() > 1).then(|| Expr::all([y, x].map(|value| value.clone().test_not_null())));
    let part = |name: &str, args: &[&Expr]| {
        let part = AggregateCall { name: name.into(), args: args.iter().copied().cloned().collect(), ..call.clone() };
        format!("COALESCE({}, 0)", printer.aggregate(&part.filtered(given.clone())))
    };
    let mut parts = vec![part("count", &[x]), part("sum", &[x]), part("regr_sxx", &[y, x])];
    if call.args.len() > 1 {
        parts.extend([part("sum", &[y]), part("regr_syy", &[y, x]), part("regr_sxy", &[y, x])]);
    }
    Some(format!("ARRAY[{}]", parts.iter().format(", ")))
}
