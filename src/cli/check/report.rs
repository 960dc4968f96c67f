//! Prints each finding as it is made.

use std::fmt::Display;

use crate::cli::output::{Failure, say};

#[derive(Default)]
pub struct Report {
    faults: usize,
}

impl Report {
    /// Returns whether all is well.
    pub fn add(&mut self, topic: &str, finding: Result<impl Display, impl Display>) -> bool {
        match &finding {
            Ok(text) => line("ok", topic, text),
            Err(text) => line("FAULT", topic, text),
        }
        self.faults += usize::from(finding.is_err());
        finding.is_ok()
    }

    /// Worth knowing, and no fault.
    pub fn note(&self, topic: &str, text: &str) {
        line("note", topic, text);
    }

    /// Unwise in most installs, and right in some.
    pub fn warn(&self, topic: &str, text: &str) {
        line("warn", topic, text);
    }

    pub fn finish(self) -> Result<(), Failure> {
        match self.faults {
            0 => {
                say("All is well.");
                Ok(())
            }
            1 => Err(Failure::Fault("1 fault; mend it and run the check again".into())),
            count => Err(Failure::Fault(format!(
                "{count} faults; mend the first and run the check again"
            ))),
        }
    }
}

fn line(verdict: &str, topic: &str, text: impl Display) {
    say(format_args!("{verdict:<6} {topic:<9} {text}"));
}
