//! `node check`: diagnoses a cluster as this host sees it, and changes nothing.

mod databases;
mod findings;
mod node;
mod secrets;
mod start;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use futures::future::join_all;
use itertools::Itertools;
use shoal::{Error, Result};

use self::findings::Findings;
use self::node::{Node, Reply};
use crate::config::{COORDINATOR, DEFAULT_FILE};
use crate::settings::{Settings, SettingsFile};

const RETRY_AFTER: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    #[arg(long, env = "SHOAL_CONFIG", value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
    /// The node to check from [default: all whose addresses are this host's]
    #[arg(long, env = "SHOAL_NAME")]
    name: Option<String>,
    /// Ask no node, and check only what this host's nodes need to start
    #[arg(long)]
    local: bool,
    /// Try again for so long while there is a fault, as when nodes are starting
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    wait: u64,
    #[command(flatten)]
    overrides: Settings,
}

pub fn run(arguments: Arguments, unknown_variables: &[String]) -> Result<()> {
    let (file, began) = (SettingsFile::read(&arguments.config)?, Instant::now());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut findings = loop {
        let findings = runtime.block_on(examine(&arguments, &file));
        if findings.faults() == 0 || began.elapsed().as_secs() >= arguments.wait {
            break findings;
        }
        std::thread::sleep(RETRY_AFTER);
    };
    // A look-up of a name may still hang there.
    runtime.shutdown_background();
    unknown_variables.iter().for_each(|complaint| findings.warning("environment", complaint));
    print!("{findings}");
    match findings.faults() {
        0 => Ok(()),
        1 => Err(Error::config("found 1 fault")),
        count => Err(Error::config(format!("found {count} faults"))),
    }
}

async fn examine(arguments: &Arguments, file: &SettingsFile) -> Findings {
    let mut findings = Findings::default();
    secrets::check_file(&arguments.config, file, &mut findings);
    let mut nodes = configured_nodes(arguments, file, &mut findings);
    check_addresses(&nodes, &mut findings);
    if arguments.local {
        nodes.retain(|node| node.is_here);
        if nodes.is_empty() {
            findings.fault("this host", "no node has an address here; choose one with --name");
        }
    }
    let identity = secrets::check_certificates(&nodes, &mut findings);
    if identity.is_none() && !arguments.local {
        findings.fault("this host", "no node can be asked without a usable certificate");
    }
    let identity = identity.as_ref().filter(|_| !arguments.local);
    let replies = nodes.iter().zip(join_all(nodes.iter().map(|node| node.ask(identity))).await).collect_vec();
    let is_led = check_membership(&replies, &mut findings);
    for (node, reply) in replies.iter().filter(|(node, _)| node.is_here) {
        start::check(node, is_led && matches!(reply, Reply::Silent), &mut findings);
    }
    let judged = join_all(replies.into_iter().map(|(node, reply)| node.judge(reply, is_led))).await;
    let mut profiles = Vec::new();
    for (node, (found, profile)) in nodes.iter().zip(judged) {
        findings.append(found);
        profiles.extend(profile.map(|profile| (node, profile)));
    }
    databases::compare(&profiles, &mut findings);
    findings
}

/// Tells whether a coordinator leads.
fn check_membership(replies: &[(&Node, Reply)], findings: &mut Findings) -> bool {
    let answers =
        replies.iter().filter_map(|(node, it)| if let Reply::Answered(it) = it { Some((node, it)) } else { None });
    let (leaders, workers): (Vec<_>, Vec<_>) = answers.partition(|(node, _)| node.is_coordinator());
    let Some(((leader, diagnosis), rivals)) = leaders.split_first() else { return false };
    for (rival, _) in rivals {
        findings.fault(&rival.config.name, format!("leads as well as {}", leader.config.name));
    }
    for (worker, _) in workers.iter().filter(|(it, _)| diagnosis.workers.iter().all(|up| up.name != it.config.name)) {
        findings.fault(&worker.config.name, "runs, but the coordinator counts it as down; the logs of both say why");
    }
    true
}

fn configured_nodes(arguments: &Arguments, file: &SettingsFile, findings: &mut Findings) -> Vec<Node> {
    let chosen = arguments.name.as_deref();
    // These two are about one node, and only --name tells which.
    let for_others = Settings { address: None, database: None, ..arguments.overrides.clone() };
    let names = [COORDINATOR].into_iter().chain(file.nodes.keys().map(String::as_str)).chain(chosen).unique();
    let configure = |name| {
        let overrides = if chosen == Some(name) { &arguments.overrides } else { &for_others };
        Node::configure(name, file, overrides, chosen).inspect_err(|error| findings.error(name, error)).ok()
    };
    names.filter_map(configure).collect()
}

fn check_addresses(nodes: &[Node], findings: &mut Findings) {
    let spans_hosts = nodes.iter().any(|node| !node.address.ip().is_loopback());
    for (at, node) in nodes.iter().enumerate() {
        let (name, address) = (&node.config.name, node.address);
        if let Some(other) = nodes[..at].iter().find(|other| other.address == address) {
            findings.fault(name, format!("its address, {address}, is also that of {}", other.config.name));
        }
        // Debian, for one, has a host's own name resolve to 127.0.1.1.
        if address.ip().is_unspecified() || (spans_hosts && address.ip().is_loopback()) {
            findings.fault(name, format!("its address is {address} here, which other hosts cannot reach"));
        }
    }
}
