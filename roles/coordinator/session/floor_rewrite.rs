//! Rewrites a normalized statement to read arrays in place of its distributed tables.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use shoal::catalog::policy::CLIENT;
use shoal::catalog::{Table, TableColumn, View};
use shoal::sql::lexer::{Token, find_outside, lex, nesting, parenthesized, replaced, split_at_commas, text_of};
use shoal::sql::parse::{casts, is_alias, is_numbered, qualified_names};
use shoal::sql::sealing::compares_unnamed;
use shoal::{Error, Result};

use super::analyze::Analysis;
use super::floor_calls::BodyCall;

const AFTER_GROUP_BY: [&str; 10] =
    ["HAVING", "WINDOW", "ORDER", "LIMIT", "OFFSET", "FETCH", "FOR", "UNION", "INTERSECT", "EXCEPT"];
const WITHOUT_EQUALITY: [&str; 9] = ["json", "xml", "point", "line", "lseg", "box", "path", "polygon", "circle"];

#[derive(Default)]
pub struct Rewrite {
    /// The number of the first array's parameter.
    first: usize,
    pub tables: Vec<Arc<Table>>,
    /// Every name in the statement and its views. A column that is not among them is not needed.
    names: HashSet<String>,
    needs_all_columns: bool,
    /// The CTEs that have the name of a relation without a schema, which they would hide from a view or a policy.
    shadows: Vec<String>,
    /// The functions that have been replaced by their bodies, and those that the present text is a body of.
    pub inlined: Vec<u32>,
    callers: Vec<u32>,
}

/// The statement that writes to the relation which follows these tokens, if one does.
fn writing_verb<'a>(before: &[Token<'a>]) -> Option<&'a str> {
    match before {
        [.., Token { text: verb @ ("INSERT" | "MERGE" | "DELETE"), .. }, Token { text: "INTO" | "FROM", .. }]
        | [.., Token { text: verb @ "UPDATE", .. }] => Some(verb),
        _ => None,
    }
}

/// The items of the `GROUP BY` of the query whose `FROM` clause these tokens start in.
fn grouping_of<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<&'t [Token<'a>]> {
    let (mut depth, mut outermost) = (0, 0);
    let clause = tokens.iter().position(|token| {
        depth += nesting(token);
        outermost = outermost.min(depth);
        depth == outermost && ["GROUP", "SELECT"].contains(&token.text)
    })?;
    let items = tokens.get(clause + 2..).filter(|_| tokens[clause].text == "GROUP")?;
    let mut depth = 0;
    let closed = items.iter().take_while(|token| {
        depth += nesting(token);
        depth >= 0
    });
    let items = &items[..closed.count()];
    let ends = |token: &Token| AFTER_GROUP_BY.contains(&token.text) || ["ON", "RETURNING"].contains(&token.text);
    Some(&items[..find_outside(items, ends).unwrap_or(items.len())])
}

/// An array has no primary key, so a query that groups by one has to group by the table's other columns as well.
/// Gives where to add them, and their text.
fn implied_grouping(after: &[Token], alias: &str, table: &Table, key: &[String], sql: &str) -> Option<(usize, String)> {
    let grouping = grouping_of(after)?;
    let items = split_at_commas(grouping).iter().map(|item| item.iter().map(|it| it.text).join("")).collect_vec();
    let spelled = |column: &str| format!("{alias}.{column}");
    if key.is_empty() || !key.iter().all(|column| items.contains(&spelled(column))) {
        return None;
    }
    let groupable = table.columns.iter().filter(|it| !WITHOUT_EQUALITY.contains(&it.ty.name().trim_end_matches("[]")));
    // One that stands in a grouping set has to stay there.
    let is_set = |item: &&[Token]| item.first().is_some_and(|it| ["ROLLUP", "CUBE", "GROUPING"].contains(&it.text));
    let sets = split_at_commas(grouping).into_iter().filter(is_set).collect_vec();
    let is_named = |column: &str| {
        items.contains(&spelled(column))
            || sets
                .iter()
                .flat_map(|set| set.windows(3))
                .any(|it| it[0].text == alias && it[1].is(".") && it[2].text == column)
    };
    let columns = groupable.map(|it| &*it.sql_name).chain(["*"]).filter(|column| !is_named(column));
    let implied = columns.map(spelled).filter(|it| sql.contains(it));
    Some((grouping.last()?.end(), implied.map(|column| format!(", {column}")).collect()))
}

/// Whether the text reads a row whose columns PostgreSQL has given aliases of its own, which would name its fields.
fn renames_whole_row(tokens: &[Token]) -> bool {
    let wholes = tokens.windows(3).filter(|it| it[1].is(".") && it[2].is("*")).map(|it| it[0].text).collect_vec();
    let lists =
        tokens.iter().positions(|it| wholes.contains(&it.text)).filter_map(|at| parenthesized(&tokens[at + 1..]));
    lists.flat_map(|(list, _)| list.iter().array_combinations()).any(|[name, alias]| is_numbered(alias.text, name.text))
}

/// A subquery's whole row that is cast to a row type has NULL fields where an outer join has left no row at all.
fn keeping_missing_rows(sql: &str, tokens: &[Token]) -> Vec<(Range<usize>, String)> {
    let has_outer_join = tokens.windows(2).any(|it| it[0].is_any(&["left", "right", "full"]) && it[1].is("join"));
    let wholes = tokens.windows(4).filter(|it| has_outer_join && it[1].is(".") && it[2].is("*") && it[3].is("::"));
    let edit = |whole: &[Token]| {
        let (_, ty) = casts(sql, tokens).find(|(value, _)| value.start == whole[2].start)?;
        let row = text_of(sql, &whole[..3]);
        let kept = format!("CASE WHEN pg_catalog.num_nulls({row}) OPERATOR(pg_catalog.=) 0 THEN {row}::{ty} END");
        Some((whole[0].start..whole[3].end() + ty.len(), kept))
    };
    wholes.filter_map(edit).collect()
}

/// Unless it is sealed, the session reads a view's `USING` and the like on its own search path.
fn check_equalities(view: &View, name: &str, analysis: &Analysis) -> Result<()> {
    match view.equalities.iter().find(|schema| !analysis.sources.path.contains(schema)) {
        Some(schema) if !analysis.is_confined() && compares_unnamed(&lex(&view.definition, true)) => {
            let error = Error::unsupported(format!("view {name} may compare with the operator = of schema {schema}"));
            Err(error.with_hint("Put that schema on the search path."))
        }
        _ => Ok(()),
    }
}

impl Rewrite {
    /// With the statement's new text. The arrays follow its own parameters.
    pub fn of(analysis: &Analysis, parameters: usize) -> Result<(Self, String)> {
        let mut rewrite = Self { first: parameters + 1, ..Self::default() };
        let sql = rewrite.text(&analysis.normalized, analysis, None)?;
        Ok((rewrite, sql))
    }

    /// `role` is that of the view or policy that the text belongs to, if any.
    fn text(&mut self, sql: &str, analysis: &Analysis, role: Option<&str>) -> Result<String> {
        let (tokens, mut edits) = (lex(sql, true), Vec::new());
        self.names.extend(tokens.iter().filter(|token| token.name().is_some()).map(|token| token.text.to_owned()));
        self.needs_all_columns |= tokens.windows(2).any(|pair| pair[0].is(".") && pair[1].is("*"));
        if let Some(name) = self.shadows.iter().find(|name| tokens.iter().any(|token| token.text == *name)) {
            return Err(Error::unsupported(format!("a CTE has the name of {name}, which a view or a policy reads")));
        }
        let ctes =
            tokens.windows(3).filter(|it| it[0].is_any(&["with", "recursive", ","]) && it[2].is_any(&["as", "("]));
        let shadows = ctes.map(|it| it[1].text).filter(|name| analysis.sources.relations.contains_key(*name));
        self.shadows.extend(shadows.map(String::from));
        if renames_whole_row(&tokens) {
            return Err(Error::unsupported("a whole row with two columns of one name cannot be gathered"));
        }
        edits.extend(keeping_missing_rows(sql, &tokens));
        for (at, name) in qualified_names(sql, &tokens) {
            if let Some(call) = BodyCall::at(sql, &tokens, (at, name), analysis)
                && !self.callers.contains(&call.routine.oid)
            {
                self.inlined.push(call.routine.oid);
                self.callers.push(call.routine.oid);
                let query = self.text(&call.query(), analysis, Some(CLIENT))?;
                self.callers.pop();
                edits.extend(call.edits(&query));
                continue;
            }
            let Some(relation) =
                analysis.sources.relations.get(name).filter(|it| it.reads_shards || it.table.lender.is_some())
            else {
                continue;
            };
            let start = at - usize::from(at > 0 && tokens[at - 1].text == "ONLY");
            let (before, own_name, after) = (&tokens[..start], &tokens[at + 2], &tokens[at + 3..]);
            if let Some(verb) = writing_verb(before) {
                relation.table.shards.iter().try_for_each(|shards| shards.check_writable())?;
                let way = match verb {
                    "MERGE" => "MERGE",
                    _ if relation.view.is_some() => "writing through a view",
                    _ => "this form of a write in WITH",
                };
                return Err(Error::unsupported_on(way, &relation.table.name));
            }
            let is_relation = before.last().is_some_and(|it| ["FROM", "JOIN", "USING", ",", "("].contains(&it.text));
            if !is_relation || after.first().is_some_and(|next| next.is("(")) {
                continue;
            }
            let alias = after.first().filter(is_alias);
            let renames_columns = alias.is_some() && after.get(1).is_some_and(|next| next.is("("));
            self.needs_all_columns |= renames_columns;
            relation.view.iter().try_for_each(|view| check_equalities(view, name, analysis))?;
            let rows = match &relation.view {
                Some(view) if view.security_barrier => {
                    format!(
                        "(SELECT * FROM ({}) barrier OFFSET 0)",
                        self.text(&view.definition, analysis, Some(view.role()))?
                    )
                }
                Some(view) => format!("({})", self.text(&view.definition, analysis, Some(view.role()))?),
                None => {
                    let rows = format!("pg_catalog.unnest(${}::{name}[])", self.parameter_of(&relation.table));
                    let (own, role) =
                        (role.is_none().then_some(alias.unwrap_or(own_name).text), role.unwrap_or(CLIENT));
                    match analysis.sources.row_condition(relation, role, own) {
                        Some(condition) => {
                            let condition = self.text(condition, analysis, Some(role))?;
                            format!("(SELECT * FROM {rows} {} WHERE {condition} OFFSET 0)", own_name.text)
                        }
                        None => rows,
                    }
                }
            };
            let named = if alias.is_some() { rows } else { format!("{rows} {}", own_name.text) };
            edits.push((tokens[start].start..own_name.end(), named));
            if let Some(key) = analysis.primary_keys.get(&relation.table.oid).filter(|_| !renames_columns) {
                let implied = implied_grouping(after, alias.unwrap_or(own_name).text, &relation.table, key, sql);
                edits.extend(implied.map(|(end, columns)| (end..end, columns)));
            }
        }
        Ok(replaced(sql, edits))
    }

    fn parameter_of(&mut self, table: &Arc<Table>) -> usize {
        let at = self.tables.iter().position(|known| known.oid == table.oid).unwrap_or(self.tables.len());
        if at == self.tables.len() {
            self.tables.push(table.clone());
        }
        self.first + at
    }

    /// The query that gives each row of a table as text.
    pub fn query_of(&self, table: &Table) -> String {
        let mut fields = table
            .columns
            .iter()
            .map(|it| if self.needs(it) { format!("t.{}", it.sql_name) } else { "NULL::text".into() });
        format!("SELECT (ROW({}))::text AS row FROM {} t", fields.join(", "), table.sql_name)
    }

    /// A domain may not take the NULL that stands for a column that is left out.
    pub fn needs(&self, column: &TableColumn) -> bool {
        self.needs_all_columns || column.constrained || self.names.contains(&column.sql_name)
    }
}
