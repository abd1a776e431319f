//! Has PostgreSQL find where values stand among a table's bounds, for types whose order Shoal does not know.

use itertools::Itertools;

use super::connection::{Connection, Parameter};
use crate::catalog::cells::{Cells, Rank};
use crate::error::Result;
use crate::plan::print::collated;

const VALUES_PER_STATEMENT: usize = 5000;

/// The rank of each value, which is of the key's type. The connection has to speak UTF8.
pub async fn ranks(connection: &mut Connection, cells: &Cells<'_>, values: &[Parameter]) -> Result<Vec<Rank>> {
    let (bounds, ty) = (Parameter::text(serde_json::Value::from(cells.bounds).to_string()), cells.ty.name());
    let mut ranks = Vec::new();
    for values in values.chunks(VALUES_PER_STATEMENT) {
        let rows = (2..values.len() + 2).map(|number| format!("(${number}::{ty}, {number})")).join(",");
        // Sorting uses the type's own order, whichever operators the search path has.
        let sql = format!(
            "SELECT pg_catalog.json_agg(rank ORDER BY number) FROM (
               SELECT number, 2 * pg_catalog.count(*) FILTER (WHERE number IS NULL) OVER (ORDER BY {key})
                 - pg_catalog.count(*) FILTER (WHERE number IS NULL) OVER (PARTITION BY {key})
               FROM (VALUES {rows} UNION ALL SELECT bound::{ty}, NULL FROM pg_catalog.json_array_elements_text($1) bound)
                 given(key, number)
             ) ranked(number, rank) WHERE number IS NOT NULL",
            key = collated("key".into(), &cells.ty),
        );
        connection.queue(&sql, &[std::slice::from_ref(&bounds), values].concat())?;
        ranks.extend(connection.json_value::<Vec<Rank>>().await?);
    }
    Ok(ranks)
}
