//! The cluster's certificate authority and the nodes' certificates, as PEM files in one folder:
//! `ca.pem` and `ca.key`, `NODE.pem` and `NODE.key`. A certificate is written after its key, so
//! whoever sees one finds the other.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{
    BasicConstraints, Certificate, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, RootCertStore};

use crate::{Error, Result};

pub const AUTHORITY: &str = "ca";

/// What a node needs to prove who it is, and to check its peers.
pub struct Identity {
    pub authority: CertificateDer<'static>,
    pub certificate: CertificateDer<'static>,
    pub key: PrivateKeyDer<'static>,
}

impl Identity {
    pub fn load(folder: &Path, node: &str) -> Result<Self> {
        check_name(node)?;
        Ok(Self {
            authority: read_pem(&certificate_path(folder, AUTHORITY))?,
            certificate: read_pem(&certificate_path(folder, node))?,
            key: read_pem(&key_path(folder, node))?,
        })
    }

    /// Whether a peer with the same authority would take this for `node` at that time.
    pub fn verify(&self, node: &str, time: UnixTime) -> Result<()> {
        #[allow(deprecated, reason = "ring is the only provider that Shoal builds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        CertifiedKey::from_der(vec![self.certificate.clone()], self.key.clone_key(), &provider)
            .map_err(|error| Error::config(format!("{node}.key is not the key of {node}.pem: {error}")))?;
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.clone()).map_err(|error| Error::config(error).context("ca.pem"))?;
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
        let (verifier, name) = (verifier.map_err(Error::config)?, ServerName::try_from(node).map_err(Error::config)?);
        let flaw = match verifier.verify_server_cert(&self.certificate, &[], &name, &[], time) {
            Ok(_) => return Ok(()),
            Err(rustls::Error::InvalidCertificate(flaw)) => flaw,
            Err(error) => return Err(Error::config(error)),
        };
        Err(Error::config(match flaw {
            CertificateError::Expired | CertificateError::ExpiredContext { .. } => format!("{node}.pem has expired"),
            // Every cluster's authority has the same name, so only the signature tells them apart.
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                format!("{node}.pem was issued by another CA than ca.pem")
            }
            flaw => format!("{node}.pem is unusable: {flaw}"),
        }))
    }
}

/// A node's name is also a DNS label and a file name.
pub fn check_name(node: &str) -> Result<()> {
    let well_formed = node.len() <= 63
        && node.starts_with(|first: char| first.is_ascii_lowercase())
        && !node.ends_with('-')
        && node.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if well_formed && node != AUTHORITY {
        return Ok(());
    }
    Err(Error::config(format!("\"{node}\" cannot be a node's name"))
        .with_hint("Use up to 63 lower-case letters, digits and inner hyphens, a letter first; \"ca\" is taken."))
}

pub fn has_authority(folder: &Path) -> bool {
    certificate_path(folder, AUTHORITY).exists()
}

/// Gives `node` a certificate unless it has one, and first creates the authority if there is none.
pub fn issue(folder: &Path, node: &str) -> Result<()> {
    issue_for_host(folder, node, None)
}

/// The same, with the name by which clients know the node's host.
pub fn issue_for_host(folder: &Path, node: &str, host: Option<&str>) -> Result<()> {
    check_name(node)?;
    // Checked before anything is written: a deployed node's folder may be read-only.
    if has_authority(folder) && certificate_path(folder, node).exists() {
        return Ok(());
    }
    issue_missing(folder, node, host)
        .map_err(|error| error.context(format!("cannot issue a certificate for {node} in {}", folder.display())))
}

fn issue_missing(folder: &Path, node: &str, host: Option<&str>) -> Result<()> {
    fs::create_dir_all(folder)?;
    // Nodes that start together must end up under one authority.
    let turn = File::open(folder)?;
    turn.lock()?;

    if !has_authority(folder) {
        let key = KeyPair::generate().map_err(Error::internal)?;
        let certificate = authority_parameters().self_signed(&key).map_err(Error::internal)?;
        store(folder, AUTHORITY, &key, &certificate)?;
    } else if certificate_path(folder, node).exists() {
        return Ok(());
    }

    let authority_key = fs::read_to_string(key_path(folder, AUTHORITY)).map_err(|error| {
        Error::config(format!("cannot read ca.key: {error}"))
            .with_hint(format!("Copy {node}.pem and {node}.key from where the authority's key is kept."))
    })?;
    let issuer = Issuer::new(authority_parameters(), KeyPair::from_pem(&authority_key).map_err(Error::config)?);
    let names: Vec<_> = [node].into_iter().chain(host).map(String::from).collect();
    let mut parameters = CertificateParams::new(names).map_err(Error::config)?;
    parameters.distinguished_name = common_name(node);
    parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = KeyPair::generate().map_err(Error::internal)?;
    let certificate = parameters.signed_by(&key, &issuer).map_err(Error::internal)?;
    store(folder, node, &key, &certificate)
}

/// The same for every cluster, so signing needs only the authority's key and no X.509 parser.
fn authority_parameters() -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name = common_name("Shoal cluster authority");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

fn common_name(name: &str) -> DistinguishedName {
    let mut distinguished = DistinguishedName::new();
    distinguished.push(DnType::CommonName, name);
    distinguished
}

fn store(folder: &Path, owner: &str, key: &KeyPair, certificate: &Certificate) -> Result<()> {
    write_whole(&key_path(folder, owner), &key.serialize_pem(), 0o600)?;
    write_whole(&certificate_path(folder, owner), &certificate.pem(), 0o644)
}

/// A reader sees the old file or the new one, never a part.
pub fn write_whole(path: &Path, text: &str, mode: u32) -> Result<()> {
    let draft = path.with_added_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(mode).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    Ok(fs::rename(draft, path)?)
}

fn read_pem<T: PemObject>(path: &Path) -> Result<T> {
    T::from_pem_file(path).map_err(|error| Error::config(format!("cannot read {}: {error}", path.display())))
}

pub fn certificate_path(folder: &Path, owner: &str) -> PathBuf {
    folder.join(format!("{owner}.pem"))
}

pub fn key_path(folder: &Path, owner: &str) -> PathBuf {
    folder.join(format!("{owner}.key"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use rustls::server::WebPkiClientVerifier;

    use super::*;

    fn issued(folder: &Path, node: &str) -> Identity {
        issue(folder, node).unwrap();
        Identity::load(folder, node).unwrap()
    }

    /// Whether `judge` takes `peer` for the server `name`, and for a client.
    #[allow(deprecated, reason = "ring is the only provider that Shoal builds")]
    fn accepts(judge: &Identity, peer: &Identity, name: &str) -> (bool, bool) {
        let mut roots = RootCertStore::empty();
        roots.add(judge.authority.clone()).unwrap();
        let (roots, provider) = (Arc::new(roots), Arc::new(rustls::crypto::ring::default_provider()));
        let servers = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone()).build().unwrap();
        let clients = WebPkiClientVerifier::builder_with_provider(roots, provider).build().unwrap();
        let name = ServerName::try_from(name).unwrap();
        (
            servers.verify_server_cert(&peer.certificate, &[], &name, &[], UnixTime::now()).is_ok(),
            clients.verify_client_cert(&peer.certificate, &[], UnixTime::now()).is_ok(),
        )
    }

    #[test]
    fn a_certificate_holds_for_its_name_and_its_cluster_only() {
        let (ours, theirs) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let coordinator = issued(ours.path(), "coordinator");
        let worker = issued(ours.path(), "worker-1");
        assert_eq!(accepts(&coordinator, &worker, "worker-1"), (true, true));
        assert_eq!(accepts(&coordinator, &worker, "worker-2"), (false, true));
        assert_eq!(accepts(&coordinator, &issued(theirs.path(), "worker-1"), "worker-1"), (false, false));
    }

    #[test]
    fn issuing_again_changes_nothing_and_keys_are_private() {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(issued(folder.path(), "worker-1").certificate, issued(folder.path(), "worker-1").certificate);
        for owner in [AUTHORITY, "worker-1"] {
            assert_eq!(key_path(folder.path(), owner).metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
    }

    #[test]
    fn an_authority_without_its_key_is_not_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let before = issued(folder.path(), "coordinator").authority;
        fs::remove_file(key_path(folder.path(), AUTHORITY)).unwrap();
        assert!(issue(folder.path(), "worker-1").unwrap_err().message.contains("ca.key"));
        assert_eq!(issued(folder.path(), "coordinator").authority, before);
    }

    #[test]
    fn names_that_are_not_dns_labels_are_refused() {
        for name in ["", "ca", "../up", "Worker", "a_b", "1", "a-"] {
            assert!(check_name(name).is_err(), "{name}");
        }
    }
}
