//! Which workers are up.
//!
//! A worker counts as up while its heartbeats come and its database answers, and only after the writes
//! that it missed the end of are resolved.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shoal::database::postgres::connection::Connection;
use shoal::error::state;
use shoal::flow::protocol::{Candidate, Pulse};
use shoal::net::Peer;
use shoal::net::channel::Channel;
use shoal::types::quoting::json_list;
use shoal::{Error, Result};
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use super::Coordinator;
use crate::engine::unless_silent;

struct Member {
    peer: Peer,
    /// Tells this stay of the worker from earlier ones, whose heartbeats may time out later.
    stay: u64,
    /// Whether its heartbeats still come.
    is_heard: bool,
    up: bool,
    /// When it last went up or down.
    since: Instant,
    /// The user's types and functions as it has last been given them.
    objects: Option<Arc<str>>,
}

impl Member {
    fn set(&mut self, up: bool) {
        if std::mem::replace(&mut self.up, up) != up {
            self.since = Instant::now();
        }
    }
}

pub struct Membership {
    /// The id of the catalog, which no client can read.
    pub cluster: String,
    failure_timeout: Duration,
    members: Mutex<BTreeMap<String, Member>>,
    stays: AtomicU64,
    recording: tokio::sync::Mutex<()>,
    /// Heartbeats are read where no query keeps the threads busy.
    listener: Handle,
    opened: Instant,
}

impl Membership {
    pub async fn open(catalog: &mut Connection, failure_timeout: Duration) -> Result<Self> {
        catalog.run("UPDATE shoal.workers SET state = 'down'", &[]).await?;
        let cluster = catalog.json("SELECT to_jsonb(id) FROM shoal.database", &[]).await?;
        let (members, stays, recording) = Default::default();
        Ok(Self {
            cluster,
            failure_timeout,
            members,
            stays,
            recording,
            listener: Handle::current(),
            opened: Instant::now(),
        })
    }

    /// In the order of their names.
    pub fn up(&self) -> Vec<Peer> {
        self.members.lock().values().filter(|member| member.up).map(|member| member.peer.clone()).collect()
    }

    pub fn peer(&self, name: &str) -> Option<Peer> {
        self.members.lock().get(name).filter(|member| member.up).map(|member| member.peer.clone())
    }

    pub fn has_objects(&self, name: &str, objects: &Arc<str>) -> bool {
        self.members.lock().get(name).is_some_and(|member| member.objects.as_ref() == Some(objects))
    }

    pub fn note_objects(&self, name: &str, objects: Option<Arc<str>>) {
        self.members.lock().get_mut(name).into_iter().for_each(|member| member.objects.clone_from(&objects));
    }

    /// The workers that are up, but for those of [`Self::unsupplied`].
    pub fn supplied(&self) -> Vec<Peer> {
        let unsupplied = self.unsupplied();
        self.up().into_iter().filter(|worker| !unsupplied.contains(worker)).collect()
    }

    /// The workers that are up and have never been given the user's types and functions.
    pub fn unsupplied(&self) -> Vec<Peer> {
        self.members
            .lock()
            .values()
            .filter(|member| member.up && member.objects.is_none())
            .map(|member| member.peer.clone())
            .collect()
    }

    /// Keeps queries off a worker that has failed a request, until its next heartbeat gets it admitted again.
    /// One that was admitted after the request began has already recovered from that.
    pub fn suspend(&self, peer: &Peer, asked: Instant) {
        if let Some(member) = self.members.lock().get_mut(&peer.name).filter(|it| it.peer == *peer && it.since < asked)
        {
            member.set(false);
        }
    }

    /// Keeps queries off a worker that may hold a write whose end it has missed, until it is admitted anew.
    pub fn readmit(&self, name: &str) {
        if let Some(member) = self.members.lock().get_mut(name) {
            (member.up, member.since) = (false, Instant::now());
        }
    }

    /// Up or not.
    pub fn last_known(&self, name: &str) -> Option<Peer> {
        self.members.lock().get(name).map(|member| member.peer.clone())
    }

    /// Whether it is down, but not for longer than it takes to join again.
    pub fn has_just_gone(&self, name: &str) -> bool {
        let (up, since) = self.members.lock().get(name).map_or((false, self.opened), |it| (it.up, it.since));
        !up && since.elapsed() < self.failure_timeout
    }

    /// `admitted` is when the admission began that lets it be up; none marks it as down.
    /// Tells whether nothing has overtaken that, and this stay is still the worker's present one.
    fn mark(&self, name: &str, stay: u64, admitted: Option<Instant>) -> bool {
        let is_present = |it: &&mut Member| it.stay == stay && admitted.is_none_or(|began| it.since <= began);
        self.members.lock().get_mut(name).filter(is_present).map(|member| member.set(admitted.is_some())).is_some()
    }
}

impl Coordinator {
    pub(super) async fn welcome(self: Arc<Self>, candidate: Candidate, mut channel: Channel) -> Result<()> {
        let verdict = self.register(&candidate).await.map(|()| &self.workers.cluster);
        channel.sender.send(&verdict).await?;
        if let Err(refusal) = verdict {
            // One that may try again does so ten times a second, and logs the reason itself.
            if refusal.code != state::OBJECT_IN_USE {
                tracing::warn!("{} cannot join: {refusal}", candidate.peer.name);
            }
            // The connection closes with its last channel, which must not be before the reason has arrived.
            channel.sender.abandoned().await;
            return Ok(());
        }
        let (peer, stay) = (candidate.peer, self.workers.stays.fetch_add(1, Ordering::Relaxed));
        self.enrol(&peer, stay);
        self.record_states().await?;
        self.workers.listener.clone().spawn(self.follow(peer, stay, channel));
        Ok(())
    }

    /// A worker that only lost touch with this coordinator stays as it was. One that has restarted starts as down.
    fn enrol(&self, peer: &Peer, stay: u64) {
        let mut members = self.workers.members.lock();
        match members.get_mut(&peer.name) {
            Some(member) if member.peer == *peer => (member.stay, member.is_heard) = (stay, true),
            _ => {
                members.insert(
                    peer.name.clone(),
                    Member {
                        peer: peer.clone(),
                        stay,
                        is_heard: true,
                        up: false,
                        since: Instant::now(),
                        objects: None,
                    },
                );
                self.engine.network.disconnect(&peer.name);
            }
        }
    }

    async fn register(&self, Candidate { peer, database, cluster, standing }: &Candidate) -> Result<()> {
        let refuse = |reason: String| Err(Error::new(state::NOT_IN_PREREQUISITE_STATE, reason));
        if cluster.as_ref().is_some_and(|cluster| *cluster != self.workers.cluster) || *database == self.workers.cluster
        {
            return refuse("its database belongs to another cluster, or is the catalog".into());
        }
        let is_rival = |member: &&Member| member.is_heard && member.peer.address != peer.address;
        if let Some(address) = self.workers.members.lock().get(&peer.name).filter(is_rival).map(|it| it.peer.address) {
            return Err(Error::new(state::OBJECT_IN_USE, format!("another {} runs at {address}", peer.name)));
        }
        let register = "INSERT INTO shoal.workers AS w (name, address, database, read_only, origin)
            SELECT $1, $2, $3, $4, $5 WHERE NOT EXISTS (SELECT FROM shoal.workers WHERE database = $3::uuid AND name <> $1)
            ON CONFLICT (name) DO UPDATE SET (address, database, read_only, origin) = ($2, $3, $4, $5)
            WHERE w.database = $3 OR NOT EXISTS (SELECT FROM shoal.placements JOIN shoal.tables USING (relation)
              WHERE node = w.name AND (attachment IS NULL OR w.origin -> 'database' <> excluded.origin -> 'database'))
            RETURNING name";
        let (read_only, origin) = (standing.is_read_only.to_string(), serde_json::json!(standing.origin).to_string());
        match self
            .engine
            .pool
            .run(register, &[&peer.name, &peer.address.to_string(), database, &read_only, &origin])
            .await?
        {
            Some(_) => {
                self.databases.note(&peer.name, standing);
                self.place_copy(&peer.name).await
            }
            None => refuse(format!(
                "its database is another worker's, or not the one that holds the shards of {}",
                peer.name
            )),
        }
    }

    async fn follow(self: Arc<Self>, peer: Peer, stay: u64, mut channel: Channel) {
        let mut admitting: Option<AbortOnDropHandle<()>> = None;
        while let Ok(pulse) = unless_silent(self.workers.failure_timeout, channel.receiver.receive::<Pulse>()).await {
            _ = channel.sender.send(&Ok::<_, Error>(())).await;
            match (pulse, self.workers.peer(&peer.name).is_some()) {
                (Pulse::Fit, false) if admitting.as_ref().is_none_or(AbortOnDropHandle::is_finished) => {
                    admitting =
                        Some(AbortOnDropHandle::new(self.engine.compute.spawn(self.clone().admit(peer.clone(), stay))));
                }
                (Pulse::Unfit | Pulse::Stuck, true) => _ = self.set_state(&peer, stay, None),
                _ => {}
            }
            if pulse == Pulse::Stuck {
                self.engine.network.disconnect(&peer.name);
            }
        }
        drop(admitting);
        if let Some(member) = self.workers.members.lock().get_mut(&peer.name).filter(|it| it.stay == stay) {
            member.is_heard = false;
        }
        if self.set_state(&peer, stay, None) {
            self.engine.network.disconnect(&peer.name);
        }
    }

    async fn admit(self: Arc<Self>, peer: Peer, stay: u64) {
        let began = Instant::now();
        match self.sweep(std::slice::from_ref(&peer)).await {
            Ok(()) => _ = self.set_state(&peer, stay, Some(began)),
            Err(error) => tracing::warn!("{} is not ready: {error}", peer.name),
        }
    }

    fn set_state(self: &Arc<Self>, peer: &Peer, stay: u64, admitted: Option<Instant>) -> bool {
        let (is_present, coordinator) = (self.workers.mark(&peer.name, stay, admitted), self.clone());
        if is_present {
            tracing::info!("{} is {}", peer.name, if admitted.is_some() { "up" } else { "down" });
            self.engine.compute.spawn(async move { coordinator.record_states().await });
        }
        is_present
    }

    /// Brings `shoal.nodes` up to date.
    pub(super) async fn record_states(&self) -> Result<()> {
        let _alone = self.workers.recording.lock().await;
        let up = json_list(self.workers.up().into_iter().map(|peer| peer.name));
        let record = "UPDATE shoal.workers SET state = CASE state WHEN 'up' THEN 'down' ELSE 'up' END WHERE (state = 'up') <> ($1::jsonb ? name)";
        self.engine.pool.run(record, &[&up]).await.map(drop)
    }
}
