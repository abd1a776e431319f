//! What a check has found, a line for each.

use std::fmt::{self, Display};

use itertools::Itertools;
use shoal::Error;

#[derive(Clone, Copy, PartialEq)]
enum Grade {
    Ok,
    Warning,
    Fault,
}

#[derive(Default)]
pub struct Findings(Vec<(Grade, String)>);

impl Findings {
    pub fn ok(&mut self, subject: impl Display, text: impl Display) {
        self.add(Grade::Ok, subject, text);
    }

    /// The cluster works in spite of it.
    pub fn warning(&mut self, subject: impl Display, text: impl Display) {
        self.add(Grade::Warning, subject, text);
    }

    pub fn fault(&mut self, subject: impl Display, text: impl Display) {
        self.add(Grade::Fault, subject, text);
    }

    pub fn error(&mut self, subject: impl Display, error: &Error) {
        self.fault(subject, [&*error.message].into_iter().chain(error.field(b'H')).join(". "));
    }

    pub fn append(&mut self, others: Self) {
        self.0.extend(others.0);
    }

    pub fn faults(&self) -> usize {
        self.0.iter().filter(|(grade, _)| *grade == Grade::Fault).count()
    }

    fn add(&mut self, grade: Grade, subject: impl Display, text: impl Display) {
        self.0.push((grade, format!("{subject}: {text}").lines().join(" ")));
    }
}

impl Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(grade, line)| {
            let grade = match grade {
                Grade::Ok => "ok",
                Grade::Warning => "warning",
                Grade::Fault => "FAULT",
            };
            writeln!(f, "{grade:<7} {line}")
        })
    }
}
