//! Whom a node refuses, and which messages.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, ConnectionError, Endpoint};
use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, ServerConfig};
use shoal::Result;
use shoal::net::certificates::Identity;
use shoal::net::{Network, PROTOCOL};
use tokio::runtime::Runtime;

use super::Host;
use crate::harness::eventually;

const EARLIER_PROTOCOL: &str = "shoal/1";

#[allow(deprecated, reason = "ring is the only provider that Shoal builds")]
fn ring() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Host {
    fn identity(&self, node: &str) -> Identity {
        Identity::load(&self.path("certificates"), node).unwrap()
    }

    fn coordinator(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.sandbox.port + 1).into()
    }

    /// Connects to the coordinator as a peer that trusts this cluster's CA, whatever it shows itself.
    async fn connect(&self, protocol: &str, shown: Option<Identity>) -> Result<Connection, ConnectionError> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.identity("coordinator").authority).unwrap();
        let tls = ClientConfig::builder_with_provider(ring()).with_safe_default_protocol_versions().unwrap();
        let tls = tls.with_root_certificates(roots);
        let mut tls = match shown {
            Some(own) => tls.with_client_auth_cert(vec![own.certificate], own.key).unwrap(),
            None => tls.with_no_client_auth(),
        };
        tls.alpn_protocols = vec![protocol.into()];
        let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
        let endpoint = Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        endpoint.connect_with(config, self.coordinator(), "coordinator").unwrap().await
    }

    /// Whether the coordinator says anything to `Request::Diagnose`.
    async fn answers(&self, protocol: &str, shown: Option<Identity>) -> bool {
        let ask = async {
            let connection = self.connect(protocol, shown).await.ok()?;
            let (mut sender, mut receiver) = connection.open_bi().await.ok()?;
            sender.write_all(&[1, 0, 0, 0, 0]).await.ok()?;
            receiver.read(&mut [0]).await.ok()?
        };
        ask.await.is_some()
    }
}

#[test]
fn a_node_answers_only_its_own_cluster_and_protocol() {
    let (mut host, stranger) = (Host::new(1), Host::new(1));
    host.start("coordinator");
    eventually("the coordinator listens", || host.log("coordinator").contains("listens"));
    Runtime::new().unwrap().block_on(async {
        assert!(host.answers(PROTOCOL, Some(host.identity("worker-1"))).await);
        assert!(!host.answers(PROTOCOL, None).await);
        assert!(!host.answers(PROTOCOL, Some(stranger.identity("worker-1"))).await);
        for _ in 0..3 {
            assert!(!host.answers(EARLIER_PROTOCOL, Some(host.identity("worker-1"))).await);
        }
    });
    let certificates = stranger.path("certificates");
    let report = host.check(&["--name", "coordinator", "--certificates", certificates.to_str().unwrap()]);
    report.has("FAULT", "coordinator", "from different CAs");
    let log = host.log("coordinator");
    assert_eq!(log.matches("protocol version is incompatible with this build's, shoal/3").count(), 1, "{log}");
    assert!(log.contains("from different CAs") && log.contains("no certificates"), "{log}");
}

#[test]
fn a_coordinator_of_another_protocol_is_named_by_its_worker_and_by_check() {
    let (mut host, runtime) = (Host::new(1), Runtime::new().unwrap());
    let (own, address) = (host.identity("coordinator"), host.coordinator());
    let tls = ServerConfig::builder_with_provider(ring()).with_safe_default_protocol_versions().unwrap();
    let mut tls = tls.with_no_client_auth().with_single_cert(vec![own.certificate], own.key).unwrap();
    tls.alpn_protocols = vec![EARLIER_PROTOCOL.into()];
    runtime.spawn(async move {
        let config = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).unwrap()));
        let endpoint = Endpoint::server(config, address).unwrap();
        while let Some(incoming) = endpoint.accept().await {
            _ = incoming.await;
        }
    });
    host.start("worker-1");
    eventually("the worker says why", || host.log("worker-1").contains("protocol version is incompatible"));
    host.check(&[]).has("FAULT", "coordinator", "protocol version is incompatible").has_faults(1);
}

#[tokio::test]
async fn a_message_that_is_too_large_or_stalls_fails_its_channel() {
    let host = Host::new(1);
    let network = Network::bind(host.coordinator(), &host.identity("coordinator")).unwrap();
    let (accepted, mut channels) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move { network.serve(move |channel| _ = accepted.send(channel)).await });
    let connection = host.connect(PROTOCOL, Some(host.identity("worker-1"))).await.unwrap();

    let patience = Duration::from_millis(200);
    let mut send = async |bytes: &[u8]| {
        let mut streams = connection.open_bi().await.unwrap();
        streams.0.write_all(bytes).await.unwrap();
        let mut receiver = channels.recv().await.unwrap().receiver;
        receiver.patience = patience;
        (streams, receiver)
    };
    for (bytes, complaint) in [(&[255; 4][..], "exceeds 1 GB"), (&[9, 0], "stalled"), (&[9, 0, 0, 0, 1], "stalled")] {
        let (_open, mut receiver) = send(bytes).await;
        assert!(receiver.receive_bytes().await.unwrap_err().message.contains(complaint));
    }
    let (_open, mut receiver) = send(&[1, 0, 0, 0, 7]).await;
    assert_eq!(receiver.receive_bytes().await.unwrap(), [7]);
    assert!(tokio::time::timeout(3 * patience, receiver.receive_bytes()).await.is_err(), "a pause is no stall");
}
