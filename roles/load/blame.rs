//! Finds the file and line of a row that the server refused.
//!
//! The files are read once more, so that a load need not remember where each row came from.

use itertools::Itertools;
use shoal::Error;
use shoal::database::postgres::copy_format::line_in;
use shoal::error::state;

use super::report::Report;
use super::source::Source;
use super::table::{Kind, Table};
use super::values::CopyLines;

pub fn locate(error: Error, table: &Table, sources: &[&Source]) -> Error {
    let context = error.field(b'W').and_then(|all| all.lines().rfind(|line| line.starts_with("COPY ")));
    let (row, rest) = context.and_then(line_in).map(|(_, row, rest)| (row, rest)).unzip();
    let is_meant = |name: &str| {
        let after = rest.and_then(|rest| rest.strip_prefix(", column ")?.strip_prefix(name));
        after.is_some_and(|after| after.is_empty() || after.starts_with(": ")) || error.field(b'c') == Some(name)
    };
    let column = table.columns.iter().find(|column| is_meant(&column.name));
    let name = column.map(|column| &*column.name);
    let place = match row {
        Some(row) => place_of_row(sources, row, name),
        None => place_of_repeated_key(sources, &error),
    };
    let error = match column {
        Some(column) if error.code == state::NOT_NULL_VIOLATION && column.kind == Kind::Text => {
            error.with_hint("With --keep-empty, an empty field is empty text, not NULL.")
        }
        _ => error,
    };
    match place {
        Some(place) => error.context(place),
        None => error,
    }
}

fn place_of_row(sources: &[&Source], row: u64, column: Option<&str>) -> Option<String> {
    let (report, mut left) = (Report::silent(), row);
    for source in sources {
        let mut records = source.records(&report).ok()?;
        while let Some(record) = records.next().ok()? {
            left = left.checked_sub(1)?;
            if left == 0 {
                return Some(source.place(record.line, column));
            }
        }
    }
    None
}

/// A staged load and a deferred constraint tell only `Key (a, b)=(1, 2) already exists.`
fn place_of_repeated_key(sources: &[&Source], error: &Error) -> Option<String> {
    let detail = error.field(b'D').filter(|_| error.code == state::UNIQUE_VIOLATION)?;
    let (names, values) = detail.strip_prefix("Key (")?.strip_suffix(") already exists.")?.split_once(")=(")?;
    let position = |name: &str| sources[0].fields.iter().position(|(_, column)| column.name == name.trim_matches('"'));
    let key: Vec<usize> = names.split(", ").map(position).collect::<Option<_>>()?;
    let report = Report::silent();
    let (mut lines, mut line, mut places) = (CopyLines::new(sources, &report), String::new(), Vec::new());
    // The second row with the key is the repeat. A single one repeats a row of the table.
    while places.len() < 2
        && let Ok(Some((source, number))) = lines.append_next(&mut line)
    {
        let fields = line.trim_end_matches('\n').split('\t').collect_vec();
        if key.iter().map(|at| fields[*at]).join(", ") == values {
            places.push(source.place(number, None));
        }
        line.clear();
    }
    places.pop()
}
