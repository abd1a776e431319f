//! Requests to the nodes' HTTP servers.

use serde_json::Value;

use super::Cluster;

/// The status and the body. With a `body` it is a POST.
pub fn try_request(url: &str, token: Option<&str>, body: Option<Value>) -> Result<(u16, String), ureq::Error> {
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let bearer = token.map(|token| format!("Bearer {token}")).unwrap_or_default();
    let mut response = match body {
        Some(body) => {
            agent.post(url).header("authorization", bearer).content_type("application/json").send(body.to_string())?
        }
        None => agent.get(url).header("authorization", bearer).call()?,
    };
    Ok((response.status().as_u16(), response.body_mut().read_to_string()?))
}

impl Cluster {
    /// The coordinator is node 0, and worker-N is node N.
    pub fn http_url(&self, node: u16, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.sandbox.port + 1 + 2 * node)
    }
}
