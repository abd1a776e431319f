//! Real clusters, one plain PostgreSQL to hold them against, and a client that fails the test.
//!
//! ```text
//! let (mut oracle, mut cluster) = own_schema("joins");
//! cluster.run("CREATE TABLE t (k integer)");
//! ...
//! assert_same(&mut oracle, &mut cluster, "SELECT k FROM t ORDER BY k", true);
//! ```
//!
//! Tests share one cluster and one oracle, each in its own schema. A test that kills something, or
//! reads cluster-wide counters, starts a cluster of its own.

mod client;
mod cluster;
pub mod compare;
pub mod http;
pub mod mariadb;
mod oracle;
pub mod sandbox;
pub mod tpch_answers;
mod twin;
pub mod wire;

use std::process::Output;
use std::time::Duration;

pub use self::client::{Client, psql};
pub use self::cluster::{Cluster, NodeStatus, SMALL_AND_FAST};
pub use self::oracle::Oracle;
pub use self::sandbox::Sandbox;
pub use self::twin::Twin;

/// Clients of the shared oracle and the shared cluster, each in a new schema called `name`.
pub fn own_schema(name: &str) -> (Client, Client) {
    (Oracle::shared().connect().in_new_schema(name), Cluster::shared().connect().in_new_schema(name))
}

/// How the cluster's outcome differs from the oracle's, if it does. The same SQLSTATE is agreement.
pub fn difference(oracle: &mut Client, cluster: &mut Client, sql: &str, ordered: bool) -> Option<String> {
    compare::outcome_difference(oracle.query(sql), cluster.query(sql), ordered)
}

/// Also fails if the oracle refuses `sql`, so that a slip in a test cannot pass as agreement.
#[track_caller]
pub fn assert_same(oracle: &mut Client, cluster: &mut Client, sql: &str, ordered: bool) {
    if let Some(difference) = compare::outcome_difference(Ok(oracle.run(sql)), cluster.query(sql), ordered) {
        panic!("{difference}\nin: {sql}");
    }
}

#[track_caller]
pub fn assert_same_error(oracle: &mut Client, cluster: &mut Client, sql: &str) {
    let ((wanted, _), (got, message)) = (oracle.error(sql), cluster.error(sql));
    assert_eq!(got, wanted, "{message}\nin: {sql}");
}

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(crate::process::wait_until(Duration::from_secs(60), condition), "timed out waiting until {what}");
}

/// The standard output of a program that must have succeeded.
#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The standard error of a program that must have failed.
#[track_caller]
pub fn failed(output: Output) -> String {
    assert!(!output.status.success(), "succeeded: {}", String::from_utf8_lossy(&output.stdout));
    String::from_utf8(output.stderr).unwrap()
}
