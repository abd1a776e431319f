//! Has a mistake in a `SHOAL_*` variable name the variable.

use std::env;

use clap::builder::StyledStr;
use clap::error::{ContextKind, ContextValue};

const PREFIX: &str = "SHOAL_";
/// Those that are read without being a flag.
const WITHOUT_FLAG: [&str; 3] = ["SHOAL_BIN", "SHOAL_LOG", "SHOAL_URL"];

/// A complaint for each variable that nothing reads. Other programs share the environment, so it is no error.
pub fn unknown(command: &clap::Command) -> Vec<String> {
    let is_flag = |name: &str| command.get_arguments().any(|flag| flag.get_env().is_some_and(|known| known == name));
    env::vars_os()
        .filter_map(|(name, _)| name.into_string().ok())
        .filter(|name| name.starts_with(PREFIX) && !WITHOUT_FLAG.contains(&name.as_str()) && !is_flag(name))
        .map(|name| format!("{name} is not a setting, and is ignored"))
        .collect()
}

/// Clap reports a bad value under its flag, even if it came from the flag's variable.
pub fn blame(mut error: clap::Error) -> clap::Error {
    let text = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let (flag, value) = (text(ContextKind::InvalidArg), text(ContextKind::InvalidValue));
    let key = flag.trim_start_matches('-').split(' ').next().unwrap_or_default();
    let variable = format!("{PREFIX}{}", key.replace('-', "_").to_uppercase());
    if env::var(&variable).is_ok_and(|set| set == value) {
        let tip = StyledStr::from(format!("that is the value of {variable}"));
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip]));
    }
    error
}
