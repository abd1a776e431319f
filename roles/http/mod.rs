//! HTTP on every node: `/health`, `/metrics`, and whatever pages its role adds.
//!
//! It is up before the role is, so that it can say that the node is not ready.

mod listener;
mod monitoring;
mod options;

use std::path::Path;
use std::sync::Arc;

use axum::Router;
use parking_lot::Mutex;
use rustls::ServerConfig;
use shoal::{Error, Result};

use self::monitoring::{MetricsAccess, Starting};
pub use self::monitoring::{Monitored, bearer_token};
pub use self::options::Options;
use crate::drain::Drain;

/// In a node's folder, while it serves HTTP.
pub const URL_FILE: &str = "http-url";

#[derive(Clone)]
pub struct Server {
    routes: Arc<Mutex<Router>>,
    access: MetricsAccess,
    drain: Drain,
}

impl Server {
    /// Speaks HTTPS if `tls` is given, which it has to be beyond loopback.
    pub fn start(options: &Options, tls: Option<Arc<ServerConfig>>, folder: &Path, drain: Drain) -> Result<Self> {
        if options.is_exposed() && tls.is_none() {
            return Err(Error::config("http: an address beyond loopback needs TLS"));
        }
        let access = MetricsAccess::new(options);
        let routes = Arc::new(Mutex::new(monitoring::routes(Arc::new(Starting), access.clone(), drain.clone())));
        _ = std::fs::remove_file(folder.join(URL_FILE));
        if let Some(socket) = options.bind()? {
            let url = format!("{}://{}/", if tls.is_some() { "https" } else { "http" }, socket.local_addr()?);
            listener::spawn(socket, tls, routes.clone())?;
            std::fs::write(folder.join(URL_FILE), &url)?;
            tracing::info!("HTTP is served at {url}");
        }
        Ok(Self { routes, access, drain })
    }

    /// From now on, the role answers.
    pub fn present(&self, role: Arc<dyn Monitored>, pages: Router) {
        *self.routes.lock() = monitoring::routes(role, self.access.clone(), self.drain.clone()).merge(pages);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
    use shoal::database::postgres::tls::provider;
    use shoal::net::certificates::{self, Identity};

    use super::*;

    #[test]
    fn with_tls_it_answers_under_the_clusters_authority_and_not_in_clear() {
        let folder = tempfile::tempdir().unwrap();
        certificates::issue(folder.path(), "coordinator").unwrap();
        let identity = Identity::load(folder.path(), "coordinator").unwrap();
        let options = Options::new(Some("127.0.0.1:0"), None, 0, &[]).unwrap();
        Server::start(&options, crate::tls::for_clients(None, &identity).ok(), folder.path(), Drain::default())
            .unwrap();
        let url = std::fs::read_to_string(folder.path().join(URL_FILE)).unwrap();
        let connect = || std::net::TcpStream::connect(url.strip_prefix("https://").unwrap().trim_end_matches('/'));
        fn health(mut socket: impl Read + Write) -> String {
            let mut answer = Vec::new();
            socket.write_all(b"GET /health HTTP/1.1\r\nHost: coordinator\r\nConnection: close\r\n\r\n").unwrap();
            _ = socket.read_to_end(&mut answer);
            String::from_utf8_lossy(&answer).into_owned()
        }

        let mut roots = RootCertStore::empty();
        roots.add(identity.authority).unwrap();
        let client = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let client = Arc::new(client.with_root_certificates(roots).with_no_client_auth());
        let client = ClientConnection::new(client, "coordinator".try_into().unwrap()).unwrap();
        let answer = health(StreamOwned::new(client, connect().unwrap()));
        assert!(answer.starts_with("HTTP/1.1 503") && answer.contains("starting"), "{answer}");
        assert!(!health(connect().unwrap()).contains("HTTP"));
    }
}
