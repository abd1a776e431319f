//! Whether this host's certificates hold, and its keys and passwords are private.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use itertools::Itertools;
use rustls::pki_types::UnixTime;
use shoal::database::postgres::login::Login;
use shoal::net::certificates::{AUTHORITY, Identity, certificate_path, key_path};

use super::findings::Findings;
use super::node::Node;
use crate::settings::SettingsFile;

const NOTICE_DAYS: u64 = 30;

pub fn check_file(path: &Path, file: &SettingsFile, findings: &mut Findings) {
    let has_password = |text: &String| {
        url::Url::parse(text).is_ok_and(|url| url.password().is_some())
            || Login::parse(text).is_ok_and(|login| login.password.is_some())
    };
    let mut databases = file.nodes.values().chain([&file.common]).filter_map(|section| section.database.as_ref());
    if let Some(mode) = open_mode(path).filter(|_| databases.any(has_password)) {
        findings.warning(path.display(), format!("holds a password and has mode {mode:04o}; make it 0600"));
    }
}

/// Returns an identity with which nodes can be asked.
pub fn check_certificates(nodes: &[Node], findings: &mut Findings) -> Option<Identity> {
    // An operator's machine runs no node, and may have the certificate of any.
    let has_certificate =
        |node: &Node| certificate_path(&node.config.certificates, node.config.certified_name()).exists();
    let is_node_host = nodes.iter().any(|node| node.is_here);
    let own = nodes.iter().filter(|node| if is_node_host { node.is_here } else { has_certificate(node) }).collect_vec();
    let keys = own
        .iter()
        .flat_map(|node| [node.config.certified_name(), AUTHORITY].map(|it| key_path(&node.config.certificates, it)));
    for key in keys.unique() {
        if let Some(mode) = open_mode(&key) {
            findings.fault(key.display(), format!("has mode {mode:04o}, and has to be 0600"));
        }
    }
    own.into_iter().filter_map(|node| check_identity(node, findings)).last()
}

fn check_identity(node: &Node, findings: &mut Findings) -> Option<Identity> {
    let (folder, name, now) = (&node.config.certificates, node.config.certified_name(), UnixTime::now());
    let subject = &node.config.name;
    if !certificate_path(folder, name).exists() && key_path(folder, AUTHORITY).exists() {
        findings.ok(subject, "has no certificate yet, and will issue its own with ca.key");
        return None;
    }
    let verified = Identity::load(folder, name).and_then(|identity| identity.verify(name, now).map(|()| identity));
    let identity = verified.inspect_err(|error| findings.error(subject, error)).ok()?;
    let soon = UnixTime::since_unix_epoch(Duration::from_secs(now.as_secs() + NOTICE_DAYS * 24 * 60 * 60));
    match identity.verify(name, soon) {
        Ok(()) => findings.ok(subject, "its certificate holds"),
        Err(_) => findings.warning(subject, format!("its certificate expires within {NOTICE_DAYS} days")),
    }
    Some(identity)
}

/// The mode of a file that is open to others than its owner.
fn open_mode(path: &Path) -> Option<u32> {
    Some(path.metadata().ok()?.permissions().mode() & 0o777).filter(|mode| mode & 0o077 != 0)
}
