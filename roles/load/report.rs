//! What the user sees during a load: the progress bar, and notes on what was skipped or assumed.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use shoal::{Error, Result};

const LONGEST_EXCERPT: usize = 60;

pub struct Report {
    /// Counts the files' bytes. It draws only on a terminal.
    pub bar: ProgressBar,
    /// None if notes are not wanted.
    noted: Option<RefCell<HashSet<String>>>,
}

impl Report {
    pub fn new(bytes: u64) -> Result<Self> {
        let style =
            ProgressStyle::with_template("{bar:30} {percent:>3}% {bytes_per_sec:>12} {eta:>4} left  {wide_msg}");
        let bar = ProgressBar::new(bytes).with_style(style.map_err(Error::internal)?);
        bar.enable_steady_tick(Duration::from_millis(200));
        Ok(Self { bar, noted: Some(RefCell::default()) })
    }

    /// For reading a file once more.
    pub fn silent() -> Self {
        Self { bar: ProgressBar::hidden(), noted: None }
    }

    pub fn show(&self, activity: &str) {
        self.bar.set_message(activity.to_owned());
    }

    /// Prints the note, unless it has been printed already.
    pub fn note(&self, file: &str, text: &str) {
        let line = format!("note: {file}: {text}");
        if self.noted.as_ref().is_some_and(|noted| noted.borrow_mut().insert(line.clone())) {
            self.bar.suspend(|| eprintln!("{line}"));
        }
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// A file's text in quotes, short and without control characters.
pub fn excerpt(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars().take(LONGEST_EXCERPT) {
        match character.is_control() {
            true => shown.extend(character.escape_debug()),
            false => shown.push(character),
        }
    }
    format!("\"{shown}{}\"", if text.chars().nth(LONGEST_EXCERPT).is_some() { "..." } else { "" })
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
