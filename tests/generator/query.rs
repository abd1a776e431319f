//! Nested queries whose rows are determined by the data alone.

use std::cell::Cell;

use itertools::Itertools;

use super::dice::Dice;
use super::schema::Family::{self, *};
use super::schema::Table;
use super::sql::{Role, Sql, list, sql, text};

type Columns = Vec<(String, Family)>;

#[derive(Clone, Default)]
pub struct Scope {
    pub own: Columns,
    /// The columns of enclosing queries.
    pub outer: Columns,
    /// With the CTEs in reach.
    pub tables: Vec<Table>,
}

impl Scope {
    pub fn nested(&self) -> Self {
        Self { own: Vec::new(), outer: [&self.outer[..], &self.own].concat(), tables: self.tables.clone() }
    }

    fn with(&self, own: Columns) -> Self {
        Self { own, ..self.clone() }
    }
}

pub struct Statement {
    pub sql: Sql,
    pub ordered: bool,
}

pub struct Generator<'a> {
    pub dice: &'a Dice,
    /// How many more subqueries the statement may have.
    nestings: Cell<usize>,
    names: Cell<usize>,
}

fn numbered(families: &[Family]) -> Columns {
    families.iter().enumerate().map(|(at, family)| (format!("x{at}"), *family)).collect()
}

fn names_of(columns: &Columns) -> String {
    columns.iter().map(|(name, _)| name).join(", ")
}

fn qualified(alias: &str, columns: &Columns) -> Columns {
    columns.iter().map(|(name, family)| (format!("{alias}.{name}"), *family)).collect()
}

pub fn statement(dice: &Dice, tables: &[Table]) -> Statement {
    let generator = Generator { dice, nestings: Cell::new(1 + dice.below(4)), names: Cell::new(0) };
    let columns = numbered(&generator.families());
    let families = columns.iter().map(|(_, family)| *family).collect_vec();
    let query = generator.query(&Scope { tables: tables.to_vec(), ..Default::default() }, &families);
    let shown = columns.iter().map(|(name, family)| sql(family.canonical(), [text(name)]));
    let ordered = dice.chance(25);
    let order = if ordered { generator.total_order(families.len()) } else { String::new() };
    let template = format!("SELECT $ FROM ($) q({}){order}", names_of(&columns));
    Statement { sql: sql(template, [list(shown), query]), ordered }
}

impl Generator<'_> {
    pub fn may_nest(&self) -> bool {
        self.nestings.replace(self.nestings.get().saturating_sub(1)) > 0
    }

    pub fn optional(&self, percent: usize, make: impl FnOnce() -> Sql) -> Sql {
        if self.dice.chance(percent) { make().acting_as(Role::Optional) } else { text("") }
    }

    fn name(&self, prefix: &str) -> String {
        format!("{prefix}{}", self.names.replace(self.names.get() + 1))
    }

    fn families(&self) -> Vec<Family> {
        [vec![Integer], self.dice.several(2, || Family::any(self.dice))].concat()
    }

    fn total_order(&self, columns: usize) -> String {
        format!(" ORDER BY {}", (1..=columns).map(|position| format!("{position}{}", self.direction())).join(", "))
    }

    pub fn query(&self, scope: &Scope, families: &[Family]) -> Sql {
        let query = match self.dice.below(20) {
            0..=2 if self.may_nest() => {
                let operator = self.dice.pick(&["UNION", "UNION", "INTERSECT", "EXCEPT"]);
                let arms = [self.query(scope, families), self.query(scope, families)];
                sql(format!("($) {operator}{} ($)", self.dice.pick(&["", " ALL"])), arms)
            }
            3 | 4 if self.may_nest() => self.with_cte(scope, families),
            5 | 6 => {
                let (order, count) = (self.total_order(families.len()), self.dice.below(5));
                let limit = match self.dice.below(4) {
                    0 => format!("{order} LIMIT {count} OFFSET {}", self.dice.below(3)),
                    1 => format!(" ORDER BY 1{} FETCH FIRST {count} ROWS WITH TIES", self.direction()),
                    _ => format!("{order} LIMIT {count}"),
                };
                sql("$$", [self.select(scope, families, ""), self.optional(100, || text(limit))])
            }
            7 => {
                let order = text(self.total_order(families.len()));
                sql("$$", [self.select(scope, families, "DISTINCT ON (1) "), order])
            }
            8 => self.select(scope, families, "DISTINCT "),
            _ => self.select(scope, families, ""),
        };
        query.acting_as(Role::Rows(families.to_vec()))
    }

    fn with_cte(&self, scope: &Scope, families: &[Family]) -> Sql {
        let name = self.name("w");
        let (head, own, body) = if self.dice.chance(25) {
            ("WITH RECURSIVE", vec![Integer, Integer], self.recursion(scope, &name))
        } else {
            let own = self.families();
            let body = self.query(scope, &own);
            ("WITH", own, body)
        };
        let (table, mut scope) = (Table { name, columns: numbered(&own) }, scope.clone());
        let hint = self.dice.pick(&["", "", "MATERIALIZED ", "NOT MATERIALIZED "]);
        let template = format!("{head} {}({}) AS {hint}($) SELECT * FROM ($) b", table.name, names_of(&table.columns));
        scope.tables.extend(vec![table; 2 * scope.tables.len()]);
        sql(template, [body, self.query(&scope, families)])
    }

    fn recursion(&self, scope: &Scope, name: &str) -> Sql {
        let ((start, first), (step, next)) = (self.table(scope), self.table(scope));
        let number = |columns: &Columns| self.value(&scope.with(columns.clone()), Integer, 0);
        let template = format!(
            "SELECT $::bigint, 0 FROM $ UNION{} \
             SELECT $::bigint, {name}.x1 + 1 FROM {name} JOIN $ ON {name}.x0 = $ WHERE {name}.x1 < 2",
            self.dice.pick(&["", " ALL"])
        );
        sql(template, [number(&first), start, number(&next), step, number(&next)])
    }

    fn select(&self, scope: &Scope, families: &[Family], distinct: &str) -> Sql {
        let (source, rows) = self.source(scope);
        if self.dice.chance(28) {
            return self.grouped(source, &rows, families, distinct);
        }
        let has_windows = self.dice.chance(15);
        let item = |family: &Family| match self.dice.below(30) {
            0..=14 if has_windows => self.window(&rows, *family),
            15 if *family == Integer && distinct.is_empty() => sql("unnest($)", [self.value(&rows, Array, 0)]),
            _ => self.value(&rows, *family, 2),
        };
        sql(format!("SELECT {distinct}$ FROM $"), [list(families.iter().map(item)), source])
    }

    fn grouped(&self, source: Sql, rows: &Scope, families: &[Family], distinct: &str) -> Sql {
        let keys = (0..self.dice.below(3)).map(|_| self.dice.pick(&rows.own)).collect_vec();
        let names = names_of(&keys);
        let clause = match self.dice.below(12) {
            _ if keys.is_empty() => "()".into(),
            0 => format!("ROLLUP ({names})"),
            1 => format!("CUBE ({names})"),
            2 => format!("GROUPING SETS (({names}), {}, ())", keys[0].0),
            _ => names.clone(),
        };
        let groups = rows.with(keys);
        let item = |family: &Family| match self.dice.below(12) {
            0 if *family == Integer && !names.is_empty() => text(format!("grouping({names})")),
            1 if !names.is_empty() => self.window(&groups, *family),
            2..=7 if groups.own.iter().any(|(_, own)| own == family) => self.value(&groups, *family, 1),
            _ => self.aggregate(rows, *family, ""),
        };
        let items = list(families.iter().map(item));
        let having = self.optional(30, || {
            let operands = [self.aggregate(rows, Integer, ""), self.value(&groups, Integer, 1)];
            sql(format!(" HAVING $ {} $", self.comparison()), operands)
        });
        sql(format!("SELECT {distinct}$ FROM $ GROUP BY {clause}$"), [items, source, having])
    }

    /// What follows `FROM`, up to the end of `WHERE`, and the scope that it opens.
    pub fn source(&self, scope: &Scope) -> (Sql, Scope) {
        let (from, columns) = self.joins(scope, self.dice.pick(&[0, 0, 0, 1, 1, 2]));
        let scope = scope.with(columns);
        let correlation = self.optional(if scope.outer.is_empty() { 0 } else { 65 }, || {
            sql(" AND $", [self.link(&scope.own, &scope.outer, self.comparison())])
        });
        let condition = self.optional(50, || sql(" AND $", [self.condition(&scope, 1)]));
        (sql("$ WHERE true$$", [from, correlation, condition]), scope)
    }

    /// Compares a column of each side.
    fn link(&self, left: &Columns, right: &Columns, operator: &str) -> Sql {
        let pair = |family| Some([self.column(left, family)?, self.column(right, self.comparable(family))?]);
        match pair(self.dice.pick(left).1).or_else(|| pair(Integer)) {
            Some(pair) => sql(format!("($ {operator} $)"), pair).acting_as(Role::Value(Bool)),
            None => text("true"),
        }
    }

    fn joins(&self, scope: &Scope, count: usize) -> (Sql, Columns) {
        if count == 0 {
            return self.relation(scope);
        }
        let on_right = self.dice.below(count);
        let (left, left_columns) = self.joins(scope, count - 1 - on_right);
        let kind = self.dice.pick(&["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL"]);
        let (right, right_columns) = if matches!(kind, "INNER" | "LEFT") && self.dice.chance(20) {
            let (relation, columns) = self.lateral(&scope.with(left_columns.clone()).nested());
            (sql("LATERAL $", [relation]), columns)
        } else {
            self.joins(scope, on_right)
        };
        let link = |operator| self.link(&left_columns, &right_columns, operator);
        let both = scope.with([&left_columns[..], &right_columns].concat());
        let key = match self.dice.below(10) {
            _ if kind == "FULL" => link("="),
            0 => text("true"),
            1 => sql("($ OR $)", [link("="), link("=")]),
            2 => sql("($ AND $)", [link("="), link(self.comparison())]),
            3 | 4 => link(self.comparison()),
            _ => link("="),
        };
        let rest = self.optional(25, || sql(" AND $", [self.condition(&both, 1)]));
        (sql(format!("($ {kind} JOIN $ ON $$)"), [left, right, key, rest]), both.own)
    }

    fn table(&self, scope: &Scope) -> (Sql, Columns) {
        let (table, alias) = (self.dice.pick(&scope.tables), self.name("r"));
        (text(format!("{} {alias}", table.name)), qualified(&alias, &table.columns))
    }

    fn aliased(&self, relation: Sql, families: &[Family]) -> (Sql, Columns) {
        let (alias, columns) = (self.name("r"), numbered(families));
        (sql(format!("$ {alias}({})", names_of(&columns)), [relation]), qualified(&alias, &columns))
    }

    fn derived(&self, scope: &Scope) -> (Sql, Columns) {
        let families = self.families();
        self.aliased(sql("($)", [self.query(scope, &families)]), &families)
    }

    fn values(&self, scope: &Scope) -> (Sql, Columns) {
        let families = self.families();
        let row = || sql("($)", [list(families.iter().map(|family| self.value(scope, *family, 0)))]);
        self.aliased(sql("(VALUES $)", [list(self.dice.several(3, row))]), &families)
    }

    fn relation(&self, scope: &Scope) -> (Sql, Columns) {
        match self.dice.below(20) {
            0..=4 if self.may_nest() => self.derived(scope),
            5 => self.values(scope),
            _ => self.table(scope),
        }
    }

    fn lateral(&self, scope: &Scope) -> (Sql, Columns) {
        match self.dice.below(6) {
            0 => self.aliased(sql("generate_series(1, $ % 3)", [self.value(scope, Integer, 0)]), &[Integer]),
            1 => self.aliased(sql("unnest($) WITH ORDINALITY", [self.value(scope, Array, 0)]), &[Integer, Integer]),
            2..=4 if self.may_nest() => self.derived(scope),
            _ => self.values(scope),
        }
    }
}
