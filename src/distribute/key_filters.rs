//! Carries a join filter down to the scans that its column comes from, across joins, groups and exchanges.

use crate::plan::*;

/// Restricts the plan to rows whose columns are among a filter's keys. Tells whether any scan takes part.
pub fn push_key_filters(plan: &mut Plan, columns: &[Column], filter: FilterId) -> bool {
    let usable = columns.iter().enumerate().filter(|(_, column)| can_filter_in_sql(&column.ty));
    usable.filter(|(key, column)| push_key_filter(plan, column.id, filter, *key)).count() > 0
}

fn push_key_filter(plan: &mut Plan, column: ColumnId, filter: FilterId, key: usize) -> bool {
    let mut targets: Vec<(usize, ColumnId)> = Vec::new();
    match &mut plan.op {
        Op::Scan(scan) if scan.table.shards.is_some() => {
            let Some((_, at)) = scan.columns.iter().find(|(own, _)| own.id == column) else { return false };
            let distinct = scan.table.statistics.columns.get(&scan.table.columns[*at].name).map(|it| it.distinct);
            scan.key_filters.push(KeyFilter { filter, key, column: *at, distinct });
            return true;
        }
        Op::Project(items) | Op::Aggregate(Aggregate { keys: items, .. }) => {
            let source = items
                .iter()
                .find(|(made, _)| made.id == column)
                .and_then(|(_, expr)| expr.without_relabeling().as_column());
            targets.extend(source.map(|source| (0, source.id)));
        }
        Op::Union { columns, arms } => {
            let at = columns.iter().position(|own| own.id == column);
            targets.extend(arms.iter().enumerate().filter_map(|(input, arm)| Some((input, arm[at?].id))));
        }
        Op::Join(join) => {
            let left = plan.inputs[LEFT].ids();
            let side = if left.contains(&column) { LEFT } else { RIGHT };
            if !join.kind.keeps_unmatched(1 - side) {
                targets.push((side, column));
                let pairs = join.on.iter().filter_map(|condition| JoinKey::of(condition, &left)?.columns());
                targets.extend(
                    pairs.filter(|pair| pair[side].id == column).map(|pair| (1 - side, pair[1 - side].id)).take(1),
                );
            }
        }
        Op::Window(window)
            if !window.over.partition.iter().any(|key| key.as_column().is_some_and(|key| key.id == column)) => {}
        Op::Filter(_) | Op::Window(_) | Op::Expand(_) | Op::Exchange(_) | Op::Publish { .. } => {
            targets.push((0, column))
        }
        _ => {}
    }
    let pushed =
        targets.into_iter().map(|(input, column)| push_key_filter(&mut plan.inputs[input], column, filter, key));
    pushed.filter(|used| *used).count() > 0
}
