//! A file whose format is known, and whose fields are matched to the table's columns.

use itertools::Itertools;
use shoal::Result;
use shoal::types::quoting::quote_identifier;

use super::input::{Input, Packing};
use super::options::Options;
use super::record::Records;
use super::report::Report;
use super::table::{Column, Table, Target};
use super::text::{Layout, TextRecords};
use super::{bad_file, parquet};

pub struct Source<'a> {
    pub input: Input,
    pub table: &'a Table,
    pub options: &'a Options,
    /// None for Parquet.
    layout: Option<Layout>,
    /// Each loaded field's position and column, in the table's order.
    pub fields: Vec<(usize, &'a Column)>,
}

impl<'a> Source<'a> {
    pub fn examine(input: Input, table: &'a Table, options: &'a Options, report: &Report) -> Result<Self> {
        let (targets, layout) = if input.packing == Packing::Parquet {
            (parquet::targets(&input, table, options, report)?, None)
        } else {
            let layout = Layout::detect(&input, table, options, report)?;
            (layout.targets.clone(), Some(layout))
        };
        let field_of = |(at, column)| Some((targets.iter().position(|it| *it == Target::Column(at))?, column));
        let fields = table.columns.iter().enumerate().filter_map(field_of).collect_vec();
        if fields.is_empty() {
            return Err(bad_file(format!("{}: no field goes to a column of {}", input.name, table.sql_name)));
        }
        Ok(Self { input, table, options, layout, fields })
    }

    pub fn records<'r>(&'r self, report: &'r Report) -> Result<Box<dyn Records + 'r>> {
        Ok(match &self.layout {
            Some(layout) => Box::new(TextRecords::new(&self.input, layout, self.options, report)?),
            None => Box::new(parquet::ParquetRecords::new(self, report)?),
        })
    }

    pub fn column_list(&self) -> String {
        self.fields.iter().map(|(_, column)| quote_identifier(&column.name)).join(", ")
    }

    pub fn is_split_by_commas(&self) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.delimiter == b',' && layout.targets.len() > 1)
    }

    pub fn line_name(&self, line: u64) -> String {
        format!("{} {line}", if self.layout.is_some() { "line" } else { "row" })
    }

    /// Such as `a.csv, line 3, column price`.
    pub fn place(&self, line: u64, column: Option<&str>) -> String {
        let column = column.map(|name| format!(", column {name}")).unwrap_or_default();
        format!("{}, {}{column}", self.input.name, self.line_name(line))
    }
}
