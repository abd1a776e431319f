//! The databases underneath: connections, SQL generation, and reading and writing rows in bulk.

pub mod postgres;
