//! `/health` and `/metrics`.

use std::sync::Arc;

use axum::Router;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures::FutureExt;
use futures::future::BoxFuture;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;
use subtle::ConstantTimeEq;

use super::Options;
use crate::drain::Drain;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// A node's role, as monitoring sees it.
pub trait Monitored: Send + Sync {
    /// Why it cannot do its work, if it cannot. Anybody may read this.
    fn trouble(&self) -> BoxFuture<'_, Option<&'static str>>;

    /// Adds its present figures.
    fn measure(&self, _registry: &mut Registry) {}
}

pub struct Starting;

impl Monitored for Starting {
    fn trouble(&self) -> BoxFuture<'_, Option<&'static str>> {
        async { Some("the node is starting, stands by, or waits for its database") }.boxed()
    }
}

#[derive(Clone)]
pub enum MetricsAccess {
    Open,
    Token(Arc<str>),
    Closed,
}

impl MetricsAccess {
    pub fn new(options: &Options) -> Self {
        match &options.metrics_token {
            Some(token) => Self::Token(token.as_str().into()),
            None if options.is_exposed() => Self::Closed,
            None => Self::Open,
        }
    }

    fn refusal(&self, headers: &HeaderMap) -> Option<Response> {
        let is_given =
            |token: &str| bearer_token(headers).is_some_and(|it| it.as_bytes().ct_eq(token.as_bytes()).into());
        match self {
            Self::Open => None,
            Self::Token(token) if is_given(token) => None,
            Self::Token(_) => Some(
                (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")], "the metrics need their bearer token\n")
                    .into_response(),
            ),
            Self::Closed => {
                Some((StatusCode::FORBIDDEN, "beyond loopback, the metrics need a metrics_token\n").into_response())
            }
        }
    }
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

pub fn routes(role: Arc<dyn Monitored>, access: MetricsAccess, drain: Drain) -> Router {
    let checked = role.clone();
    let health = async move || match drain.has_begun().then_some("the node is stopping").or(checked.trouble().await) {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(trouble) => (StatusCode::SERVICE_UNAVAILABLE, format!("{trouble}\n")),
    };
    let metrics = async move |headers: HeaderMap| access.refusal(&headers).unwrap_or_else(|| metrics_of(&*role));
    Router::new().route("/health", get(health)).route("/metrics", get(metrics))
}

fn metrics_of(role: &dyn Monitored) -> Response {
    let (mut registry, mut text) = (Registry::with_prefix("shoal"), String::new());
    registry.register("build", "The node's release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    if let Some(bytes) = resident_bytes() {
        registry.register("resident_memory_bytes", "Memory of the node's process", ConstGauge::new(bytes));
    }
    role.measure(&mut registry);
    match encode(&mut text, &registry) {
        Ok(()) => ([(CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn resident_bytes() -> Option<i64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kilobytes.parse::<i64>().ok()? << 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn beyond_loopback_the_metrics_are_closed_without_a_token() {
        // Nothing is bound here.
        let status = |http| {
            let access = MetricsAccess::new(&Options::new(Some(http), None, 5434, &[]).unwrap());
            access.refusal(&HeaderMap::new()).map(|refusal| refusal.status())
        };
        assert_eq!((status("0.0.0.0"), status("127.0.0.1")), (Some(StatusCode::FORBIDDEN), None));
    }
}
