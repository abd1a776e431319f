//! TPC-H by `tpchgen`: the schema, its loading and the queries. The demo, the tests and the
//! benchmark share it.

mod load;
mod queries;
mod schema;

pub use load::{load, parse_scale};
pub use queries::Query;
pub use schema::Layout;
#[allow(unused_imports, reason = "the benchmark also loads tables by itself")]
pub use schema::{INDEXES, LINEITEM, TABLES, Table};
