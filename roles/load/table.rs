//! The table to load, and the matching of a file's names to its columns.

use std::collections::HashMap;

use itertools::Itertools;
use shoal::error::state;
use shoal::types::quoting::{quote_identifier, quote_literal};
use shoal::{Error, Result};

use super::bad_file;
use super::options::Options;
use super::report::{counted, excerpt};
use crate::client::{Connection, Row};

/// How a column's values are spelled. A domain has its base type's kind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Text,
    Integer,
    Fraction,
    Boolean,
    Date,
    Timestamp,
    TimestampTz,
    Bytes,
    Uuid,
    Json,
    Other,
}

pub struct Column {
    pub name: String,
    pub kind: Kind,
    pub generated: bool,
}

pub struct Table {
    pub sql_name: String,
    pub columns: Vec<Column>,
    by_folded_name: HashMap<String, Vec<usize>>,
    /// The session's zone, in which the server reads times that name none.
    pub time_zone: String,
}

/// Where a file's field goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Column(usize),
    Dropped,
    /// It has no name, and so must have no value.
    Empty,
}

impl Table {
    /// `name` is read as SQL would read it, and failing that, letter for letter.
    pub fn find(connection: &mut Connection, name: &str) -> Result<Self> {
        let qualified = name.split_once('.').map(|(schema, name)| [schema, name].map(quote_identifier).join("."));
        for spelling in [name.to_owned(), quote_identifier(name)].into_iter().chain(qualified) {
            let query = format!("SELECT pg_catalog.to_regclass({})::pg_catalog.text", quote_literal(&spelling));
            match connection.query(&query).map(|answer| answer.first_column().pop()) {
                Ok(Some(sql_name)) => return Self::describe(connection, sql_name),
                // Bad syntax, or so many dots that the name seems to be in another database.
                Err(error)
                    if ![state::SYNTAX_ERROR, state::INVALID_NAME, state::FEATURE_NOT_SUPPORTED]
                        .contains(&&*error.code) =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        Err(Error::new(state::UNDEFINED_TABLE, format!("there is no table {}", excerpt(name)))
            .with_hint("Create it first. A table outside the search path needs its schema, as in sales.orders."))
    }

    fn describe(connection: &mut Connection, sql_name: String) -> Result<Self> {
        let query = format!(
            "WITH RECURSIVE typed AS (
               SELECT attnum, attname, attgenerated, atttypid AS type FROM pg_catalog.pg_attribute
               WHERE attrelid = pg_catalog.to_regclass({}) AND attnum > 0 AND NOT attisdropped
               UNION ALL
               SELECT attnum, attname, attgenerated, typbasetype
               FROM typed JOIN pg_catalog.pg_type ON oid = type WHERE typtype = 'd')
             SELECT attname, attgenerated <> '', typname, typcategory, 1.25::money::text LIKE '%,25%'
             FROM typed JOIN pg_catalog.pg_type ON oid = type WHERE typtype <> 'd' ORDER BY attnum",
            quote_literal(&sql_name)
        );
        let columns: Vec<Column> = connection.query(&query)?.rows.into_iter().map(Column::from_row).try_collect()?;
        let time_zone = connection.query("SHOW TimeZone")?.first_column().concat();
        let by_folded_name = (0..columns.len()).into_group_map_by(|at| folded(&columns[*at].name));
        Ok(Self { sql_name, columns, by_folded_name, time_zone })
    }

    /// The column of this name; or else the only one that differs from it just in case, spaces and dashes.
    pub fn column_named(&self, name: &str) -> Option<usize> {
        let folded = folded(name);
        let alike = self.by_folded_name.get(&folded)?.iter().copied();
        let exact = alike.clone().find(|at| self.columns[*at].name == name);
        exact.or_else(|| alike.exactly_one().ok().filter(|_| !folded.is_empty()))
    }

    /// The targets of fields that go by position: those of `--columns`, or the table's own order.
    pub fn targets_by_position(&self, options: &Options) -> Result<Vec<Target>> {
        let Some(names) = &options.columns else {
            return Ok(self.columns.iter().positions(|column| !column.generated).map(Target::Column).collect());
        };
        let target = |name: &String| match self.column_named(name) {
            Some(column) => Ok(Target::Column(column)),
            None if name == "-" => Ok(Target::Dropped),
            None => Err(bad_file(format!("--columns: {} has no column {}", self.sql_name, excerpt(name)))
                .with_hint(format!("Its columns are {}.", self.names(0..self.columns.len())))),
        };
        let targets: Vec<Target> = names.iter().map(target).try_collect()?;
        self.refuse_repeats(&targets).map_err(|error| error.context("--columns"))?;
        Ok(targets)
    }

    /// The targets of named fields. `note` is told about those that are dropped.
    pub fn targets_by_name(&self, names: &[&str], options: &Options, note: impl Fn(&str)) -> Result<Vec<Target>> {
        let found = names.iter().map(|name| self.column_named(name)).collect_vec();
        let is_missing = |at: &usize| !self.columns[*at].generated && !found.contains(&Some(*at));
        let missing = (0..self.columns.len()).filter(is_missing).collect_vec();
        // While a column is left without a field, an unknown name may be a misspelling of it.
        let may_drop = options.ignore_unknown || missing.is_empty();
        let unknown = names.iter().zip(&found).filter(|(name, column)| column.is_none() && !name.is_empty());
        let unknown = unknown.map(|(name, _)| excerpt(name)).join(", ");
        if !unknown.is_empty() && (!may_drop || found.iter().all(Option::is_none)) {
            return Err(bad_file(format!("{} has no column {unknown}", self.sql_name)).with_hint(format!(
                "No field is named {}. Give each field's column with --columns, or pass --ignore-unknown.",
                self.names(missing)
            )));
        }
        let last_named = names.iter().rposition(|name| !name.is_empty()).unwrap_or(0);
        let target = |at: usize| match found[at] {
            Some(column) if !self.columns[column].generated => Target::Column(column),
            Some(_) => {
                note(&format!("dropped {}, which the table generates", excerpt(names[at])));
                Target::Dropped
            }
            None if !names[at].is_empty() => {
                note(&format!("dropped {}, which is no column of {}", excerpt(names[at]), self.sql_name));
                Target::Dropped
            }
            None if may_drop && at < last_named => {
                note(&format!("dropped field {}, which has no name", at + 1));
                Target::Dropped
            }
            None => Target::Empty,
        };
        let targets = (0..names.len()).map(target).collect_vec();
        self.refuse_repeats(&targets).map_err(|error| {
            error.with_hint("Give each field's column with --columns, and - for a field that is to be dropped.")
        })?;
        if !missing.is_empty() {
            note(&format!("no field for {}, so the default is used", self.names(missing)));
        }
        Ok(targets)
    }

    /// The error for a file whose fields go by position, and are too many or too few.
    pub fn other_width(&self, fields: usize, options: &Options, wanted: usize) -> Error {
        let owner = if options.columns.is_some() { "--columns" } else { &self.sql_name };
        let (fields, wanted) = (counted(fields as u64, "field"), counted(wanted as u64, "column"));
        bad_file(format!("{fields}, but {owner} has {wanted}"))
    }

    fn refuse_repeats(&self, targets: &[Target]) -> Result<()> {
        let is_repeat = |&(at, target): &(usize, &Target)| targets[..at].contains(target);
        for (at, target) in targets.iter().enumerate().filter(is_repeat) {
            if let Target::Column(column) = target {
                let first = targets.iter().take_while(|other| *other != target).count();
                let name = self.names([*column]);
                return Err(bad_file(format!("fields {} and {} both name column {name}", first + 1, at + 1)));
            }
        }
        Ok(())
    }

    fn names(&self, columns: impl IntoIterator<Item = usize>) -> String {
        columns.into_iter().map(|at| excerpt(&self.columns[at].name)).join(", ")
    }
}

impl Column {
    fn from_row(row: Row) -> Result<Self> {
        let [name, generated, type_name, category, money_has_comma] =
            row.into_iter().flatten().collect_array().ok_or_else(|| Error::protocol("a column has no description"))?;
        let kind = match (&*type_name, &*category) {
            (_, "S") => Kind::Text,
            ("int2" | "int4" | "int8", "N") => Kind::Integer,
            ("numeric" | "float4" | "float8", "N") => Kind::Fraction,
            ("money", "N") if money_has_comma == "f" => Kind::Fraction,
            ("bool", "B") => Kind::Boolean,
            ("date", "D") => Kind::Date,
            ("timestamp", "D") => Kind::Timestamp,
            ("timestamptz", "D") => Kind::TimestampTz,
            ("bytea", "U") => Kind::Bytes,
            ("uuid", "U") => Kind::Uuid,
            ("json" | "jsonb", "U") => Kind::Json,
            _ => Kind::Other,
        };
        Ok(Self { name, kind, generated: generated == "t" })
    }
}

fn folded(name: &str) -> String {
    name.chars()
        .filter(|it| !it.is_whitespace() && !"_-.#\u{feff}".contains(*it))
        .flat_map(char::to_lowercase)
        .collect()
}
