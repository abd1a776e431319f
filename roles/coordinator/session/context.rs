//! The settings of a session that a statement's meaning depends on.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use itertools::Itertools;
use serde::Deserialize;
use serde_json::{Map, Value};
use shoal::Result;
use shoal::database::postgres::connection::Parameter;
use shoal::database::postgres::pool::Environment;
use shoal::plan::settings::{DEFAULTS, Settings};
use shoal::types::text::TextStyle;

use super::Session;
use shoal::sql::lexer::lex;

/// Without a statement of the session's own, only a reload of the server's configuration changes a setting.
pub const TRUSTED_FOR: Duration = Duration::from_secs(1);

/// What `shoal.context` gives.
#[derive(Deserialize)]
pub struct Context {
    pub role: String,
    login: u32,
    pub is_superuser: bool,
    /// Its default configuration is a user's, which the workers lack.
    pub has_own_text_search: bool,
    isolation: String,
    encoding: String,
    pub is_read_only: bool,
    timeout_ms: u64,
    pub parsing: String,
    settings: Vec<String>,
    environment: Map<String, Value>,
    #[serde(skip)]
    spelled_environment: OnceLock<Environment>,
    #[serde(skip, default = "Instant::now")]
    read: Instant,
}

impl Context {
    pub fn settings(&self) -> Result<Settings> {
        let settings = Settings::parse(&self.settings.iter().map(String::as_str).collect_vec())?;
        Ok(Settings { in_utc: self.style().utc, ..settings })
    }

    pub fn has_settings_of(&self, other: &Self) -> bool {
        self.settings == other.settings
    }

    pub fn keeps_snapshot_at(isolation: &str) -> bool {
        matches!(isolation, "repeatable read" | "serializable")
    }

    /// Whether all statements of the transaction have to see the same rows.
    pub fn keeps_snapshot(&self) -> bool {
        Self::keeps_snapshot_at(&self.isolation)
    }

    /// Under other settings, a row's text could mean another row, or raise an error that shows it.
    pub fn reads_rows_back(&self) -> bool {
        self.environment["array_nulls"] == "on" && self.environment["xmloption"] == "content"
    }

    pub fn is_serializable(&self) -> bool {
        self.isolation == "serializable"
    }

    pub fn environment(&self) -> Environment {
        self.spelled_environment.get_or_init(|| self.environment_with(&[])).clone()
    }

    pub fn environment_with(&self, changes: &[(&str, &str)]) -> Environment {
        let changes = changes.iter().map(|(name, value)| ((*name).to_owned(), Value::from(*value)));
        Value::Object(self.environment.clone().into_iter().chain(changes).collect()).to_string().into()
    }

    /// The schemas on the nodes' search path, as SQL spells them.
    pub fn path(&self) -> Vec<String> {
        let path = self.environment.get("search_path").and_then(Value::as_str).unwrap_or_default();
        lex(path, true).iter().step_by(2).map(|schema| schema.text.to_owned()).collect()
    }

    pub fn style(&self) -> TextStyle {
        let setting = |name: &str| self.environment.get(name).and_then(Value::as_str).unwrap_or_default();
        TextStyle {
            iso_dates: setting("DateStyle").starts_with("ISO"),
            utc: matches!(setting("TimeZone"), "UTC" | "Etc/UTC" | "GMT"),
            shortest_floats: setting("extra_float_digits").parse::<i8>().is_ok_and(|digits| digits > 0),
        }
    }
}

impl Session {
    /// Queues the reading of the context, and lets the planner look at shells from then on, or stops that.
    pub(super) fn queue_context(&mut self, inspecting: bool) -> Result<()> {
        let names = format!("{{{}}}", DEFAULTS.iter().map(|(name, _)| name).join(","));
        let switch = Parameter::text(if inspecting { "query" } else { "off" });
        self.catalog.queue(
            "SELECT shoal.context($1, pg_catalog.current_setting('search_path'), pg_catalog.current_schemas(false)),
               pg_catalog.set_config('shoal.inspecting', $2, true)",
            &[Parameter::text(names), switch],
        )
    }

    pub(super) async fn read_context(&mut self) -> Result<Arc<Context>> {
        let context: Arc<Context> = self.catalog.json_value().await?;
        self.check_encoding(&context.encoding)?;
        self.login = context.login;
        self.timeout = Some(Duration::from_millis(context.timeout_ms)).filter(|timeout| !timeout.is_zero());
        Ok(self.context.insert(context).clone())
    }

    pub(super) async fn context(&mut self) -> Result<Arc<Context>> {
        self.queue_context(false)?;
        self.read_context().await
    }

    /// The context as it was last read, unless something may have changed it since.
    pub(super) async fn known_context(&mut self) -> Result<Arc<Context>> {
        match &self.context {
            Some(context) if self.started.saturating_duration_since(context.read) < TRUSTED_FOR => Ok(context.clone()),
            _ => self.context().await,
        }
    }

    /// To be called whenever the catalog runs something of the client's.
    pub(super) fn forget_context(&mut self) {
        (self.context, self.transaction.has_relayed) = (None, true);
    }
}
