//! What else would keep a node of this host from starting.

use std::net::UdpSocket;

use shoal::database::postgres::allotment::Allotment;
use shoal::net::certificates::Identity;

use super::findings::Findings;
use super::node::Node;
use crate::config::Database;
use crate::engine::listen;

/// `stands_by` tells that another coordinator leads, so that this one's port for clients should be free.
pub fn check(node: &Node, stands_by: bool, findings: &mut Findings) {
    let (config, name) = (&node.config, &node.config.name);
    if let Some(file) = config.data.ancestors().find(|path| path.exists()).filter(|path| !path.is_dir()) {
        findings.fault(name, format!("data: {} is not a folder", file.display()));
    }
    if !node.is_coordinator() {
        // A given database may turn out to be only read.
        let writes = matches!(config.database, Database::Private(_)) && !node.is_read_only;
        if let Err(error) = Allotment::within(config.connections(), None, writes) {
            findings.error(name, &error);
        }
        return;
    }
    let identity = Identity::load(&config.certificates, config.certified_name());
    if let Some(error) = identity.ok().and_then(|identity| config.tls(&identity).err()) {
        findings.error(name, &error);
    }
    let is_elsewhere = UdpSocket::bind((config.clients.ip(), 0)).is_err();
    if let Some(Err(error)) = (stands_by || is_elsewhere).then(|| listen(config.clients)) {
        findings.warning(name, format!("clients: {error}; it can lead only once it can"));
    }
}
