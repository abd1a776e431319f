//! Roles, grants, views and policies hold as in one PostgreSQL, and connections can be trusted.

mod hidden;
mod names;
mod own_code;
mod privileges;
mod transport;
