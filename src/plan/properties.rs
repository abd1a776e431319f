//! What is certain of a plan and its rows.

use super::*;

impl Plan {
    pub fn may_fail(&self) -> bool {
        self.contains(&|op| op.exprs().into_iter().any(Expr::may_fail))
    }

    pub fn uses_any(&self, ids: &ColumnSet) -> bool {
        self.contains(&|op| op.exprs().iter().any(|expr| expr.uses_any(ids)))
    }

    /// The columns that it reads from an enclosing query.
    pub fn outer_columns(&self) -> Vec<Column> {
        let mut outer: Vec<Column> = self.inputs.iter().flat_map(Plan::outer_columns).collect();
        self.op.exprs().into_iter().for_each(|expr| expr.for_each_column(&mut |column| outer.push(column.clone())));
        if outer.is_empty() {
            return outer;
        }
        let mut bound: ColumnSet = self.inputs.iter().flat_map(Plan::ids).collect();
        if let Op::Expand(expand) = &self.op {
            bound.extend(ids_of(&expand.columns));
        }
        outer.retain(|column| bound.insert(column.id));
        outer
    }

    /// Whether it reads the work table of a recursive CTE around it.
    pub fn reads_outer_work_table(&self) -> bool {
        let (mut read, mut own) = (ColumnSet::new(), ColumnSet::new());
        self.visit(&mut |plan| match plan.op {
            Op::WorkTable { id, .. } => _ = read.insert(id),
            Op::Recursive { id, .. } => _ = own.insert(id),
            _ => {}
        });
        !read.is_subset(&own)
    }

    /// Whether it can be computed apart from what surrounds it.
    pub fn stands_alone(&self) -> bool {
        self.outer_columns().is_empty() && !self.reads_outer_work_table()
    }

    /// Whether computing it twice is certain to give the same rows, down to which of 1.0 and 1.00 stands for a group.
    pub fn is_repeatable(&self) -> bool {
        let picks = |Aggregate { keys, calls, .. }: &Aggregate| {
            let extremes = calls.iter().filter(|(_, call)| call.name == "min" || call.name == "max");
            let mut picked = keys.iter().map(|(column, _)| column).chain(extremes.map(|(column, _)| column));
            picked.any(|column| !column.ty.equal_means_identical())
        };
        !self.contains(&|op| !op.is_repeatable() || matches!(op, Op::Aggregate(aggregate) if picks(aggregate)))
    }

    pub fn is_one_row(&self) -> bool {
        match &self.op {
            Op::Aggregate(aggregate) => {
                aggregate.keys.is_empty() && matches!(aggregate.phase, Phase::Whole | Phase::Final)
            }
            Op::Values { rows, .. } => rows.len() == 1,
            Op::Project(_) => self.inputs[0].is_one_row(),
            Op::Join(join) | Op::Apply(join) => {
                join.kind == JoinKind::Inner && join.on.is_empty() && self.inputs.iter().all(Plan::is_one_row)
            }
            _ => false,
        }
    }

    /// Whether the expression is certain not to be NULL on any of its rows.
    pub fn is_never_null(&self, expr: &Expr) -> bool {
        let column = match expr.without_relabeling() {
            Expr::Column(column) => column,
            other => return other.as_text().is_some(),
        };
        let of = |items: &[(Column, Expr)]| {
            items.iter().any(|(made, expr)| made.id == column.id && self.inputs[0].is_never_null(expr))
        };
        let rejected = |conditions: &[Expr]| conditions.iter().any(|it| it.rejects_nulls_of(&[column.id].into()));
        match &self.op {
            Op::Scan(scan) => scan.columns.iter().any(|(made, at)| made == column && scan.table.columns[*at].not_null),
            Op::Project(items) | Op::Aggregate(Aggregate { keys: items, .. }) => of(items),
            Op::Filter(conditions) if rejected(conditions) => true,
            Op::Join(join) | Op::Apply(join) => match join.kind {
                JoinKind::Inner => rejected(&join.on) || self.inputs.iter().any(|input| input.is_never_null(expr)),
                JoinKind::Full => false,
                _ => self.inputs[LEFT].is_never_null(expr),
            },
            Op::Filter(_) | Op::Sort(_) | Op::Window(_) => self.inputs[0].is_never_null(expr),
            _ => false,
        }
    }
}
