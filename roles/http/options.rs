//! The settings `http` and `metrics_token`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};

use shoal::{Error, Result};

pub struct Options {
    address: Option<SocketAddr>,
    /// Nobody asked for this address, so the node does without if it is taken.
    is_default: bool,
    pub(super) metrics_token: Option<String>,
}

impl Options {
    /// `port` is that of the node's QUIC address. The default keeps off the TCP ports in `reserved`.
    pub fn new(http: Option<&str>, metrics_token: Option<&str>, port: u16, reserved: &[u16]) -> Result<Self> {
        let address = match http {
            None => (!reserved.contains(&port)).then_some((Ipv4Addr::LOCALHOST, port).into()),
            Some("off") => None,
            Some(text) if let Ok(host) = text.parse::<IpAddr>() => Some((host, port).into()),
            Some(text) => {
                let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
                let invalid =
                    || Error::config(format!("http: \"{text}\" is not a HOST:PORT, an IP address or \"off\""));
                Some(found.ok_or_else(invalid)?)
            }
        };
        if metrics_token.is_some_and(|token| token.is_empty() || !token.bytes().all(|it| it.is_ascii_graphic())) {
            return Err(Error::config("metrics_token has to be printable ASCII, without blanks"));
        }
        Ok(Self { address, is_default: http.is_none(), metrics_token: metrics_token.map(String::from) })
    }

    /// Whether other hosts can reach it.
    pub fn is_exposed(&self) -> bool {
        self.address.is_some_and(|address| !address.ip().to_canonical().is_loopback())
    }

    pub(super) fn bind(&self) -> Result<Option<TcpListener>> {
        let Some(address) = self.address else { return Ok(None) };
        match TcpListener::bind(address) {
            Ok(socket) => Ok(Some(socket)),
            Err(error) if self.is_default => {
                tracing::warn!("no HTTP is served, since {address} is not free ({error}); set `http` to another");
                Ok(None)
            }
            Err(error) => Err(Error::config(format!("http: cannot listen on {address}: {error}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_of_quic_is_taken_unless_another_is_given_or_it_is_reserved() {
        let address =
            |http, reserved| Options::new(http, None, 5434, reserved).unwrap().address.map(|it| it.to_string());
        assert_eq!(address(None, &[5433]).unwrap(), "127.0.0.1:5434");
        assert_eq!(address(Some("::1"), &[]).unwrap(), "[::1]:5434");
        assert_eq!(address(Some("localhost:80"), &[]).unwrap(), "127.0.0.1:80");
        assert_eq!((address(Some("off"), &[]), address(None, &[5434])), (None, None));
        assert!(Options::new(Some("on"), None, 5434, &[]).is_err());
    }
}
