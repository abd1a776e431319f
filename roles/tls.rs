//! The certificate that a node shows to clients.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use shoal::database::postgres::tls::{provider, read_certificates, read_key};
use shoal::net::certificates::Identity;
use shoal::{Error, Result};

/// With the `given` certificate and key, or else with the node's own.
pub fn for_clients(given: Option<(&Path, &Path)>, identity: &Identity) -> Result<Arc<ServerConfig>> {
    let (chain, key) = match given {
        Some((chain, key)) => (read_certificates(chain)?, read_key(key)?),
        None => (vec![identity.certificate.clone()], identity.key.clone_key()),
    };
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config.map(Arc::new).map_err(|error| Error::config(format!("the certificate for clients is unusable: {error}")))
}
