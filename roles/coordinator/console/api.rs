//! The requests that the console's page makes.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};
use shoal::Error;
use shoal::error::state;

use super::Console;
use super::editor::{Failure, Outcome};
use super::logins::Visitor;
use crate::http::bearer_token;

const LARGEST_LOGIN: usize = 8 << 10;
const LOGIN_BODY_PATIENCE: Duration = Duration::from_secs(10);

/// The running queries, and the last that have ended.
const QUERIES: &str = "SELECT coalesce(json_agg(q ORDER BY state = 'running' DESC, id DESC), '[]') FROM (
    SELECT id, left(query, 200) AS query, state, user_name,
      CASE state WHEN 'running' THEN 1e3 * date_part('epoch', clock_timestamp() - started) ELSE duration_ms END AS duration_ms
    FROM shoal.queries ORDER BY state = 'running' DESC, id DESC LIMIT 100) q";

const QUERY: &str = "SELECT to_json(q) FROM (
    SELECT id, query, state, user_name, started, rows, bytes_shuffled, retries, error, shared,
      CASE state WHEN 'running' THEN 1e3 * date_part('epoch', clock_timestamp() - started) ELSE duration_ms END AS duration_ms,
      (SELECT graph FROM shoal.dataflows WHERE id = $1::bigint)
    FROM shoal.queries WHERE id = $1::bigint) q";

const NODES: &str = "SELECT coalesce(json_agg(n), '[]') FROM shoal.nodes n";

const SHARDS: &str = "SELECT coalesce(json_agg(s ORDER BY table_name, shard), '[]') FROM (
    SELECT table_name, shard, node, method, key_column, bounds, attached, stale, bytes, estimated_rows
    FROM shoal.shards LEFT JOIN shoal.shard_sizes USING (table_name, shard, node)) s";

/// The rule of `pg_cancel_backend`, among the queries that the user sees.
const MAY_CANCEL: &str = "SELECT 1 FROM shoal.queries JOIN pg_roles owner ON rolname = user_name
    WHERE id = $1::bigint AND (pg_has_role(owner.oid, 'USAGE') OR pg_has_role('pg_signal_backend', 'USAGE'))
      AND (NOT rolsuper OR (SELECT rolsuper FROM pg_roles WHERE rolname = current_user))";

struct Refusal(StatusCode, Error);

type Answer<T> = Result<T, Refusal>;

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(Failure::from(self.1))).into_response()
    }
}

/// The login that a request's token stands for.
struct Caller {
    console: Arc<Console>,
    token: String,
    visitor: Arc<Visitor>,
}

impl FromRequestParts<Arc<Console>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, console: &Arc<Console>) -> Answer<Self> {
        let token = bearer_token(&request.headers).unwrap_or_default().to_owned();
        let unknown = || Refusal(StatusCode::UNAUTHORIZED, Error::new(state::INVALID_AUTHORIZATION, "log in first"));
        Ok(Self { visitor: console.logins.find(&token).ok_or_else(unknown)?, console: console.clone(), token })
    }
}

impl Caller {
    /// A login ends with either of its sessions.
    fn refusal(&self, error: Error) -> Refusal {
        if error.code.starts_with("08") || error.code.starts_with("57P") {
            self.console.logins.log_out(&self.token);
            return Refusal(StatusCode::UNAUTHORIZED, error.context("the session has ended"));
        }
        Refusal(StatusCode::BAD_REQUEST, error)
    }

    async fn ask(&self, sql: &'static str, id: Option<i64>) -> Answer<Option<String>> {
        let parameters = id.iter().map(i64::to_string).collect();
        self.visitor.clone().ask(sql, parameters).await.map_err(|error| self.refusal(error))
    }

    async fn json(self, sql: &'static str, id: Option<i64>) -> Answer<Response> {
        let missing = || Refusal(StatusCode::NOT_FOUND, Error::new(state::UNDEFINED_OBJECT, "there is no such query"));
        Ok(([(CONTENT_TYPE, "application/json")], self.ask(sql, id).await?.ok_or_else(missing)?).into_response())
    }
}

pub fn routes() -> Router<Arc<Console>> {
    Router::new()
        .route("/login", post(log_in).layer(DefaultBodyLimit::max(LARGEST_LOGIN)))
        .route("/logout", post(log_out))
        .route("/nodes", get(|caller: Caller| caller.json(NODES, None)))
        .route("/shards", get(|caller: Caller| caller.json(SHARDS, None)))
        .route("/queries", get(|caller: Caller| caller.json(QUERIES, None)))
        .route("/queries/{id}", get(|caller: Caller, Path(id): Path<i64>| caller.json(QUERY, Some(id))))
        .route("/queries/{id}/cancel", post(cancel))
        .route("/editor/run", post(run))
        .route("/editor/stop", post(stop))
}

#[derive(Deserialize)]
struct Credentials {
    user: String,
    password: String,
}

async fn log_in(State(console): State<Arc<Console>>, request: Request) -> Answer<Json<Value>> {
    let body = tokio::time::timeout(LOGIN_BODY_PATIENCE, Json::from_request(request, &())).await;
    let Ok(Ok(Json(Credentials { user, password }))) = body else {
        return Err(Refusal(StatusCode::BAD_REQUEST, Error::protocol("a login is JSON with a user and a password")));
    };
    let token = console.logins.log_in(user, password).await;
    Ok(Json(json!({"token": token.map_err(|error| Refusal(StatusCode::UNAUTHORIZED, error))?})))
}

async fn log_out(caller: Caller) -> Json<()> {
    caller.console.logins.log_out(&caller.token);
    Json(())
}

/// Tells whether the query was still running.
async fn cancel(caller: Caller, Path(id): Path<i64>) -> Answer<Json<bool>> {
    if caller.ask(MAY_CANCEL, Some(id)).await?.is_none() {
        let denied = Error::new(state::INSUFFICIENT_PRIVILEGE, "permission denied to cancel this query");
        return Err(Refusal(StatusCode::FORBIDDEN, denied));
    }
    tracing::info!(query_id = id, user = caller.visitor.user, "a query is cancelled from the console");
    let cancelled = caller.console.coordinator.history.cancel(id).await;
    cancelled.map(Json).map_err(|error| Refusal(StatusCode::SERVICE_UNAVAILABLE, error))
}

#[derive(Deserialize)]
struct Statements {
    sql: String,
}

async fn run(caller: Caller, Json(Statements { sql }): Json<Statements>) -> Answer<Json<Outcome>> {
    caller.visitor.editor.run(sql).await.map(Json).map_err(|error| caller.refusal(error))
}

async fn stop(caller: Caller) -> Json<()> {
    caller.visitor.editor.stop();
    Json(())
}
