//! The `FROM` clause.

use itertools::Itertools;
use sqlparser::ast;

use super::scope::{ScopeColumn, attach};
use super::subquery::conjuncts;
use super::{Binder, Bound, argument_exprs, as_call, spelled, unnested, unsupported};
use crate::error::Result;
use crate::plan::*;
use crate::sql::parse::{WHOLE_ROW, is_numbered};
use crate::types::Type;

#[derive(Default)]
pub(super) struct Relation {
    pub plan: Plan,
    pub columns: Vec<ScopeColumn>,
    pub order: Vec<SortKey>,
}

impl Relation {
    fn named(bound: Bound, name: &str) -> Self {
        let columns = bound.columns.iter().map(|it| ScopeColumn::new(Some(name), &it.name, it.expr())).collect();
        Self { plan: bound.plan, columns, order: bound.order }
    }

    fn aliased(mut self, alias: Option<&ast::TableAlias>) -> Self {
        let Some(alias) = alias else { return self };
        self.columns.retain(|column| !column.merged_away);
        for (at, column) in self.columns.iter_mut().enumerate() {
            column.relation = Some(alias.name.value.clone());
            if let Some(renamed) = alias.columns.get(at) {
                column.name = renamed.name.value.clone();
            }
        }
        self
    }
}

fn join_or_apply(left: Plan, kind: JoinKind, right: Plan, on: Vec<Expr>) -> Plan {
    if right.uses_any(&left.ids()) { left.apply(kind, right, on) } else { left.join(kind, right, on) }
}

impl Binder<'_> {
    pub(super) fn relations(&mut self, items: &[ast::TableWithJoins]) -> Result<Relation> {
        let Some((first, rest)) = items.split_first() else { return Ok(Relation::default()) };
        rest.iter().try_fold(self.joined(first)?, |left, item| {
            let right = self.in_scope(&left.columns, |binder| binder.joined(item))?;
            self.join(left, right, &ast::JoinOperator::CrossJoin(ast::JoinConstraint::None))
        })
    }

    fn in_scope<T>(&mut self, columns: &[ScopeColumn], bind: impl FnOnce(&mut Self) -> T) -> T {
        self.environment.scopes.push(columns.to_vec());
        let bound = bind(self);
        self.environment.scopes.pop();
        bound
    }

    fn joined(&mut self, item: &ast::TableWithJoins) -> Result<Relation> {
        item.joins.iter().try_fold(self.factor(&item.relation)?, |left, join| {
            let right = self.in_scope(&left.columns, |binder| binder.factor(&join.relation))?;
            self.join(left, right, &join.join_operator)
        })
    }

    fn join(&mut self, mut left: Relation, mut right: Relation, operator: &ast::JoinOperator) -> Result<Relation> {
        use ast::JoinOperator::*;
        let (kind, swapped, constraint) = match operator {
            Join(constraint) | Inner(constraint) | CrossJoin(constraint) => (JoinKind::Inner, false, constraint),
            Left(constraint) | LeftOuter(constraint) => (JoinKind::Left, false, constraint),
            Right(constraint) | RightOuter(constraint) => (JoinKind::Left, true, constraint),
            FullOuter(constraint) => (JoinKind::Full, false, constraint),
            _ => return unsupported("this kind of join"),
        };
        let (mut columns, mut on) = (Vec::new(), Vec::new());
        for name in if let ast::JoinConstraint::Using(names) = constraint { &names[..] } else { &[] } {
            let name = spelled(name);
            let [from_left, from_right] = Self::merge(&name, [&mut left, &mut right])?;
            on.push(self.unnamed_equality(from_left.clone(), from_right.clone())?);
            let ty = self.dictionary.common_type([from_left.ty(), from_right.ty()])?;
            let [from_left, from_right] = [from_left.cast(&ty), from_right.cast(&ty)];
            let merged = match (kind, swapped) {
                (JoinKind::Full, _) => from_left.or_else(from_right),
                (_, true) => from_right,
                (_, false) => from_left,
            };
            columns.push(ScopeColumn::new(None, &name, merged));
        }
        columns.extend(left.columns.into_iter().chain(right.columns));
        let [left, right] = if swapped { [right.plan, left.plan] } else { [left.plan, right.plan] };
        let plan = match constraint {
            ast::JoinConstraint::On(condition) => {
                self.in_scope(&columns, |binder| binder.join_on(left, kind, right, condition))?
            }
            ast::JoinConstraint::Using(_) | ast::JoinConstraint::None => join_or_apply(left, kind, right, on),
            _ => return unsupported("this join condition"),
        };
        Ok(Relation { plan, columns, order: Vec::new() })
    }

    /// The two columns that `USING` names.
    fn merge(name: &str, sides: [&mut Relation; 2]) -> Result<[Expr; 2]> {
        let values = sides.map(|side| {
            let column = side.columns.iter_mut().find(|column| column.name == name && !column.merged_away)?;
            column.merged_away = true;
            Some(column.value.clone())
        });
        let [Some(left), Some(right)] = values else { return unsupported(format!("USING ({name})")) };
        Ok([left, right])
    }

    fn join_on(&mut self, mut left: Plan, kind: JoinKind, mut right: Plan, condition: &ast::Expr) -> Result<Plan> {
        if kind == JoinKind::Inner {
            return self.restrict(join_or_apply(left, kind, right, Vec::new()), condition);
        }
        let on = Expr::all(self.exprs(conjuncts(condition))?).into_conjuncts();
        for subquery in std::mem::take(&mut self.pending.subqueries) {
            if !subquery.uses_any(&right.ids()) {
                left = attach(left, vec![subquery]);
            } else if kind == JoinKind::Left || !subquery.uses_any(&left.ids()) {
                right = attach(right, vec![subquery]);
            } else {
                return unsupported("a subquery over both sides of a FULL JOIN");
            }
        }
        Ok(join_or_apply(left, kind, right, on))
    }

    fn factor(&mut self, factor: &ast::TableFactor) -> Result<Relation> {
        use ast::TableFactor::*;
        let (relation, alias) = match factor {
            Table { name, args: Some(ast::TableFunctionArgs { args, .. }), alias, with_ordinality, .. }
            | Function { name, args, alias, with_ordinality, .. } => {
                let calls = match spelled(name) {
                    name if name == "%rows_from" => argument_exprs(args).into_iter().map(call_syntax).try_collect()?,
                    name if name == "UNNEST" => {
                        args.iter().map(|array| ("unnest".into(), vec![array.clone()])).collect()
                    }
                    name => vec![(name, args.clone())],
                };
                (self.functions(calls, *with_ordinality, alias.as_ref())?, alias)
            }
            UNNEST { array_exprs, alias, with_ordinality, .. } => {
                let argument = |array: &ast::Expr| ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(array.clone()));
                let calls = array_exprs.iter().map(|array| ("unnest".to_owned(), vec![argument(array)])).collect();
                (self.functions(calls, *with_ordinality, alias.as_ref())?, alias)
            }
            Table { name, alias, sample: None, inheritance, .. } => {
                (self.table(name, alias.as_ref(), inheritance.is_some())?, alias)
            }
            Table { name, alias, sample: Some(sample), inheritance, .. } => {
                let (relation, chosen) =
                    (self.table(name, alias.as_ref(), inheritance.is_some())?, self.sample_condition(sample)?);
                (Relation { plan: relation.plan.filter(vec![chosen]), ..relation }, alias)
            }
            Derived { subquery, alias, .. } => (Relation::named(self.query(subquery)?, ""), alias),
            NestedJoin { table_with_joins, alias: None } => return self.joined(table_with_joins),
            NestedJoin { table_with_joins, alias } => (self.joined(table_with_joins)?, alias),
            _ => return unsupported("this item of FROM"),
        };
        let names = |relation: &Relation| relation.columns.iter().map(|column| column.name.clone()).collect_vec();
        let visible = relation.columns.iter().filter(|it| !it.merged_away).map(|it| it.name.clone()).collect_vec();
        let (declared, relation) = (names(&relation), relation.aliased(alias.as_ref()));
        // Aliases rename the fields of an anonymous row, but not those of a named type.
        let fields = match factor {
            _ if !self.reads_whole_rows => return Ok(relation),
            Table { name, args: None, .. } if self.cte(&spelled(name)).is_none() => declared,
            // But PostgreSQL also makes up aliases, where names would clash in its text.
            Table { args: None, .. } | Derived { .. } | NestedJoin { .. } => {
                let clashes =
                    |name: &String| self.merges_columns || visible.iter().filter(|it| *it == name).count() > 1;
                let own = |(alias, name): (String, String)| {
                    if is_numbered(&alias, &name) && clashes(&name) { name } else { alias }
                };
                names(&relation).into_iter().zip(visible.clone()).map(own).collect()
            }
            _ if declared == names(&relation) => declared,
            _ => return Ok(relation),
        };
        Ok(self.with_whole_row(relation, fields))
    }

    /// Both built-in methods are served row by row, as `BERNOULLI` is.
    fn sample_condition(&mut self, sample: &ast::TableSampleKind) -> Result<Expr> {
        let (ast::TableSampleKind::BeforeTableAlias(sample) | ast::TableSampleKind::AfterTableAlias(sample)) = sample;
        if let Some((method, arguments)) = sample.quantity.as_ref().and_then(|quantity| as_call(&quantity.value))
            && sample.seed.is_none()
            && matches!(method.as_str(), "bernoulli" | "system")
            && let [percent] = &self.exprs(arguments)?[..]
            && let Some(percent @ 0.0..=100.0) = percent.as_text().and_then(|text| text.parse::<f64>().ok())
        {
            return Ok(self
                .builtin("random", Vec::new())?
                .compare("<", Expr::literal(Type::float8(), percent / 100.0)));
        }
        unsupported("this TABLESAMPLE")
    }

    fn cte(&self, name: &str) -> Option<&Bound> {
        self.environment.ctes.iter().rfind(|(known, _)| known == name).map(|(_, cte)| cte)
    }

    /// A marker tells a row of NULLs from the missing row of an outer join.
    fn with_whole_row(&self, mut relation: Relation, names: Vec<String>) -> Relation {
        let marker = self.factory.named("is_present", Type::bool());
        let fields = relation.columns.iter().map(|column| column.value.clone()).collect();
        let row = Expr::call(Function::NamedRow(names), fields, Type::record(), Traits::LAX).only_if(marker.expr());
        let name = relation.columns.first().and_then(|column| column.relation.as_deref());
        relation.columns.push(ScopeColumn { merged_away: true, ..ScopeColumn::new(name, WHOLE_ROW, row) });
        Relation { plan: relation.plan.extend(vec![(marker, Expr::boolean(true))]), ..relation }
    }

    fn table(&mut self, name: &ast::ObjectName, alias: Option<&ast::TableAlias>, only: bool) -> Result<Relation> {
        let last = name.0.last().and_then(|part| part.as_ident()).map_or("", |ident| &ident.value);
        let name = spelled(name);
        if let Some(cte) = self.cte(&name) {
            return Ok(Relation::named(self.copy_of(&cte.clone())?, last));
        }
        let Some(relation) = self.sources.relations.get(&name) else {
            return unsupported(format!("the relation {name}"));
        };
        if let Some(view) = relation.view.as_ref().filter(|_| relation.reads_shards) {
            return Ok(Relation::named(self.view(view, &relation.table)?, last));
        }
        let own_name = alias.map_or(last, |alias| &alias.name.value);
        if !std::mem::take(&mut self.is_under_policy)
            && let Some(condition) =
                self.sources.row_condition(relation, &self.role, Some(own_name).filter(|_| self.inlining == 0))
        {
            return Ok(Relation::named(self.permitted_rows(&relation.table, condition)?, last));
        }
        if only && !relation.reads_shards {
            return unsupported("ONLY");
        }
        let table = relation.table.clone();
        let columns =
            table.columns.iter().map(|column| self.factory.named(&column.sql_name, column.ty.clone())).collect_vec();
        let scan = Scan {
            table,
            columns: columns.iter().cloned().zip(0..).collect(),
            shards: None,
            wanted: None,
            table_rows: relation.table.statistics.rows,
            sample: None,
            key_filters: Vec::new(),
        };
        Ok(Relation::named(Bound::unordered(Plan::leaf(Op::Scan(scan)), columns), last))
    }

    fn functions(
        &mut self,
        calls: Vec<(String, Vec<ast::FunctionArg>)>,
        ordinality: bool,
        alias: Option<&ast::TableAlias>,
    ) -> Result<Relation> {
        let defined = alias
            .iter()
            .flat_map(|alias| &alias.columns)
            .filter_map(|it| Some((&it.name.value, it.data_type.as_ref()?)));
        let defined = defined.map(|(name, ty)| (name.clone(), super::expr::spelled_type(ty))).collect_vec();
        let (mut exprs, mut outputs) = (Vec::new(), Vec::new());
        let single = calls.len() == 1 && !ordinality;
        for (name, arguments) in calls {
            let call = self.resolve_call(&name, &arguments)?;
            let own = self.outputs_of(&call, &defined)?;
            if let Some(bound) = single.then(|| self.table_function(&call, &own)).transpose()?.flatten() {
                return Ok(self.after_subqueries(bound));
            } else if !defined.is_empty() && own.iter().any(|(field, _)| self.dictionary.holds_domain(field.oid)) {
                return unsupported("a domain among a function's columns");
            }
            let expr = self.call_expr(call);
            outputs.extend(own.into_iter().map(|(field, ty)| (field.name, ty)));
            exprs.push(expr);
        }
        let mut columns = outputs.into_iter().map(|(name, ty)| self.factory.named(&name, ty)).collect_vec();
        // Queries rely on a function's results coming in their order, so these are always numbered.
        let position = self.factory.named("ordinality", Type::int8());
        columns.push(position.clone());
        let definitions =
            (!defined.is_empty()).then(|| defined.iter().map(|(name, ty)| format!("{name} {ty}")).join(", "));
        let style = ExpandStyle::From { ordinality: true, definitions };
        let input = attach(Plan::default(), std::mem::take(&mut self.pending.subqueries));
        let plan = input.then(Op::Expand(Expand { calls: exprs, columns: columns.clone(), style, outer: None }));
        columns.truncate(columns.len() - usize::from(!ordinality));
        Ok(Relation::named(Bound { plan, columns, order: vec![SortKey::ascending(&position)] }, ""))
    }

    /// Puts the subqueries among a function's arguments before its body.
    fn after_subqueries(&mut self, mut bound: Bound) -> Relation {
        if !self.pending.subqueries.is_empty() {
            let arguments = attach(Plan::default(), std::mem::take(&mut self.pending.subqueries));
            bound.plan = arguments.apply(JoinKind::Inner, bound.plan, Vec::new());
        }
        Relation::named(bound, "")
    }
}

fn call_syntax(expr: &ast::Expr) -> Result<(String, Vec<ast::FunctionArg>)> {
    match unnested(expr) {
        ast::Expr::Function(ast::Function { name, args: ast::FunctionArguments::List(list), .. }) => {
            Ok((spelled(name), list.args.clone()))
        }
        _ => unsupported("this item of ROWS FROM"),
    }
}
