//! Lowers one operator of a plan to DataFusion's.

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion_common::{JoinSide, JoinType, NullEquality};
use datafusion_physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion_physical_plan::empty::EmptyExec;
use datafusion_physical_plan::filter::FilterExec;
use datafusion_physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion_physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion_physical_plan::limit::GlobalLimitExec;
use datafusion_physical_plan::projection::ProjectionExec;
use datafusion_physical_plan::sorts::sort::SortExec;
use datafusion_physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use futures::{StreamExt, stream};
use itertools::Itertools;

use super::bridge::{Operator, source};
use super::expr::{Compiler, declined};
use super::memory::compacted;
use super::{Batches, aggregate};
use crate::error::{Error, Result};
use crate::plan::*;
use crate::types::binary::batch_of;
use crate::types::{schema_of, text};

/// A larger limit sorts everything, which can spill.
const LARGEST_TOP_N: usize = 100_000;

pub fn lower(plan: &Plan, mut inputs: Vec<Batches>) -> Result<Operator> {
    if matches!(plan.op, Op::Sort(_)) {
        inputs = inputs.into_iter().map(|rows| rows.map(|batch| compacted(batch?)).boxed()).collect();
    }
    let columns = plan.inputs.iter().map(Plan::columns).collect_vec();
    let inputs: Vec<_> =
        inputs.into_iter().zip(&columns).map(|(rows, columns)| source(vec![rows], columns)).try_collect()?;
    match (&plan.op, &inputs[..]) {
        (Op::Values { columns, rows }, []) => values(columns, rows),
        (Op::Filter(conditions), [input]) => {
            Ok(Arc::new(FilterExec::try_new(Compiler(&columns[0]).conditions(conditions)?, input.clone())?))
        }
        (Op::Project(items), [input]) => project(input.clone(), &columns[0], items.iter().map(|(_, expr)| expr)),
        (Op::Aggregate(aggregate), [input]) => aggregate::lower(aggregate, input.clone(), &columns[0]),
        (Op::Sort(order), [input]) => sort(order, input.clone(), &columns[0]),
        (Op::Join(on), _) => join(on, &inputs, &columns),
        (Op::Expand(_), _) => declined("set-returning functions"),
        _ => declined("recursion"),
    }
}

pub fn project<'e>(input: Operator, columns: &[Column], exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Operator> {
    let items = exprs.into_iter().enumerate().map(|(at, expr)| Ok((Compiler(columns).value(expr)?, format!("c{at}"))));
    Ok(Arc::new(ProjectionExec::try_new(items.collect::<Result<Vec<_>>>()?, input)?))
}

/// Some of a stream's columns.
pub fn pick(rows: Batches, columns: &[Column], wanted: &[Column]) -> Result<Operator> {
    project(source(vec![rows], columns)?, columns, &wanted.iter().map(Column::expr).collect_vec())
}

pub fn values(columns: &[Column], rows: &[Vec<Expr>]) -> Result<Operator> {
    let literals = rows.iter().flatten().all(Expr::is_literal);
    let array = |(at, column): (usize, &Column)| {
        text::parse(rows.iter().map(|row| row[at].as_text()), &column.ty).filter(|_| literals)
    };
    let Some(arrays) = columns.iter().enumerate().map(array).collect() else {
        return declined("form of these constants");
    };
    source(vec![stream::iter([batch_of(schema_of(kinds_of(columns)), arrays, rows.len())]).boxed()], columns)
}

pub fn sort_key(key: &SortKey, columns: &[Column]) -> Result<PhysicalSortExpr> {
    let options = SortOptions::new(key.descending, key.nulls_first);
    Ok(PhysicalSortExpr::new(Compiler(columns).order_key(&key.expr)?, options))
}

fn ordering(keys: &[SortKey], columns: &[Column]) -> Result<Option<LexOrdering>> {
    Ok(LexOrdering::new(keys.iter().map(|key| sort_key(key, columns)).collect::<Result<Vec<_>>>()?))
}

pub fn merge(inputs: Vec<Batches>, columns: &[Column], order: &[SortKey]) -> Result<Operator> {
    let ordering = ordering(order, columns)?.ok_or_else(|| Error::internal("a merge without an order"))?;
    Ok(Arc::new(SortPreservingMergeExec::new(ordering, source(inputs, columns)?)))
}

fn sort(sort: &Sort, mut input: Operator, columns: &[Column]) -> Result<Operator> {
    let (offset, limit) = (sort.offset(), sort.limit());
    if sort.with_ties {
        return declined("WITH TIES");
    } else if limit == Some(0) {
        return Ok(Arc::new(EmptyExec::new(input.schema())));
    }
    if let Some(ordering) = ordering(&sort.keys, columns)? {
        let top = limit.map(|limit| limit + offset).filter(|top| *top <= LARGEST_TOP_N);
        input = Arc::new(SortExec::new(ordering, input).with_fetch(top));
    }
    Ok(if sort.drops_rows() { Arc::new(GlobalLimitExec::new(input, offset, limit)) } else { input })
}

/// DataFusion always builds its left input.
fn join(join: &Join, inputs: &[Operator], columns: &[Vec<Column>]) -> Result<Operator> {
    let (build, probe) = (join.build, 1 - join.build);
    let join_type = match join.kind {
        JoinKind::Inner => JoinType::Inner,
        JoinKind::Left => JoinType::Left,
        JoinKind::Full => JoinType::Full,
        JoinKind::Semi => JoinType::LeftSemi,
        JoinKind::Anti => JoinType::LeftAnti,
    };
    let join_type = if build == LEFT { join_type } else { join_type.swap() };

    let left = ids_of(&columns[LEFT]);
    let keys = join.on.iter().map(|condition| JoinKey::of(condition, &left)).collect_vec();
    // NULLs match in all keys or in none, so where they must not, the condition is checked again.
    let nulls_match = keys.iter().flatten().any(|key| key.nulls_match);
    let checked = join.on.iter().zip(&keys).filter(|(_, key)| key.is_none_or(|key| key.nulls_match != nulls_match));
    let filter = join_filter(checked.map(|(condition, _)| condition).collect(), [&columns[build], &columns[probe]])?;

    let both = [&columns[build][..], &columns[probe]].concat();
    let position = |column: &Column| both.iter().position(|known| known == column);
    let projection = join.kind.shows_right().then(|| columns.iter().flatten().filter_map(position).collect());
    let (built, probed) = (inputs[build].clone(), inputs[probe].clone());
    let side = |key: &JoinKey, side: usize| Compiler(&columns[side]).equality_key(key.sides[side]);
    let on = keys.iter().flatten().map(|key| Ok((side(key, build)?, side(key, probe)?))).collect::<Result<Vec<_>>>()?;
    if on.is_empty() {
        return Ok(Arc::new(NestedLoopJoinExec::try_new(built, probed, filter, &join_type, projection)?));
    }
    let nulls = if nulls_match { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing };
    Ok(Arc::new(HashJoinExec::try_new(
        built,
        probed,
        on,
        filter,
        &join_type,
        projection,
        PartitionMode::CollectLeft,
        nulls,
        false,
    )?))
}

fn join_filter(conditions: Vec<&Expr>, sides: [&[Column]; 2]) -> Result<Option<JoinFilter>> {
    if conditions.is_empty() {
        return Ok(None);
    }
    let used: ColumnSet = conditions.iter().flat_map(|condition| condition.columns()).collect();
    let all = sides.into_iter().zip([JoinSide::Left, JoinSide::Right]).flat_map(|(columns, side)| {
        columns.iter().enumerate().map(move |(index, column)| (column.clone(), ColumnIndex { index, side }))
    });
    let (columns, indices): (Vec<_>, Vec<_>) = all.filter(|(column, _)| used.contains(&column.id)).unzip();
    Ok(Some(JoinFilter::new(Compiler(&columns).conditions(conditions)?, indices, schema_of(kinds_of(&columns)))))
}
