//! From SQL text to a plan.
//!
//! Clients' text is only lexed, to split it and tell what kind of statement it is. What gets parsed and
//! bound is PostgreSQL's own rendering of a query, in which names are resolved and casts are explicit.

pub mod bind;
pub mod copy;
pub mod lexer;
pub mod locking;
pub mod multiquery;
pub mod parse;
pub mod script;
pub mod sealing;
pub mod statement;
pub mod template;
pub mod write;
