//! What counts as the right answer to a TPC-H query.
//!
//! Some queries do not order their rows fully. Rows that tie may come in any order, and where a
//! limit cuts through a tie, any of them may be kept.

use shoal::{Error, Result};

use super::compare::answer_difference;
use crate::client::{Answer, Connection, Row};
use crate::workload::Query;

pub struct Expected {
    /// One PostgreSQL's answer, with every row that ties for the last place.
    with_ties: Answer,
    limit: Option<usize>,
    sort_columns: Vec<usize>,
}

impl Expected {
    pub fn ask(oracle: &mut Connection, query: Query, scale: f64) -> Result<Self> {
        let sql = query.unlimited_sql(scale);
        let fetch = query.limit.map(|limit| format!(" fetch first {limit} rows with ties")).unwrap_or_default();
        let with_ties = oracle.query(&format!("{sql}{fetch}"))?;
        let sort_keys = sql.rsplit_once("order by").into_iter().flat_map(|(_, keys)| keys.split(','));
        let column_of = |key: &str| {
            let name = key.split_whitespace().next();
            let position = with_ties.columns.iter().position(|column| Some(column.name.as_str()) == name);
            position
                .ok_or_else(|| Error::internal(format!("Q{} sorts by {key}, which it does not return", query.number)))
        };
        let sort_columns = sort_keys.map(column_of).collect::<Result<_>>()?;
        Ok(Self { with_ties, limit: query.limit, sort_columns })
    }

    pub fn difference(&self, got: &Answer) -> Option<String> {
        // Among the rows that tie for a place, expect the one that was given that place.
        let mut rows = self.with_ties.rows.clone();
        for (place, row) in got.rows.iter().enumerate().take(rows.len()) {
            let mut tied = (place..rows.len()).take_while(|other| self.tie(&rows[place], &rows[*other]));
            if let Some(other) = tied.find(|other| rows[*other] == *row) {
                rows.swap(place, other);
            }
        }
        rows.truncate(self.limit.unwrap_or(usize::MAX));
        answer_difference(
            Answer { rows, columns: self.with_ties.columns.clone(), ..Answer::default() },
            got.clone(),
            true,
        )
    }

    fn tie(&self, a: &Row, b: &Row) -> bool {
        self.sort_columns.iter().all(|column| a[*column] == b[*column])
    }
}
