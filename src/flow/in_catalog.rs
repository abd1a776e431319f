//! Runs a statement on loaded rows in the catalog.
//!
//! Unlike a worker's database, that has every role's casts, domain checks and functions, and they can change while a
//! query runs. So a superuser runs only a statement that keeps to `pg_catalog`, or that a superuser has sent.

use itertools::Itertools;

use super::Engine;
use super::inputs::Inputs;
use super::protocol::Client;
use crate::database::postgres::connection::Connection;
use crate::database::postgres::generate::generate;
use crate::database::postgres::lending::{Names, queue_as};
use crate::database::postgres::pool::Environment;
use crate::error::Result;
use crate::native::spool::Spool;
use crate::place::attached::{has_type, is_users, types_in, users_routines};
use crate::plan::{Column, Plan, kinds_of};
use crate::sql::lexer::{lex, replaced};
use crate::sql::sealing::{compares_unnamed, late_inputs};
use crate::types::binary::RowDecoder;
use crate::types::{FIRST_USER_OID, Type};

fn keeps_to_builtins(plan: &Plan) -> bool {
    users_routines(plan).is_empty() && !has_type(plan, &|ty| ty.oid() >= FIRST_USER_OID)
}

/// The client, if the statement needs to run with its rights.
pub fn needed_client<'c>(plan: &Plan, client: &'c Option<Client>) -> Option<&'c Client> {
    client.as_ref().filter(|_| !keeps_to_builtins(plan))
}

/// For a statement that runs as a superuser.
pub async fn narrow_path(connection: &mut Connection, plan: &Plan) -> Result<()> {
    if keeps_to_builtins(plan) {
        connection.run("SELECT pg_catalog.set_config('search_path', 'pg_catalog', true)", &[]).await?;
    }
    Ok(())
}

pub async fn evaluate(
    engine: &Engine,
    (plan, inputs): (&Plan, Vec<(Spool, Vec<Column>)>),
    environment: &Environment,
    client: &Option<Client>,
) -> Result<Spool> {
    let (client, columns) = (needed_client(plan, client), plan.columns());
    let inputs = Inputs::of(inputs, client.is_some())?;
    let (sql, mut lease) = (generate(plan, &inputs), engine.pool.lease(Some(environment)).await?);
    lease.run("BEGIN", &[]).await?;
    narrow_path(&mut lease, plan).await?;
    inputs.load(&mut lease, plan).await?;
    if let Some(Client { role, is_confined }) = client {
        let tokens = lex(&sql, true);
        let compared = types_in(plan).iter().filter(|ty| ty.needs_search_path()).map(Type::oid).unique().collect_vec();
        let names = match compares_unnamed(&tokens) && !compared.is_empty() {
            false => Names::Builtins,
            true if *is_confined => Names::Equalities(compared),
            true => Names::SearchPath,
        };
        queue_as(&mut lease, role, &replaced(&sql, late_inputs(&sql, &tokens, is_users)), &columns, names).await?;
    } else {
        lease.queue_rows(&sql, &inputs.parameters)?;
    }
    let mut rows = engine.spool();
    lease.each_batch(RowDecoder::new(kinds_of(&columns)), |batch| rows.push(batch)).await?;
    lease.script("ROLLBACK").await.map(|()| rows)
}
