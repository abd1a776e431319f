//! The settings and where they come from. From weakest to strongest: the top of the configuration
//! file, its `[nodes.NAME]` section, `SHOAL_*` variables, flags.

use std::collections::BTreeMap;
use std::num::{NonZeroU16, NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use config::{Config, File, FileFormat, Map, Value, ValueKind};
use serde::{Deserialize, Serialize};
use shoal::{Error, Result};

use crate::logging::LogFormat;

/// One layer of settings. Each field is a key, a variable and a flag.
#[derive(Clone, Default, clap::Args, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[command(next_help_heading = "Settings, which override the configuration file")]
pub struct Settings {
    /// Where the coordinator takes PostgreSQL clients [default: 127.0.0.1:5433]
    #[arg(long, env = "SHOAL_CLIENTS", value_name = "HOST:PORT")]
    pub clients: Option<String>,
    /// The certificate chain that clients are shown [default: the node's own certificate]
    #[arg(long, env = "SHOAL_TLS_CERTIFICATE", value_name = "FILE")]
    pub tls_certificate: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, env = "SHOAL_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Whether clients without TLS are refused [default: false]
    #[arg(long, env = "SHOAL_REQUIRE_TLS", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    pub require_tls: Option<bool>,
    /// Time that a client has for its login, and for a pause in the middle of a message [default: 60000]
    #[arg(long, env = "SHOAL_CLIENT_TIMEOUT_MS", value_name = "MS")]
    pub client_timeout_ms: Option<NonZeroU32>,
    /// The coordinator's QUIC address, and after commas those of its standbys [default: 127.0.0.1:5434]
    #[arg(long, env = "SHOAL_COORDINATOR", value_name = "HOST:PORT")]
    pub coordinator: Option<String>,
    /// This node's QUIC address [default for worker-N: loopback, the coordinator's port + 2N]
    #[arg(long, env = "SHOAL_ADDRESS", value_name = "HOST:PORT")]
    pub address: Option<String>,
    /// The node keeps its files in a folder of its name under this one [default: .shoal]
    #[arg(long, env = "SHOAL_DATA", value_name = "FOLDER")]
    pub data: Option<PathBuf>,
    /// The cluster's certificates [default: DATA/certificates]
    #[arg(long, env = "SHOAL_CERTIFICATES", value_name = "FOLDER")]
    pub certificates: Option<PathBuf>,
    /// The URL of the node's database [default: a private PostgreSQL]
    #[arg(long, env = "SHOAL_DATABASE", value_name = "URL", hide_env_values = true)]
    pub database: Option<String>,
    /// Whether a worker only reads its database, even as a superuser [default: false]
    #[arg(long, env = "SHOAL_READ_ONLY", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    pub read_only: Option<bool>,
    /// Cores to compute on [default: all]
    #[arg(long, env = "SHOAL_CORES", value_name = "N")]
    pub cores: Option<NonZeroUsize>,
    /// Most connections to the node's database [default: 48, or 380 for a worker's private one]
    #[arg(long, env = "SHOAL_CONNECTIONS", value_name = "N")]
    pub connections: Option<NonZeroUsize>,
    /// Memory for queries on this node [default: 4096]
    #[arg(long, env = "SHOAL_QUERY_MEMORY_MB", value_name = "MB")]
    pub query_memory_mb: Option<NonZeroUsize>,
    /// Memory for a worker's column cache; 0 turns it off [default: 2048]
    #[arg(long, env = "SHOAL_CACHE_MB", value_name = "MB")]
    pub cache_mb: Option<usize>,
    /// Most queries that run at once [default: 32]
    #[arg(long, env = "SHOAL_CONCURRENT_QUERIES", value_name = "N")]
    pub concurrent_queries: Option<NonZeroUsize>,
    /// Time between a worker's heartbeats [default: 250]
    #[arg(long, env = "SHOAL_HEARTBEAT_MS", value_name = "MS")]
    pub heartbeat_ms: Option<NonZeroU32>,
    /// Silence after which a node counts as down [default: 1500]
    #[arg(long, env = "SHOAL_FAILURE_TIMEOUT_MS", value_name = "MS")]
    pub failure_timeout_ms: Option<NonZeroU32>,
    /// Time that running work has to finish after SIGTERM [default: 20000]
    #[arg(long, env = "SHOAL_DRAIN_MS", value_name = "MS")]
    pub drain_ms: Option<u32>,
    /// Where health, metrics and the console are served, or off [default: loopback, the node's QUIC port]
    #[arg(long, env = "SHOAL_HTTP", value_name = "HOST:PORT")]
    pub http: Option<String>,
    /// The bearer token that /metrics asks for [default: none, and no metrics beyond loopback]
    #[arg(long, env = "SHOAL_METRICS_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    pub metrics_token: Option<String>,
    /// The form of the log's lines [default: text]
    #[arg(long, env = "SHOAL_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
    /// The private PostgreSQL's port [default: the node's QUIC port + 1]
    #[arg(long, env = "SHOAL_POSTGRES_PORT", value_name = "PORT")]
    pub postgres_port: Option<NonZeroU16>,
    /// The folder of `postgres` and `initdb` [default: searched for]
    #[arg(long, env = "SHOAL_POSTGRES_BIN", value_name = "FOLDER")]
    pub postgres_bin: Option<PathBuf>,
    /// The private PostgreSQL's shared_buffers [default: a share of the machine's memory]
    #[arg(long, env = "SHOAL_SHARED_BUFFERS_MB", value_name = "MB")]
    pub shared_buffers_mb: Option<NonZeroU32>,
    /// Whether the private PostgreSQL syncs to disk [default: true]
    #[arg(long, env = "SHOAL_DURABLE", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    pub durable: Option<bool>,
}

impl Settings {
    /// These settings, with every one that `stronger` has replaced.
    pub fn overridden_by(&self, stronger: &Self) -> Result<Self> {
        let mut layers = Config::builder();
        for layer in [self, stronger] {
            // TOML has no null, so an unset key drops out here instead of hiding the one below.
            let text = toml::to_string(layer).map_err(Error::config)?;
            layers = layers.add_source(File::from_str(&text, FileFormat::Toml));
        }
        layers.build().and_then(Config::try_deserialize).map_err(Error::config)
    }

    /// The `config` crate rounds a fraction, and takes a boolean for a number or a text.
    fn check_types(&self, given: &Map<String, Value>) -> Result<()> {
        let read = toml::Table::try_from(self).map_err(Error::config)?;
        let is_converted = |(key, value): &(&String, &Value)| match value.kind {
            ValueKind::Float(_) => true,
            ValueKind::Boolean(_) => read.get(*key).is_some_and(|it| !it.is_bool()),
            _ => false,
        };
        match given.iter().find(is_converted) {
            Some((key, value)) => Err(Error::config(format!("{key} cannot be {value}"))),
            None => Ok(()),
        }
    }

    fn with_paths_under(mut self, folder: &Path) -> Self {
        let Self { data, certificates, postgres_bin, tls_certificate, tls_key, .. } = &mut self;
        for path in [data, certificates, postgres_bin, tls_certificate, tls_key].into_iter().flatten() {
            *path = folder.join(&path);
        }
        self
    }
}

#[derive(Default, Serialize)]
pub struct SettingsFile {
    #[serde(flatten)]
    pub common: Settings,
    pub nodes: BTreeMap<String, Settings>,
}

impl SettingsFile {
    /// Checks every section, not just one node's, so that a slip shows on the first node to start.
    pub fn read(path: &Path) -> Result<Self> {
        let context = |error: &dyn std::fmt::Display| Error::config(error).context(path.display());
        let text = std::fs::read_to_string(path).map_err(|error| context(&error))?;
        let folder = path.parent().unwrap_or(Path::new(""));
        Self::parse(&text, folder).map_err(|error| context(&error))
    }

    fn parse(text: &str, folder: &Path) -> Result<Self> {
        // The parser's own report quotes the line, which may hold a password.
        text.parse::<toml::Table>().map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or(text);
            Error::config(error.message()).context(format!("line {}", before.split('\n').count()))
        })?;
        let file = Config::builder().add_source(File::from_str(text, FileFormat::Toml)).build();
        let mut common: Map<String, Value> = file.and_then(Config::try_deserialize).map_err(Error::config)?;
        // The usual report would quote the value.
        let table = |key: &str, value: Value| {
            value.into_table().map_err(|_| Error::config(format!("{key} has to be a section, as in [nodes.worker-1]")))
        };
        let sections = common.remove("nodes").map(|nodes| table("nodes", nodes)).transpose()?;
        let layer = |section: Value| {
            let given = section.clone().into_table().map_err(Error::config)?;
            let settings: Settings = section.try_deserialize().map_err(Error::config)?;
            settings.check_types(&given)?;
            Ok::<_, Error>(settings.with_paths_under(folder))
        };
        let mut nodes = BTreeMap::new();
        for (name, section) in sections.unwrap_or_default() {
            let section = table(&format!("nodes.{name}"), section)?;
            let settings = layer(section.into()).map_err(|error| error.context(format!("[nodes.{name}]")))?;
            nodes.insert(name, settings);
        }
        Ok(Self { common: layer(common.into())?, nodes })
    }

    pub fn for_node(&self, name: &str) -> Result<Settings> {
        self.common.overridden_by(&self.nodes.get(name).cloned().unwrap_or_default())
    }
}
