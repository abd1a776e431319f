//! Integration tests against real processes. They are one binary because each costs a full link.

mod aggregates;
mod attach;
mod cache;
mod configuration;
mod console;
mod corpus;
mod decoders;
mod deploy;
mod engines;
mod failover;
mod fast_path;
mod front_door;
mod generator;
mod harness;
mod kernels;
mod lifecycle;
mod limits;
mod load;
mod manual;
mod monitoring;
mod optimizer;
mod placement;
mod recovery;
mod resources;
mod scripts;
mod security;
mod sharing;
mod skew;
mod tpch;
mod writes;

use harness::sandbox;

// The parts of `node` that the harness is built on; it needs only some of each.
#[allow(dead_code)]
#[path = "../roles/client.rs"]
mod client;
#[allow(dead_code, unused_imports)]
#[path = "../roles/private_postgres/mod.rs"]
mod private_postgres;
#[path = "../roles/process.rs"]
mod process;
#[allow(dead_code, unused_imports)]
#[path = "../roles/demo/tpch/mod.rs"]
mod workload;
