//! How nodes reach and recognize each other: QUIC, with certificates of the cluster's CA at both ends.

pub mod certificates;
pub mod channel;
mod refusal;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, Endpoint};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use crate::error::{Error, Result};
use certificates::Identity;
use channel::Channel;
use refusal::{Refusals, explain};

/// Nodes whose messages differ refuse each other in the handshake.
pub const PROTOCOL: &str = "shoal/3";
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const MOST_STREAMS: u32 = 20_000;
/// Larger packets are used where the path carries them. Ten of them still fit one segmented send.
const LARGEST_PACKET: u16 = 6000;
const SOCKET_BUFFER: usize = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    /// Its certificate has to bear this name.
    pub name: String,
    pub address: SocketAddr,
    /// Changes with each start, so that a connection to its predecessor is not used.
    pub incarnation: u64,
}

/// A peer's incarnation, and the connection to it once that is made.
type Link = (u64, Arc<OnceCell<Connection>>);

pub struct Network {
    endpoint: Endpoint,
    connections: Mutex<HashMap<String, Link>>,
    /// Connections are driven here, away from the threads that compute.
    runtime: tokio::runtime::Handle,
}

fn transport() -> Result<Arc<quinn::TransportConfig>> {
    let mut discovery = quinn::MtuDiscoveryConfig::default();
    discovery.upper_bound(LARGEST_PACKET);
    let mut transport = quinn::TransportConfig::default();
    transport
        .max_idle_timeout(Some(IDLE_TIMEOUT.try_into().map_err(Error::internal)?))
        .keep_alive_interval(Some(KEEP_ALIVE));
    transport.max_concurrent_bidi_streams(MOST_STREAMS.into()).max_concurrent_uni_streams(0u32.into());
    transport.initial_rtt(Duration::from_millis(20)).mtu_discovery_config(Some(discovery));
    Ok(Arc::new(transport))
}

fn configure(identity: &Identity) -> Result<(quinn::ServerConfig, quinn::ClientConfig), Box<dyn std::error::Error>> {
    #[allow(deprecated, reason = "its successor is a crate that quinn does not use yet")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(identity.authority.clone())?;
    let (roots, chain, versions) = (Arc::new(roots), vec![identity.certificate.clone()], [&rustls::version::TLS13]);

    let verifier =
        rustls::server::WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
    let server = rustls::ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&versions)?;
    let mut server =
        server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), identity.key.clone_key())?;
    server.alpn_protocols = vec![PROTOCOL.into()];
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server)?));
    server.transport_config(transport()?);

    let client = rustls::ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions)?;
    let mut client = client.with_root_certificates(roots).with_client_auth_cert(chain, identity.key.clone_key())?;
    client.alpn_protocols = vec![PROTOCOL.into()];
    let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client)?));
    client.transport_config(transport()?);
    Ok((server, client))
}

fn unreachable(peer: &Peer, cause: impl std::fmt::Display) -> Error {
    Error::connection(format!("cannot reach {}: {cause}", peer.name))
}

async fn greet(connection: &Connection, peer: &Peer, greeting: &impl Serialize) -> Result<Channel> {
    let mut channel = Channel::new(connection.open_bi().await.map_err(|error| unreachable(peer, error))?, &peer.name);
    channel.sender.send(greeting).await?;
    Ok(channel)
}

impl Network {
    pub fn bind(address: SocketAddr, identity: &Identity) -> Result<Self> {
        let (server, client) = configure(identity)
            .map_err(|error| Error::config(format!("the node's certificate is unusable: {error}")))?;
        let socket = std::net::UdpSocket::bind(address)
            .map_err(|error| Error::config(format!("cannot listen on {address}: {error}")))?;
        // The kernel may grant less, which only costs speed.
        _ = socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER);
        _ = socket2::SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER);
        let mut config = quinn::EndpointConfig::default();
        config.max_udp_payload_size(LARGEST_PACKET).map_err(Error::internal)?;
        let mut endpoint = Endpoint::new(config, Some(server), socket, Arc::new(quinn::TokioRuntime))?;
        endpoint.set_default_client_config(client);
        Ok(Self { endpoint, connections: Mutex::default(), runtime: tokio::runtime::Handle::current() })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.endpoint.local_addr()?)
    }

    /// Hands over each channel that a peer opens.
    pub async fn serve(&self, handle: impl Fn(Channel) + Send + Sync + Clone + 'static) {
        let refusals = Arc::new(Refusals::default());
        while let Some(incoming) = self.endpoint.accept().await {
            let (handle, refusals, address) = (handle.clone(), refusals.clone(), incoming.remote_address());
            self.runtime.spawn(async move {
                match incoming.await {
                    Ok(connection) => {
                        while let Ok(streams) = connection.accept_bi().await {
                            handle(Channel::accepted(streams, &address.to_string()));
                        }
                    }
                    Err(error) => refusals.log(address, &error),
                }
            });
        }
    }

    /// Opens a channel with its first message.
    pub async fn open(&self, peer: &Peer, greeting: &impl Serialize) -> Result<Channel> {
        let slot = self.slot(peer);
        greet(slot.get_or_try_init(|| self.connect(peer)).await?, peer, greeting).await
    }

    async fn connect(&self, peer: &Peer) -> Result<Connection> {
        let connecting = {
            let _inside = self.runtime.enter();
            self.endpoint.connect(peer.address, &peer.name).map_err(|error| unreachable(peer, error))?
        };
        connecting.await.map_err(|error| unreachable(peer, explain(&error)))
    }

    fn slot(&self, peer: &Peer) -> Arc<OnceCell<Connection>> {
        let mut connections = self.connections.lock();
        let (incarnation, slot) = connections.entry(peer.name.clone()).or_default();
        if *incarnation != peer.incarnation || slot.get().is_some_and(|connection| connection.close_reason().is_some())
        {
            (*incarnation, *slot) = (peer.incarnation, Arc::default());
        }
        slot.clone()
    }

    /// Fails every channel to a peer that is taken for dead.
    pub fn disconnect(&self, name: &str) {
        let removed = self.connections.lock().remove(name);
        if let Some(connection) = removed.as_ref().and_then(|(_, slot)| slot.get()) {
            connection.close(0u32.into(), b"no heartbeat");
        }
    }
}
