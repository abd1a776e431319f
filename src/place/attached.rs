//! What may go into a statement on attached shards.
//!
//! An application's database has none of Shoal's helpers, and its functions and types only share their names with
//! the catalog's. An operator that needs any of these stays out of the statement, and gets its rows.

use std::cell::RefCell;

use super::locale;
use crate::catalog::Table;
use crate::catalog::attachment::LocaleFit;
use crate::database::postgres::attached::TOO_MANY_ROWS;
use crate::database::postgres::moments;
use crate::native::obstacle;
use crate::plan::dataflow::Dataflow;
use crate::plan::*;
use crate::types::Type;

/// The tables that a plan scans outside its statements.
pub fn tables(plan: &Plan) -> Vec<&Table> {
    plan.scans().into_iter().map(|scan| &*scan.table).collect()
}

pub(super) fn reads_attached(plan: &Plan) -> bool {
    plan.contains(&|op| matches!(op, Op::Scan(scan) if scan.table.is_attached()))
}

pub(crate) fn has_attached(dataflow: &Dataflow) -> bool {
    let reads = |op: &Op| matches!(op, Op::Sql(fragment) if reads_attached(&fragment.plan));
    dataflow.stages.iter().any(|stage| stage.plan.contains(&reads))
}

/// PostgreSQL's own objects are spelled without a schema.
pub(crate) fn is_users(name: &str) -> bool {
    name.split('"').step_by(2).any(|unquoted| unquoted.contains('.'))
}

fn routine_of(expr: &Expr) -> Option<&str> {
    match expr.as_call()?.0 {
        Function::Named(name) | Function::Operator(name) | Function::Quantified { operator: name, .. } => Some(name),
        // A call with named arguments.
        Function::Syntax(pieces) => Some(pieces.first()?.split_once('(')?.0),
        _ => None,
    }
}

/// The names of the functions, operators and aggregates that an operator calls.
fn routines(op: &Op) -> Vec<&str> {
    fn collect<'e>(expr: &'e Expr, names: &mut Vec<&'e str>) {
        names.extend(routine_of(expr));
        expr.args().iter().for_each(|arg| collect(arg, names));
    }
    let mut names = match op {
        Op::Aggregate(Aggregate { calls, .. }) | Op::Window(Window { calls, .. }) => {
            calls.iter().map(|(_, call)| &*call.name).filter(|name| !moments::STATES.contains(name)).collect()
        }
        _ => Vec::new(),
    };
    op.exprs().into_iter().for_each(|expr| collect(expr, &mut names));
    names
}

pub fn users_routines(plan: &Plan) -> Vec<&str> {
    let mut names = Vec::new();
    plan.visit(&mut |plan| names.extend(routines(&plan.op)));
    names.retain(|name| is_users(name) && !name.starts_with("shoal."));
    names
}

/// Whether any value in the plan has a type that passes the test.
pub fn has_type(plan: &Plan, test: &impl Fn(&Type) -> bool) -> bool {
    let makes_columns = plan.inputs.is_empty() || matches!(plan.op, Op::Expand(_));
    (makes_columns && plan.columns().iter().any(|column| test(&column.ty)))
        || plan.op.exprs().into_iter().any(|expr| expr.contains(&mut |part| test(part.ty())))
        || plan.inputs.iter().any(|input| has_type(input, test))
}

/// Those that [`has_type`] tests.
pub(crate) fn types_in(plan: &Plan) -> Vec<Type> {
    let types = RefCell::new(Vec::new());
    has_type(plan, &|ty| {
        types.borrow_mut().push(ty.clone());
        false
    });
    types.into_inner()
}

fn reaches_other_engine(plan: &Plan, fit: &LocaleFit) -> bool {
    let holders = tables(plan).into_iter().flat_map(|table| &table.shards).flat_map(|shards| &shards.placements);
    holders.flatten().any(|worker| fit.native_only.contains(worker))
}

fn is_native(plan: &Plan) -> bool {
    let runs = match &plan.op {
        Op::Scan(scan) => scan.table.is_attached(),
        Op::Receive(_) | Op::Input { .. } => true,
        // For PostgreSQL's shards it would be spelled out.
        op if op
            .exprs()
            .iter()
            .any(|it| it.contains(&mut |part| matches!(part.as_call(), Some((Function::OnlyRow, _))))) =>
        {
            false
        }
        op => !op.is_volatile() && obstacle(plan).is_none(),
    };
    runs && plan.inputs.iter().all(is_native)
}

/// Whether every database that has the plan's tables would give the catalog's answer.
pub(super) fn can_fuse(plan: &Plan, fit: &LocaleFit) -> bool {
    if !reads_attached(plan) {
        return true;
    }
    // A database in another locale would need clauses that no native operator has.
    let is_adapted = fit.is_foreign && plan.size() > 1 && has_type(plan, &|ty| ty.collation.is_some());
    if reaches_other_engine(plan, fit) && (is_adapted || !is_native(plan)) {
        return false;
    }
    let tables = tables(plan);
    let comes_with = |table: &Table, name: &str| match table.shards.as_ref().and_then(|it| it.attachment.as_ref()) {
        Some(attachment) => attachment.objects.contains(name),
        None => table.columns.iter().any(|it| it.ty.name() == name || it.ty.collation_name() == Some(name)),
    };
    let is_lacking = |name: &str| is_users(name) && !tables.iter().any(|table| comes_with(table, name));
    !plan.contains(&|op| routines(op).into_iter().any(is_lacking))
        && !has_type(plan, &|ty| is_lacking(ty.name()) || ty.collation_name().is_some_and(is_lacking))
        && (!fit.is_foreign || locale::adapted(plan, fit).is_some())
}

/// A statement that also reads Shoal's own tables may have to go through a branch, where nothing is verified.
pub(super) fn is_mixed(plan: &Plan) -> bool {
    reads_attached(plan) && !tables(plan).iter().all(|table| table.is_attached())
}

/// A whole query as one statement, unless attached tables are in the way.
pub fn routable(plan: Plan, fit: &LocaleFit) -> Option<Plan> {
    (!is_mixed(&plan) && !reaches_other_engine(&plan, fit) && can_fuse(&plan, fit)).then(|| adapted(plan, fit))
}

/// A plan that [`can_fuse`], as an application's database can run it.
pub(super) fn adapted(plan: Plan, fit: &LocaleFit) -> Plan {
    if !reads_attached(&plan) {
        return plan;
    }
    let mut plan = fit.is_foreign.then(|| locale::adapted(&plan, fit)).flatten().unwrap_or(plan);
    plan.visit_mut(&mut |plan| plan.op.exprs_mut().into_iter().for_each(spell_out_only_row));
    plan
}

fn spell_out_only_row(expr: &mut Expr) {
    let Expr::Call(call) = expr else { return };
    call.args.iter_mut().for_each(spell_out_only_row);
    if call.function == Function::OnlyRow {
        let raise = format!(" > 1 THEN concat('{TOO_MANY_ROWS}', ");
        let pieces = ["CASE WHEN CASE WHEN ", &raise, ")::boolean ELSE true END THEN ", " END"];
        call.function = Function::Syntax(pieces.map(String::from).into());
        call.args.insert(0, call.args[0].clone());
    }
}

/// `Filter(a AND f(b))` becomes `Filter(f(b))` over `Filter(a)`, if only `a` can reach the shards.
pub(super) fn split_filter(plan: &mut Plan, fit: &LocaleFit) {
    if !matches!(plan.op, Op::Filter(_)) || can_fuse(plan, fit) {
        return;
    }
    let (input, Op::Filter(conditions)) = (plan.take_input(0), std::mem::take(plan).op) else { return };
    // A condition that can fail may count on those before it.
    let mut is_guarded = false;
    let (pushed, kept) = conditions.into_iter().partition(|condition| {
        let pushes =
            !(is_guarded && condition.may_fail()) && can_fuse(&input.clone().filter(vec![condition.clone()]), fit);
        is_guarded |= !pushes;
        pushes
    });
    *plan = input.filter(pushed).filter(kept);
}
