//! When two servers agree: in rows as text, column names and types, or else in SQLSTATE.

use shoal::Result;
use shoal::types::FIRST_USER_OID;

use crate::client::{Answer, Column, Row};

const FLOAT_TYPES: [u32; 2] = [700, 701];
/// Floats depend on the order of summation.
const FLOAT_TOLERANCE: f64 = 1e-9;

pub fn outcome_difference(wanted: Result<Answer>, got: Result<Answer>, ordered: bool) -> Option<String> {
    match (wanted, got) {
        (Ok(wanted), Ok(got)) => answer_difference(wanted, got, ordered),
        (Err(wanted), Err(got)) if wanted.code == got.code => None,
        (Err(wanted), Err(got)) => Some(format!("error {}: {got}, wanted {}: {wanted}", got.code, wanted.code)),
        (Ok(_), Err(got)) => Some(format!("error {}: {got}", got.code)),
        (Err(wanted), Ok(_)) => Some(format!("no error, wanted {}: {wanted}", wanted.code)),
    }
}

pub fn answer_difference(mut wanted: Answer, mut got: Answer, ordered: bool) -> Option<String> {
    let heading = |column: &Column| (column.name.clone(), column.type_oid.min(FIRST_USER_OID));
    if !wanted.columns.iter().map(heading).eq(got.columns.iter().map(heading)) {
        return Some(format!("wrong columns {:?}, wanted {:?}", got.columns, wanted.columns));
    }
    if wanted.rows.len() != got.rows.len() {
        return Some(format!("{} rows, wanted {}", got.rows.len(), wanted.rows.len()));
    }
    let is_float: Vec<bool> = wanted.columns.iter().map(|column| FLOAT_TYPES.contains(&column.type_oid)).collect();
    if !ordered {
        sort(&mut wanted.rows, &is_float);
        sort(&mut got.rows, &is_float);
    }
    let same = |wanted: &Row, got: &Row| {
        wanted.len() == got.len()
            && wanted.iter().zip(got).zip(&is_float).all(|((a, b), is_float)| a == b || *is_float && are_close(a, b))
    };
    let (wanted, got) = wanted.rows.iter().zip(&got.rows).find(|(wanted, got)| !same(wanted, got))?;
    Some(format!("wrong row {got:?}, wanted {wanted:?}"))
}

/// By the exact columns first, so that rounding in a float cannot pair the wrong rows.
fn sort(rows: &mut [Row], is_float: &[bool]) {
    rows.sort_by_cached_key(|row| {
        let mut cells: Vec<_> = is_float.iter().copied().zip(row.iter().cloned()).collect();
        cells.sort_by_key(|(is_float, _)| *is_float);
        cells
    });
}

fn are_close(a: &Option<String>, b: &Option<String>) -> bool {
    let finite = |text: &Option<String>| text.as_ref()?.parse::<f64>().ok().filter(|number| number.is_finite());
    finite(a).zip(finite(b)).is_some_and(|(a, b)| (a - b).abs() <= FLOAT_TOLERANCE * a.abs().max(b.abs()))
}
