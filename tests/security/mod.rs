//! Roles, grants, views and policies hold as in one PostgreSQL, and connections can be trusted.

mod privileges;
mod transport;
