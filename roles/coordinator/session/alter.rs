//! Has a table's shards follow an `ALTER TABLE` that has changed the columns of its shell.

use std::collections::HashMap;

use itertools::Itertools;
use serde::Deserialize;
use shoal::catalog::Table;
use shoal::sql::lexer::{
    Token, find_outside, has_escaped_name, lex, parenthesized, replaced, split_at_commas, text_of,
};
use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};

use super::Session;
use super::analyze::is_moving;

/// Integers of any width have one hash and one order.
const INTEGERS: [&str; 3] = ["smallint", "integer", "bigint"];

/// What `shoal.column_list` gives.
#[derive(Deserialize)]
pub struct Column {
    number: i32,
    /// As SQL spells it.
    name: String,
    /// With its modifier and collation.
    #[serde(rename = "type")]
    ty: String,
    generation: Option<String>,
}

/// What `shoal.column_changes` gives.
#[derive(Deserialize)]
pub struct ColumnChanges {
    before: Vec<Column>,
    after: Vec<Column>,
    was_rewritten: bool,
    /// The value that rows from before a column have in it.
    missing: HashMap<i32, String>,
    with_default: Vec<i32>,
    with_domain: Vec<i32>,
}

/// The statement's `USING` expressions as a shard takes them, by their columns' names.
#[derive(Default)]
pub struct Conversions {
    by_column: HashMap<String, String>,
    /// It sets or drops a default, so that a new column's may not be the one that it was added with.
    changes_defaults: bool,
}

#[derive(Default)]
pub struct Alteration {
    /// Each is what follows `ALTER TABLE <shard>`.
    pub commands: Vec<String>,
    /// The new columns whose default has to be evaluated for each row.
    pub to_fill: Vec<String>,
}

fn is_integer_cast(conversion: &str, column: &str) -> bool {
    matches!(&lex(conversion, true)[..], [name, cast, ty]
        if name.name().is_some_and(|it| it == column) && cast.is("::") && (ty.is_any(&INTEGERS) || ty.is_any(&["int", "int8"])))
}

impl ColumnChanges {
    pub fn alteration(&self, table: &Table, conversions: &Conversions) -> Result<Alteration> {
        let (mut main, mut later, mut to_fill) = (Vec::new(), Vec::new(), Vec::new());
        let key = table.key().map(|at| &table.columns[at].sql_name);
        for old in &self.before {
            let Some(new) = self.after.iter().find(|new| new.number == old.number) else {
                main.push(format!("DROP COLUMN {}", old.name));
                continue;
            };
            let name = lex(&old.name, true).first().and_then(|it| it.name()).unwrap_or_default().into_owned();
            let using = conversions.by_column.get(&name).map(|it| format!(" USING {it}"));
            if old.generation.is_some() && new.generation.is_none() {
                main.push(format!("ALTER COLUMN {} DROP EXPRESSION", old.name));
            }
            if old.ty != new.ty || using.is_some() {
                let width = |ty: &str| INTEGERS.iter().position(|integer| *integer == ty);
                let only_casts = conversions.by_column.get(&name).is_none_or(|it| is_integer_cast(it, &name));
                let widens = only_casts && width(&old.ty).is_some() && width(&old.ty) <= width(&new.ty);
                let collation = |column: &Column| column.ty.split_once(" COLLATE ").map(|(_, name)| name.to_owned());
                let is_text = |ty: &str| ty.starts_with("text ") || ty.starts_with("character varying");
                let relabels =
                    !self.was_rewritten && is_text(&old.ty) && is_text(&new.ty) && collation(old) == collation(new);
                if key == Some(&new.name) && !(widens || relabels) {
                    return Err(Error::unsupported_on("changing the values of the distribution column", &table.name));
                } else if self.with_domain.contains(&new.number) {
                    return Err(Error::unsupported_on("changing a column's type to one with a domain", &table.name));
                }
                main.push(format!("ALTER COLUMN {} TYPE {}{}", old.name, new.ty, using.unwrap_or_default()));
            }
            if old.name != new.name {
                later.push(format!("RENAME COLUMN {} TO {}", old.name, new.name));
            }
        }
        for new in self.after.iter().filter(|new| self.before.iter().all(|old| old.number != new.number)) {
            let mut definition =
                format!("ADD COLUMN {} {} {}", new.name, new.ty, new.generation.as_deref().unwrap_or(""));
            if let Some(value) = self.missing.get(&new.number) {
                definition += &format!("DEFAULT {}", quote_literal(value));
                later.push(format!("ALTER COLUMN {} DROP DEFAULT", new.name));
            } else if self.was_rewritten && new.generation.is_none() && conversions.changes_defaults {
                return Err(Error::unsupported_on(
                    "adding a column and changing a default in one rewrite",
                    &table.name,
                ));
            } else if self.was_rewritten && new.generation.is_none() && self.with_default.contains(&new.number) {
                to_fill.push(new.name.clone());
            }
            main.push(definition);
        }
        Ok(Alteration {
            commands: (!main.is_empty()).then(|| main.join(", ")).into_iter().chain(later).collect(),
            to_fill,
        })
    }
}

/// The name and the actions of an `ALTER TABLE`.
fn altered_table<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<(&'t [Token<'a>], &'t [Token<'a>])> {
    let rest = tokens.get(2..).filter(|_| tokens[0].is("alter") && tokens[1].is("table"))?;
    let rest = &rest[rest.iter().take(3).take_while(|it| it.is_any(&["if", "exists", "only"])).count()..];
    let dots = rest.iter().skip(1).step_by(2).take_while(|it| it.is(".")).count();
    let (name, actions) = parenthesized(rest).or_else(|| rest.split_at_checked(1 + 2 * dots))?;
    Some((name, &actions[usize::from(actions.first().is_some_and(|it| it.is("*")))..]))
}

impl Session {
    async fn is_distributed(&mut self, table: &str) -> Result<bool> {
        self.catalog
            .json("SELECT pg_catalog.to_jsonb(shoal.shards_of(pg_catalog.to_regclass($1)) IS NOT NULL)", &[table])
            .await
    }

    /// A shell's guards are internal triggers, so `TRIGGER ALL` would take a superuser. `USER` has the same effect.
    pub(super) async fn sparing_guards(&mut self, sql: &str, tokens: &[Token<'_>]) -> Result<String> {
        let (name, actions) = altered_table(tokens).unwrap_or_default();
        let all = actions.windows(2).filter(|it| it[0].is("trigger") && it[1].is("all"));
        let edits = all.map(|it| (it[1].start..it[1].end(), "USER")).collect_vec();
        let has_guards = !edits.is_empty() && self.is_distributed(text_of(sql, name)).await?;
        Ok(if has_guards { replaced(sql, edits) } else { sql.to_owned() })
    }

    /// To be called before the statement runs, while its expressions still mean what they should.
    pub(super) async fn conversions(&mut self, sql: &str, tokens: &[Token<'_>]) -> Result<Conversions> {
        let mut conversions = Conversions::default();
        let Some((name, actions)) = altered_table(tokens) else { return Ok(conversions) };
        let has = |word: &str| tokens.iter().any(|token| token.is(word));
        if has_escaped_name(tokens) && has("type") && has("using") {
            return Err(Error::unsupported("a name with Unicode escapes is not supported beside USING"));
        }
        conversions.changes_defaults =
            actions.windows(2).any(|it| it[0].is_any(&["set", "drop"]) && it[1].is("default"));
        for action in
            split_at_commas(actions).into_iter().filter(|action| action.first().is_some_and(|it| it.is("alter")))
        {
            let Some(using) = find_outside(action, |token| token.is("using")) else { continue };
            let column = action[1 + usize::from(action[1].is("column"))].name().unwrap_or_default().into_owned();
            let table = text_of(sql, name);
            if self.is_distributed(table).await? {
                let printed = match &action[using + 1..] {
                    // These take the column's new type, which a query of them would not.
                    [value] if value.is("null") => Ok("NULL".to_owned()),
                    [value]
                        if let Some(text) =
                            value.plain_string().filter(|it| !it.contains('\\') && !is_moving(value)) =>
                    {
                        Ok(quote_literal(&text))
                    }
                    value => self.conversion(text_of(sql, value), table).await,
                };
                conversions.by_column.insert(column, printed.map_err(|error| error.without_field(b'P'))?);
            }
        }
        Ok(conversions)
    }

    async fn conversion(&mut self, using: &str, table: &str) -> Result<String> {
        let query = format!("SELECT {using} FROM {table}");
        let checked = self.check(&query, &[], false).await?;
        let analysis =
            self.analyze(&query, &checked, false).await?.ok_or_else(|| Error::unsupported_on("this USING", table))?;
        let portable = self.portable(&analysis.normalized, &analysis, &checked).await;
        let portable = portable.map_err(|it| {
            if it.is_unsupported() { it.context(Error::unsupported_on("this USING", table)) } else { it }
        })?;
        match portable.exprs.iter().exactly_one() {
            // Each copy of a shard evaluates it for itself.
            Ok(expr) if !expr.is_volatile() => Ok(portable.print(expr, &[""])),
            _ => Err(Error::unsupported_on("a volatile USING", table)),
        }
    }
}
