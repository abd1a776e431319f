//! How nodes reach and recognize each other.

pub mod certificates;
