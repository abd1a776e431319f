//! `node init`: writes the configuration and the certificates of a cluster on several hosts.

use std::fmt;
use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use itertools::Itertools;
use shoal::net::certificates::{self, AUTHORITY, certificate_path, key_path};
use shoal::{Error, Result};

use crate::config::{CERTIFICATES_FOLDER, COORDINATOR, DEFAULT_FILE, DEFAULT_PORT};
use crate::settings::SettingsFile;

const AUTHORITY_FOLDER: &str = "authority";
const HOSTS_FOLDER: &str = "hosts";
/// Where the systemd units look.
const DESTINATION: &str = "/opt/shoal/etc";

#[derive(clap::Args)]
pub struct Arguments {
    /// Names or IP addresses: the coordinator's host, then one for each worker; a host may come more than once
    #[arg(required = true, value_name = "HOST", value_parser = Host::parse)]
    hosts: Vec<Host>,
    /// The folder to write, which has to be new or empty
    #[arg(long, default_value = "shoal-cluster")]
    dir: PathBuf,
    /// The port for clients; the nodes take the ports after it
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Where the nodes keep their data on their hosts
    #[arg(long, default_value = "/var/lib/shoal", value_name = "FOLDER")]
    data: String,
    /// Add a worker on each HOST to the cluster that the folder describes
    #[arg(long, conflicts_with_all = ["port", "data"])]
    add: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Host(String);

impl Host {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let is_label = |label: &str| {
            label.starts_with(|first: char| first.is_ascii_alphanumeric())
                && label.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_".contains(letter))
        };
        match text.parse::<IpAddr>() {
            Ok(address) if address.is_unspecified() => Err("other hosts could not find it"),
            Err(_) if !text.split('.').all(is_label) => Err("give a host's name or IP address, without a port"),
            _ => Ok(Self(text.to_owned())),
        }
    }

    fn with_port(&self, port: usize) -> Result<String> {
        let port = u16::try_from(port).map_err(|_| Error::config("the ports do not suffice; choose a lower --port"))?;
        Ok(if self.0.contains(':') { format!("[{self}]:{port}") } else { format!("{self}:{port}") })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Text for the end of the configuration file, and the nodes that it describes.
#[derive(Default)]
struct Addition {
    text: String,
    nodes: Vec<(String, Host)>,
}

impl Addition {
    /// Ports differ throughout the cluster, so that nodes can share a host.
    fn with_workers(mut self, hosts: &[Host], first_number: usize, coordinator_port: usize) -> Result<Self> {
        for (number, host) in (first_number..).zip(hosts) {
            let (name, address) = (format!("worker-{number}"), host.with_port(coordinator_port + 2 * number)?);
            self.text += &format!("\n[nodes.{name}]\naddress = \"{address}\"\n");
            self.nodes.push((name, host.clone()));
        }
        Ok(self)
    }
}

pub fn run(arguments: Arguments) -> Result<()> {
    let dir = &arguments.dir;
    let addition = if arguments.add { more_workers(dir, &arguments.hosts)? } else { new_cluster(&arguments)? };
    write(dir, &addition).map_err(|error| error.context(dir.display()))?;
    instruct(dir, &addition.nodes);
    Ok(())
}

fn new_cluster(Arguments { hosts, dir, port, data, .. }: &Arguments) -> Result<Addition> {
    if fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(Error::config(format!("{} is not empty, and nothing is overwritten", dir.display()))
            .with_hint("Choose another --dir, or give this cluster more workers with --add."));
    }
    let Some((first, workers)) = hosts.split_first().filter(|(_, workers)| !workers.is_empty()) else {
        return Err(Error::config("name the coordinator's host, and at least one for a worker"));
    };
    let coordinator_port = usize::from(*port) + 1;
    let (clients, coordinator) = (first.with_port((*port).into())?, first.with_port(coordinator_port)?);
    let data = toml::Value::from(data.as_str());
    let text = format!(
        r#"# Every host gets this file. A key up here holds for all nodes, and under [nodes.NAME] for that node alone.
clients = "{clients}"  # TCP
coordinator = "{coordinator}"  # UDP, like each worker's address
data = {data}
certificates = "{CERTIFICATES_FOLDER}"  # beside this file

# A node runs a private PostgreSQL, unless its section names one:
# database = "postgresql://USER:PASSWORD@HOST:PORT/NAME"
[nodes.{COORDINATOR}]
"#
    );
    Addition { text, nodes: vec![(COORDINATOR.into(), first.clone())] }.with_workers(workers, 1, coordinator_port)
}

fn more_workers(dir: &Path, hosts: &[Host]) -> Result<Addition> {
    let (file, authority) = (SettingsFile::read(&dir.join(DEFAULT_FILE))?, dir.join(AUTHORITY_FOLDER));
    if !certificates::has_authority(&authority) {
        return Err(Error::config(format!("the cluster's CA is not in {}", authority.display())));
    }
    let port =
        file.common.coordinator.and_then(|address| address.split(',').next()?.trim().rsplit_once(':')?.1.parse().ok());
    // A worker that was taken out of the file keeps its number, since its certificate still holds.
    let issued = fs::read_dir(&authority)?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    let number = |name: String| name.strip_prefix("worker-")?.trim_end_matches(".pem").parse::<usize>().ok();
    let last = file.nodes.into_keys().chain(issued).filter_map(number).max().unwrap_or(0);
    Addition::default().with_workers(hosts, last + 1, port.unwrap_or(DEFAULT_PORT + 1).into())
}

fn write(dir: &Path, Addition { text, nodes }: &Addition) -> Result<()> {
    let authority = dir.join(AUTHORITY_FOLDER);
    fs::create_dir_all(dir)?;
    DirBuilder::new().recursive(true).mode(0o700).create(&authority)?;
    for (name, host) in nodes {
        let folder = dir.join(HOSTS_FOLDER).join(&host.0).join(CERTIFICATES_FOLDER);
        fs::create_dir_all(&folder)?;
        certificates::issue_for_host(&authority, name, Some(&host.0))?;
        fs::rename(key_path(&authority, name), key_path(&folder, name))?;
        for owner in [AUTHORITY, name] {
            fs::copy(certificate_path(&authority, owner), certificate_path(&folder, owner))?;
        }
    }
    // Private, because passwords of databases may be written into it.
    let mut file = File::options().append(true).create(true).mode(0o600).open(dir.join(DEFAULT_FILE))?;
    Ok(file.write_all(text.as_bytes())?)
}

fn instruct(dir: &Path, nodes: &[(String, Host)]) {
    let file = dir.join(DEFAULT_FILE);
    println!(
        "Wrote {}. Copy it to {DESTINATION} on every host, and beside it the host's own folder:\n",
        file.display()
    );
    for host in nodes.iter().map(|(_, host)| host).unique() {
        let names = nodes.iter().filter(|(_, other)| other == host).map(|(name, _)| name).join(", ");
        let folder = dir.join(HOSTS_FOLDER).join(&host.0).join(CERTIFICATES_FOLDER);
        println!("  {}  to {host}, for {names}", folder.display());
    }
    let authority = dir.join(AUTHORITY_FOLDER);
    println!("\nCopy {} to no host: its key admits nodes to the cluster.", authority.display());
    println!("Start the nodes, and then run `node check --config {DESTINATION}/{DEFAULT_FILE}` on each host.");
}
