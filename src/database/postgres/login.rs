//! Where a PostgreSQL is, whom to log in as, and how far to trust it: libpq's URL and its `sslmode`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::BytesMut;
use itertools::Itertools;
use percent_encoding::percent_decode_str;
use postgres_protocol::message::frontend::ssl_request;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_postgres::Config;
use tokio_postgres::config::Host;

use super::tls::{self, Check};
use super::wire::Frames;
use crate::error::{Error, Result, state};

const TLS_KEYS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];

#[derive(Clone)]
pub struct Login {
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: Option<Vec<u8>>,
    pub database: String,
    pub options: Option<String>,
    pub tls: Option<Arc<rustls::ClientConfig>>,
    requires_tls: bool,
}

/// Takes out the keys that `tokio-postgres` does not know.
fn without_tls_keys(url: &str) -> (String, HashMap<&str, String>) {
    let (head, pairs, separator) = match url.split_once('?') {
        _ if !url.contains("://") => (String::new(), url, ' '),
        Some((head, query)) => (format!("{head}?"), query, '&'),
        None => return (url.to_owned(), HashMap::new()),
    };
    let (mut keys, mut others) = (HashMap::new(), Vec::new());
    for pair in pairs.split(separator) {
        match pair.split_once('=').filter(|(key, _)| TLS_KEYS.contains(key)) {
            Some((key, value)) => _ = keys.insert(key, percent_decode_str(value).decode_utf8_lossy().into_owned()),
            None => others.push(pair),
        }
    }
    (head + &others.iter().join(&separator.to_string()), keys)
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

impl Login {
    /// A URL with several hosts gives a login for each.
    pub fn parse_all(url: &str) -> Result<Vec<Self>> {
        let (url, keys) = without_tls_keys(url);
        let config: Config = url.parse().map_err(|error| Error::config(Error::from(error)))?;
        let incomplete =
            || Error::config("name a user and a TCP host, as in postgresql://USER:PASSWORD@HOST:PORT/NAME");
        let user = config.get_user().filter(|_| !config.get_hosts().is_empty()).ok_or_else(incomplete)?;
        let login = |(at, host): (usize, &Host)| {
            let Host::Tcp(host) = host else { return Err(incomplete()) };
            let mode = keys.get("sslmode").map_or(if is_loopback(host) { "disable" } else { "prefer" }, String::as_str);
            let check = match mode {
                "disable" | "allow" => None,
                "prefer" | "require" if !keys.contains_key("sslrootcert") => Some(Check::Nothing),
                "prefer" | "require" | "verify-ca" => Some(Check::Authority),
                "verify-full" => Some(Check::Name),
                _ => return Err(Error::config(format!("sslmode \"{mode}\" is unknown"))),
            };
            let path = |key| keys.get(key).map(String::as_str);
            let own = path("sslcert").zip(path("sslkey"));
            Ok(Self {
                host: host.clone(),
                port: config.get_ports().get(at).or(config.get_ports().first()).copied().unwrap_or(5432),
                user: user.to_owned(),
                password: config.get_password().map(<[u8]>::to_vec),
                database: config.get_dbname().unwrap_or(user).to_owned(),
                options: config.get_options().map(String::from),
                tls: check.map(|check| tls::client(check, path("sslrootcert"), own)).transpose()?,
                requires_tls: mode == "require" || mode.starts_with("verify"),
            })
        };
        config.get_hosts().iter().enumerate().map(login).collect()
    }

    pub fn parse(url: &str) -> Result<Self> {
        Self::parse_all(url)?.into_iter().exactly_one().map_err(|_| Error::config("name only one host"))
    }

    pub fn is_on_loopback(&self) -> bool {
        is_loopback(&self.host)
    }

    /// The name for the handshake, if the server's answer to a request for TLS leads to one.
    pub fn after_answer(&self, answer: u8) -> Result<Option<ServerName<'static>>> {
        match answer {
            b'S' => ServerName::try_from(self.host.clone()).map(Some).map_err(Error::config),
            b'N' if !self.requires_tls => Ok(None),
            _ => Err(Error::new(
                state::UNABLE_TO_CONNECT,
                format!("{} offers no TLS, which sslmode requires", self.host),
            )),
        }
    }

    pub(super) async fn open_socket(&self) -> Result<Frames> {
        let failed = |error: std::io::Error| match error.kind() {
            std::io::ErrorKind::InvalidData => {
                Error::new(state::UNABLE_TO_CONNECT, format!("TLS to {} has failed: {error}", self.host))
            }
            _ => Error::connection(format!("cannot reach PostgreSQL at {}:{}: {error}", self.host, self.port)),
        };
        let mut socket = TcpStream::connect((&*self.host, self.port)).await.map_err(failed)?;
        socket.set_nodelay(true).map_err(failed)?;
        let Some(tls) = &self.tls else { return Ok(Frames::new(socket)) };
        let mut request = BytesMut::new();
        ssl_request(&mut request);
        socket.write_all(&request).await.map_err(failed)?;
        let Some(name) = self.after_answer(socket.read_u8().await.map_err(failed)?)? else {
            return Ok(Frames::new(socket));
        };
        let secured = tokio_rustls::TlsConnector::from(tls.clone()).connect(name, socket).await;
        Ok(Frames::encrypted(secured.map_err(failed)?))
    }
}
