//! Tells which workers' databases are copies of one shard.
//!
//! A standby has its primary's system identifier. So has a shard that was split off by promoting a standby, which
//! must not be taken for a copy. Where the two cannot be told apart, the user has to say.

use itertools::Itertools;
use serde::Deserialize;
use shoal::database::profile::Origin;
use shoal::error::state;
use shoal::{Error, Result};

pub const MEMBERS: &str = "SELECT to_jsonb(ARRAY(
    SELECT jsonb_build_object('name', name, 'origin', origin) FROM shoal.workers ORDER BY length(name), name))";

/// A worker that has joined at some time.
#[derive(Deserialize)]
pub struct Member {
    pub name: String,
    pub origin: Origin,
}

/// The workers that have the same rows as this one, itself included.
pub fn copies_of(worker: &str, members: &[Member]) -> Result<Vec<String>> {
    let unknown = || Error::new(state::UNDEFINED_OBJECT, format!("there is no worker \"{worker}\""));
    let own = &members.iter().find(|member| member.name == worker).ok_or_else(unknown)?.origin;
    let related = || members.iter().filter(|member| member.origin.database == own.database);
    let origins = || related().map(|member| &member.origin);
    let has_one_primary = origins().filter(|it| !it.is_standby).map(|it| &it.server).all_equal();
    if !origins().map(|it| it.timeline).all_equal() || (!has_one_primary && origins().any(|it| it.is_standby)) {
        let names = related().map(|member| &member.name).join(", ");
        let message = format!("the databases of {names} come from one server, and may or may not hold the same rows");
        return Err(Error::new(state::NOT_IN_PREREQUISITE_STATE, message)
            .with_hint("List the shards, with a plus between copies: workers => '{worker-1+worker-3, worker-2}'."));
    }
    let copies = related().filter(|member| has_one_primary || member.origin.server == own.server);
    Ok(copies.map(|member| member.name.clone()).collect())
}

/// The workers of each shard: as `listed`, where `a+b` are copies, or else of all that `may_hold` the table.
pub fn shards_among(
    members: &[Member],
    listed: Option<&[String]>,
    may_hold: impl Fn(&str) -> bool,
) -> Result<Vec<Vec<String>>> {
    let Some(listed) = listed else {
        let holders = members.iter().filter(|member| may_hold(&member.name));
        return holders.map(|member| copies_of(&member.name, members)).process_results(|it| it.unique().collect());
    };
    let mut shards: Vec<Vec<String>> = Vec::new();
    for entry in listed {
        let mut shard = Vec::new();
        for worker in entry.split('+').map(str::trim) {
            shard.extend(match copies_of(worker, members) {
                Err(error) if error.code != state::UNDEFINED_OBJECT => vec![worker.to_owned()],
                copies => copies?,
            });
        }
        let overlapping = shards.extract_if(.., |other| other.iter().any(|it| shard.contains(it))).concat();
        shards.push(overlapping.into_iter().chain(shard).unique().collect());
    }
    // Co-located tables have to number their shards alike.
    shards.sort_by_key(|shard| members.iter().position(|member| shard.contains(&member.name)));
    Ok(shards)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each worker as its database, its timeline, its server and whether that is a standby.
    fn shards(workers: &[(&str, u32, &str, bool)], listed: Option<&[&str]>) -> Result<String> {
        let member = |(at, &(database, timeline, server, is_standby)): (usize, &(&str, u32, &str, bool))| Member {
            name: format!("w{}", at + 1),
            origin: Origin { database: database.into(), timeline, server: server.into(), is_standby },
        };
        let members = workers.iter().enumerate().map(member).collect_vec();
        let listed = listed.map(|listed| listed.iter().map(|it| it.to_string()).collect_vec());
        Ok(shards_among(&members, listed.as_deref(), |_| true)?.iter().map(|shard| shard.join("+")).join(" "))
    }

    #[test]
    fn a_standby_and_a_second_worker_on_one_database_are_copies() {
        let workers = [("a", 1, "x", false), ("b", 1, "x", false), ("a", 1, "y", true), ("b", 1, "x", false)];
        assert_eq!(shards(&workers, None).unwrap(), "w1+w3 w2+w4");
        assert_eq!(shards(&workers, Some(&["w2", "w3", "w1"])).unwrap(), "w1+w3 w2+w4");
    }

    #[test]
    fn servers_from_one_disk_image_are_separate_shards() {
        assert_eq!(shards(&[("a", 1, "x", false), ("a", 1, "y", false)], None).unwrap(), "w1 w2");
    }

    #[test]
    fn the_user_decides_after_a_promotion_and_for_the_standby_of_a_clone() {
        let promoted = [("a", 1, "x", false), ("a", 2, "y", false)];
        let cloned = [("a", 1, "x", false), ("a", 1, "y", false), ("a", 1, "z", true)];
        assert_eq!(shards(&promoted, None).unwrap_err().code, state::NOT_IN_PREREQUISITE_STATE);
        assert_eq!(shards(&cloned, None).unwrap_err().code, state::NOT_IN_PREREQUISITE_STATE);
        assert_eq!(shards(&promoted, Some(&["w1", "w2"])).unwrap(), "w1 w2");
        assert_eq!(shards(&cloned, Some(&["w2 + w3", "w1"])).unwrap(), "w1 w2+w3");
    }
}
