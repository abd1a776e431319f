//! The web console. It is a client of the front door like any other, so it shows what the user's SQL could.

mod api;
mod editor;
mod logins;
mod page;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use axum::Router;
use axum::http::HeaderValue;
use axum::middleware::map_response;
use axum::response::Response;
use shoal::Result;
use shoal::database::postgres::login::Login;

use self::logins::Logins;
use super::Coordinator;

const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

struct Console {
    coordinator: Arc<Coordinator>,
    logins: Logins,
}

pub fn routes(coordinator: &Arc<Coordinator>) -> Result<Router> {
    let mut clients = coordinator.door.address;
    if clients.ip().is_unspecified() {
        clients.set_ip(if clients.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let mode = if coordinator.door.requires_tls { "require" } else { "disable" };
    let mut front_door = Login::parse(&format!("postgresql://console@{clients}?sslmode={mode}"))?;
    front_door.database.clone_from(&coordinator.database);
    let console = Arc::new(Console { coordinator: coordinator.clone(), logins: Logins::new(front_door) });
    let sweeping = console.clone();
    coordinator.engine.compute.spawn(async move { sweeping.logins.keep_expiring().await });
    Ok(page::routes().nest("/api", api::routes().with_state(console)).layer(map_response(with_headers)))
}

async fn with_headers(mut response: Response) -> Response {
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
