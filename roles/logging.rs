//! The log on standard error, for people or as one JSON object a line.

use std::io::IsTerminal;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use shoal::Error;
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, Default, clap::ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

pub fn start(format: LogFormat) {
    FORMAT.get_or_init(|| format);
    // A word that is no level counts as a module's name, and alone it would silence all others.
    let filter = EnvFilter::builder().parse_lossy(format!("info,{}", std::env::var("SHOAL_LOG").unwrap_or_default()));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}

/// Reports the error that ends the program.
pub fn last_words(error: &Error) {
    let (detail, hint) = (error.field(b'D'), error.field(b'H'));
    if matches!(FORMAT.get(), Some(LogFormat::Json)) && tracing::enabled!(tracing::Level::ERROR) {
        return tracing::error!(sqlstate = error.code, detail, hint, "{error}");
    }
    for (label, text) in [("error", Some(&*error.to_string())), ("detail", detail), ("hint", hint)] {
        if let Some(text) = text {
            eprintln!("{label}: {text}");
        }
    }
}
