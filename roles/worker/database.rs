//! A worker's first dealings with its database: whether it can be used, and what Shoal keeps there, if anything.

use std::sync::Arc;

use shoal::catalog::attachment::LocaleFit;
use shoal::database::postgres::allotment::Allotment;
use shoal::database::postgres::install_worker;
use shoal::database::postgres::pool::Pool;
use shoal::database::profile::Profile;
use shoal::error::state;
use shoal::flow::protocol::{Candidate, Standing, Terms};
use shoal::net::Peer;
use shoal::{Error, Result};
use xxhash_rust::xxh3::xxh3_128;

use crate::config::NodeSetup;
use crate::probe::Probe;

/// Waits until the database is up, and tells which connections the worker may open.
pub async fn inspect(node: &NodeSetup) -> Result<Allotment> {
    let profile = Probe::await_database(&node.database).await?;
    if profile.encoding != "UTF8" {
        return Err(Error::config(format!("its encoding is {}, and Shoal needs UTF8", profile.encoding)));
    }
    Allotment::within(node.connections, profile.connection_limit, profile.can_write && !node.read_only)
}

/// Only a lost connection is worth another try.
pub async fn install(pool: &Arc<Pool>) -> Result<()> {
    install_worker(&mut *pool.lease(None).await?).await.map_err(|error| match error.is_retryable() {
        true => error,
        false => Error { code: state::NOT_IN_PREREQUISITE_STATE.into(), ..error.context("cannot set up the database") },
    })
}

pub async fn candidate(probe: &Probe, peer: &Peer, profile: Profile, terms: Terms) -> Result<Candidate> {
    // A database that is only read has no id of its own, and any number of workers may read it.
    let mut ids = (format!("{:032x}", xxh3_128(format!("{} {}", peer.name, profile.origin.database).as_bytes())), None);
    let mut fit = LocaleFit { native_only: [peer.name.clone()].into(), ..LocaleFit::default() };
    if let Probe::Postgres(pool) = probe {
        let mut connection = pool.lease(None).await?;
        fit = profile.locale.fit(&terms.locale, &mut connection).await?;
        if !terms.is_read_only {
            ids = connection.json("SELECT jsonb_build_array(id, cluster) FROM shoal.database", &[]).await?;
        }
        connection.sync().await?;
    }
    let (database, cluster) = ids;
    let standing = Standing { is_read_only: terms.is_read_only, origin: profile.origin, fit };
    Ok(Candidate { peer: peer.clone(), database, cluster, standing })
}
