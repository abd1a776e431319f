//! Expressions that cannot fail, and whose value depends neither on the order of rows nor on which of
//! several equal values stands for them.

use itertools::Itertools;

use super::query::{Generator, Scope};
use super::schema::Family::{self, *};
use super::sql::{Role, Sql, list, sql, text};

const COMPARISONS: [&str; 10] = ["=", "=", "=", "<>", "<", "<=", ">", ">=", "IS DISTINCT FROM", "IS NOT DISTINCT FROM"];

/// Templates with the families of their arguments.
fn operations(result: Family) -> &'static [(&'static str, &'static [Family])] {
    match result {
        Integer => &[
            ("($ % 100 + $ % 100)", &[Integer, Integer]),
            ("($ % 100 * 2 - 1)", &[Integer]),
            ("($ % 3)", &[Integer]),
            ("(100 / nullif($, 0))", &[Integer]),
            ("$::bigint", &[Integer]),
            ("length($)", &[Text]),
            ("cardinality($)", &[Array]),
            ("($)[1]", &[Array]),
            ("$::integer", &[Bool]),
        ],
        Numeric => &[("($ + $)", &[Numeric, Numeric]), ("($ * 2.0)", &[Numeric]), ("$::numeric", &[Integer])],
        Float => &[("(- $)", &[Float]), ("($ + $)", &[Float, Float]), ("($ % 10)::float8", &[Integer])],
        Text => &[
            ("($ || $)", &[Text, Text]),
            ("lower($)", &[Text]),
            ("substr($, 1, 1)", &[Text]),
            ("$::text", &[Integer]),
            ("$::text", &[Char]),
            ("$::text", &[Enum]),
            ("($ ->> 'k')", &[Jsonb]),
        ],
        Bool => &[
            ("($ AND $)", &[Bool, Bool]),
            ("($ AND $)", &[Bool, Bool]),
            ("($ OR $)", &[Bool, Bool]),
            ("($ OR $)", &[Bool, Bool]),
            ("(NOT $)", &[Bool]),
            ("($ IS NOT TRUE)", &[Bool]),
            ("($ IS NOT FALSE)", &[Bool]),
            ("($ LIKE 'a%')", &[Text]),
            ("($ = ANY ($))", &[Integer, Array]),
            ("($ <> ALL ($))", &[Integer, Array]),
            ("($ BETWEEN $ AND $)", &[Integer, Integer, Integer]),
            ("(($, $) < ($, $))", &[Integer, Text, Integer, Text]),
            ("(($, $) = ($, $))", &[Integer, Numeric, Integer, Numeric]),
        ],
        Date => &[("($ + 1)", &[Date]), ("$::date", &[Timestamp])],
        Timestamp => &[("$::timestamptz", &[Date]), ("date_trunc('day', $)", &[Timestamp])],
        Array => &[("ARRAY[($ % 10)::integer]", &[Integer]), ("($ || $)", &[Array, Array])],
        Jsonb => &[("to_jsonb($)", &[Integer])],
        Char | Interval | Enum | Uuid => &[],
    }
}

impl Generator<'_> {
    pub fn literal(&self, family: Family) -> Sql {
        text(format!("({}::{})", family.value(self.dice, 8), family.types()[0]))
    }

    pub fn column(&self, columns: &[(String, Family)], family: Family) -> Option<Sql> {
        let fitting = columns.iter().filter(|(_, own)| *own == family).collect_vec();
        (!fitting.is_empty()).then(|| text(&self.dice.pick(&fitting).0).acting_as(Role::Value(family)))
    }

    /// Mostly one that the query's own columns have.
    pub fn family(&self, scope: &Scope) -> Family {
        if scope.own.is_empty() || self.dice.chance(25) { Family::any(self.dice) } else { self.dice.pick(&scope.own).1 }
    }

    fn leaf(&self, scope: &Scope, family: Family) -> Sql {
        let outer = self.column(&scope.outer, family);
        let column = match self.dice.below(10) {
            0 => None,
            1 | 2 if outer.is_some() => outer,
            _ => self.column(&scope.own, family).or(outer),
        };
        column.unwrap_or_else(|| self.literal(family))
    }

    pub fn value(&self, scope: &Scope, family: Family, depth: usize) -> Sql {
        let inner = |family| self.value(scope, family, depth - 1);
        let value = match self.dice.below(20) {
            _ if depth == 0 => self.leaf(scope, family),
            0..=11 if family == Bool => self.condition(scope, depth - 1),
            0..=10 => self.leaf(scope, family),
            11 => sql("coalesce($, $)", [inner(family), inner(family)]),
            12 => sql("(CASE WHEN $ THEN $ ELSE $ END)", [inner(Bool), inner(family), inner(family)]),
            13 => sql(self.dice.pick(&["nullif($, $)", "greatest($, $)"]), [inner(family), inner(family)]),
            14 | 15 if self.may_nest() => self.scalar_subquery(scope, family),
            _ if operations(family).is_empty() => self.leaf(scope, family),
            _ => {
                let (template, arguments) = self.dice.pick(operations(family));
                sql(template, arguments.iter().map(|family| inner(*family)))
            }
        };
        value.acting_as(Role::Value(family))
    }

    /// Now and then another family, which PostgreSQL compares through a cast.
    pub fn comparable(&self, family: Family) -> Family {
        match family {
            _ if self.dice.chance(80) => family,
            Integer | Numeric | Float => self.dice.pick(&[Integer, Numeric, Float]),
            Text | Char => self.dice.pick(&[Text, Char]),
            Date | Timestamp => self.dice.pick(&[Date, Timestamp]),
            _ => family,
        }
    }

    pub fn comparison(&self) -> &'static str {
        self.dice.pick(&COMPARISONS)
    }

    pub fn condition(&self, scope: &Scope, depth: usize) -> Sql {
        let family = self.family(scope);
        let (left, not) = (self.value(scope, family, depth), self.dice.pick(&["", "NOT "]));
        let condition = match self.dice.below(12) {
            0..=3 if self.may_nest() => self.search(scope, left, family),
            4 => sql(format!("($ IS {not}NULL)"), [left]),
            5 if family != Array => {
                sql(format!("($ {not}IN ($))"), [left, list(self.dice.several(4, || self.literal(family)))])
            }
            6 | 7 if depth > 0 => {
                let terms = [self.condition(scope, depth - 1), self.condition(scope, depth - 1)];
                sql(self.dice.pick(&["($ AND $)", "($ OR $)"]), terms)
            }
            _ => sql(format!("($ {} $)", self.comparison()), [left, self.value(scope, self.comparable(family), depth)]),
        };
        condition.acting_as(Role::Value(Bool))
    }

    fn search(&self, scope: &Scope, left: Sql, family: Family) -> Sql {
        let (inner, not) = (scope.nested(), self.dice.pick(&["", "NOT "]));
        let rows = |families: &[Family]| self.query(&inner, families);
        match self.dice.below(8) {
            0..=2 => sql(format!("({not}EXISTS ($))"), [rows(&[Integer])]),
            3 | 4 => sql(format!("($ {not}IN ($))"), [left, rows(&[self.comparable(family)])]),
            5 => sql(format!("(($, $) {not}IN ($))"), [left, self.leaf(scope, Integer), rows(&[family, Integer])]),
            _ => {
                let (operator, quantifier) = (self.dice.pick(&COMPARISONS[..8]), self.dice.pick(&["ANY", "ALL"]));
                sql(format!("($ {operator} {quantifier} ($))"), [left, rows(&[family])])
            }
        }
    }

    fn scalar_subquery(&self, scope: &Scope, family: Family) -> Sql {
        let scope = scope.nested();
        if family == Array {
            return sql("ARRAY(SELECT (x % 10)::integer FROM ($) a(x) ORDER BY 1)", [self.query(&scope, &[Integer])]);
        }
        if self.dice.chance(35) {
            return sql(format!("(($) ORDER BY 1{} LIMIT 1)", self.direction()), [self.query(&scope, &[family])]);
        }
        let (source, scope) = self.source(&scope);
        sql("(SELECT $ FROM $)", [self.aggregate(&scope, family, ""), source])
    }

    /// `over` is a window clause, or empty.
    pub fn aggregate(&self, scope: &Scope, family: Family, over: &str) -> Sql {
        // With outer columns alone, it would belong to the enclosing query.
        let own = Scope { outer: Vec::new(), ..scope.clone() };
        let argument = |family| match self.column(&own.own, family) {
            Some(column) if self.dice.chance(10) => sql("coalesce($, $)", [column, self.value(scope, family, 1)]),
            _ => self.value(&own, family, 1),
        };
        let distinct = if over.is_empty() && self.dice.chance(25) { "DISTINCT " } else { "" };
        let filter = self.optional(20, || sql(" FILTER (WHERE $)", [self.condition(&own, 0)]));
        let call = |name: &str, family| sql(format!("{name}({distinct}$)$ {over}"), [argument(family), filter.clone()]);
        let sorted = |call: &str, family| {
            let value = self.column(&own.own, family).unwrap_or_else(|| self.literal(family));
            sql(format!("{call}$"), [value.clone(), value, filter.clone()])
        };
        let extreme = self.dice.pick(&["min", "max"]);
        let aggregate = match (family, self.dice.below(4)) {
            (Integer, 0) => sql(format!("count(*)$ {over}"), [filter.clone()]),
            (Integer, 1) => call("count", self.family(&own)),
            (Integer, 2) => sql("($)::bigint", [call("sum", Integer)]),
            (Numeric, 0) => call(self.dice.pick(&["avg", "var_pop", "stddev"]), Integer),
            (Numeric | Interval, 1 | 2) => call("sum", family),
            (Float, 0) => sql(format!("sum($::float8)$ {over}"), [argument(Float), filter.clone()]),
            (Text, 0) if over.is_empty() => sorted("string_agg($, ',' ORDER BY $)", Text),
            (Array, 0 | 1) if over.is_empty() => sorted("array_agg(($ % 10)::integer ORDER BY $ DESC)", Integer),
            (_, 3) if over.is_empty() && self.dice.chance(30) => {
                sql("percentile_disc(0.5) WITHIN GROUP (ORDER BY $)", [argument(family)])
            }
            (Bool, _) => call(self.dice.pick(&["bool_and", "bool_or"]), Bool),
            (Uuid | Jsonb, _) => sql(format!("(min($::text) {over})::{}", family.types()[0]), [argument(family)]),
            _ => call(extreme, family),
        };
        sql("($)", [aggregate]).acting_as(Role::Value(family))
    }

    pub fn direction(&self) -> &'static str {
        self.dice.pick(&["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
    }

    /// Only frames that do not depend on the order of peers.
    pub fn window(&self, scope: &Scope, family: Family) -> Sql {
        let names = || self.dice.several(2, || self.dice.pick(&scope.own).0);
        let partition = if self.dice.chance(70) { format!("PARTITION BY {}", names().join(", ")) } else { "".into() };
        let order = |names: Vec<String>| names.iter().map(|name| format!("{name}{}", self.direction())).join(", ");
        let peers = format!("{partition} ORDER BY {}", order(names()));
        match self.dice.below(5) {
            0 if family == Integer => text(format!("({}() OVER ({peers}))", self.dice.pick(&["rank", "dense_rank"]))),
            1 => self.aggregate(scope, family, &format!("OVER ({partition})")),
            2 => {
                let frame = "GROUPS BETWEEN 1 PRECEDING AND CURRENT ROW EXCLUDE CURRENT ROW";
                self.aggregate(scope, family, &format!("OVER ({peers} {frame})"))
            }
            _ => self.aggregate(scope, family, &format!("OVER ({peers})")),
        }
    }
}
