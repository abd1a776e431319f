//! A PostgreSQL server of the node's own, made from the installed binaries.
//!
//! The server outlives a killed node, and the next node on the folder adopts it. Its settings go
//! on the command line, so that root never writes where the server's account can.

mod create;
mod programs;
mod server;
mod settings;
mod supervisor;

pub use server::Server;
pub use settings::{Settings, default_shared_buffers_mb};
pub use supervisor::Supervisor;

/// Not `shoal`: a role finds the schema of its own name first, and would create its tables in Shoal's.
const SUPERUSER: &str = "postgres";
const DATABASE: &str = "shoal";
