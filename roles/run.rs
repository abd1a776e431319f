//! `node run`: sends a file of SQL, `MULTIQUERY` and SQLET as one message, and prints its results.

use std::io::Write;
use std::path::PathBuf;

use itertools::Itertools;
use shoal::{Error, Result};

use crate::client::Answer;
use crate::cluster::Target;

#[derive(clap::Args)]
pub struct Arguments {
    /// The script, in UTF-8; - is standard input
    file: PathBuf,
    #[command(flatten)]
    target: Target,
}

fn printed(answer: &Answer) -> String {
    match &answer.columns[..] {
        [] => format!("{}{}", String::from_utf8_lossy(&answer.copied), answer.tag),
        [only] if only.name == "QUERY PLAN" => answer.rows.iter().flatten().flatten().join("\n"),
        _ => {
            let count = if answer.rows.len() == 1 { "1 row".to_owned() } else { format!("{} rows", answer.rows.len()) };
            format!("{}\n({count})\n", answer.table(usize::MAX).join("\n"))
        }
    }
}

pub fn run(Arguments { file, target }: Arguments) -> Result<()> {
    let text = if file.as_os_str() == "-" {
        std::io::read_to_string(std::io::stdin())
    } else {
        std::fs::read_to_string(&file)
    };
    let text = text.map_err(|error| Error::from(error).context(file.display()))?;
    let (script, mut output) = (text.trim_start_matches('\u{feff}'), std::io::stdout().lock());
    // A reader that has left, such as `head`, does not call the script off.
    let outcome = target.connect()?.query_each(script, |answer| _ = writeln!(output, "{}", printed(&answer)));
    outcome.map_err(|error| match error.field(b'P').and_then(|position| position.parse::<usize>().ok()) {
        Some(position) => {
            let before: String = script.chars().take(position.saturating_sub(1)).collect();
            let (line, last) = (before.split('\n').count(), before.rsplit('\n').next().unwrap_or_default());
            error.context(format!("{}, line {line}, column {}", file.display(), last.chars().count() + 1))
        }
        None => error.context(file.display()),
    })
}
