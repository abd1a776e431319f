//! A client's login. It is relayed to the catalog, which alone knows whether the password is right.

use bytes::{BufMut, Bytes};
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend as encode;
use shoal::database::postgres::cancel::CANCEL_REQUEST;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::wire::authentication::{CLEAR_PASSWORD, LOGGED_IN, SASL, SASL_CHALLENGE, SASL_PROOF};
use shoal::database::postgres::wire::{Frames, backend};
use shoal::error::state;
use shoal::{Error, Result};
use tokio_rustls::TlsAcceptor;

use super::Coordinator;

const SSL_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;
pub const LARGEST_MESSAGE: usize = 10_000;

/// None if the client only came to cancel.
pub async fn log_in(coordinator: &Coordinator, client: &mut Frames, is_local: bool) -> Result<Option<Connection>> {
    let Some(startup) = read_startup(coordinator, client).await? else { return Ok(None) };
    let words: Vec<_> = startup[8..].split(|byte| *byte == 0).collect();
    let option = |name: &[u8]| {
        words.chunks_exact(2).rfind(|pair| pair[0] == name).map(|pair| pair[1]).filter(|value| !value.is_empty())
    };
    if option(b"replication").is_some() {
        return Err(Error::unsupported("replication connections are not supported"));
    } else if coordinator.door.requires_tls && !client.is_encrypted {
        return Err(Error::new(state::INVALID_AUTHORIZATION, "this cluster admits only connections with TLS"));
    } else if coordinator.drain.has_begun() {
        return Err(Error::new(state::CANNOT_CONNECT_NOW, "the coordinator is shutting down"));
    }
    let mut catalog = Connection::open(coordinator.engine.pool.login()?).await?;
    catalog.frames.output.put_slice(&startup);
    authenticate(client, &mut catalog, is_local).await?;
    if option(b"database").or(option(b"user")) != Some(coordinator.database.as_bytes()) {
        return Err(Error::new(
            state::INVALID_CATALOG_NAME,
            format!("this cluster serves only the database \"{}\"", coordinator.database),
        ));
    }
    coordinator.lease.confirm().await.map(|()| Some(catalog))
}

async fn read_startup(coordinator: &Coordinator, client: &mut Frames) -> Result<Option<Bytes>> {
    loop {
        let startup = client.read_startup().await?;
        let (code, rest) = startup
            .get(4..)
            .and_then(<[u8]>::split_first_chunk)
            .ok_or_else(|| Error::protocol("invalid length of startup packet"))?;
        match u32::from_be_bytes(*code) {
            SSL_REQUEST if !client.is_encrypted => {
                client.output.put_u8(b'S');
                client.flush().await?;
                let handshake = TlsAcceptor::from(coordinator.door.tls.clone()).accept(client.take_socket()?);
                *client = Frames::encrypted(handshake.await?);
                client.largest = LARGEST_MESSAGE;
            }
            SSL_REQUEST | GSS_REQUEST => {
                client.output.put_u8(b'N');
                client.flush().await?;
            }
            CANCEL_REQUEST => return coordinator.sessions.cancel(rest).await.map(|()| None),
            _ => return Ok(Some(startup)),
        }
    }
}

async fn challenge(client: &mut Frames, kind: u32, data: &[u8]) -> Result<Bytes> {
    client.push(backend::AUTHENTICATION, &[&kind.to_be_bytes(), data].concat());
    client.flush().await?;
    Ok(client.read().await?.body)
}

async fn authenticate(client: &mut Frames, catalog: &mut Connection, is_local: bool) -> Result<()> {
    let (mut was_challenged, mut own_exchange) = (false, None::<ScramSha256>);
    loop {
        let frame = catalog.next().await?;
        let request = frame.body.split_first_chunk().filter(|_| frame.tag == backend::AUTHENTICATION);
        let (kind, data) = match request.map(|(kind, data)| (u32::from_be_bytes(*kind), data)) {
            Some(request) => request,
            None if frame.tag == backend::READY => return Ok(()),
            None => {
                client.push(frame.tag, &frame.body);
                continue;
            }
        };
        let to_catalog = &mut catalog.frames;
        match (kind, &mut own_exchange) {
            // To the catalog, every client seems to come from the coordinator's host.
            (LOGGED_IN, _) if !was_challenged && !is_local => {
                let reason = "the catalog asks for no password, so only local clients are admitted";
                return Err(Error::new(state::INVALID_AUTHORIZATION, reason));
            }
            (SASL_CHALLENGE, Some(scram)) => {
                scram.update(data).and_then(|()| encode::sasl_response(scram.message(), &mut to_catalog.output))?;
            }
            (SASL_PROOF, Some(scram)) => scram.finish(data)?,
            (LOGGED_IN | SASL_PROOF, _) => client.push(frame.tag, &frame.body),
            // SCRAM is made to fail when it is relayed from one TLS connection to another.
            (SASL, _) if client.is_encrypted && to_catalog.is_encrypted => {
                let password = challenge(client, CLEAR_PASSWORD, &[]).await?;
                let password = password.strip_suffix(b"\0").unwrap_or(&password);
                let scram = own_exchange.insert(ScramSha256::new(password, ChannelBinding::unsupported()));
                encode::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut to_catalog.output)?;
            }
            // The catalog may offer to bind the exchange to its own TLS connection, which is not the client's.
            (SASL, _) => to_catalog.push(b'p', &challenge(client, kind, b"SCRAM-SHA-256\0\0").await?),
            _ => to_catalog.push(b'p', &challenge(client, kind, data).await?),
        }
        was_challenged = true;
    }
}
