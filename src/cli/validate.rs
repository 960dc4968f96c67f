//! `flagcast validate`: checks the settings as `serve` does, and connects to nothing.

use std::process::ExitCode;

use super::output::say;
use crate::config::{ServeFlags, Settings};

pub fn run(flags: &ServeFlags) -> ExitCode {
    match settings(flags, "flagcast: these settings are not valid") {
        Ok(settings) => {
            settings.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
            say("The settings are valid.");
            ExitCode::SUCCESS
        }
        Err(code) => code,
    }
}

/// Prints all that is wrong with them, under `heading`.
pub fn settings(flags: &ServeFlags, heading: &str) -> Result<Settings, ExitCode> {
    Settings::check(flags).map_err(|problems| {
        eprintln!("{heading}:");
        problems.iter().for_each(|problem| eprintln!("  {problem}"));
        eprintln!("`flagcast serve --help` lists every setting.");
        ExitCode::from(2)
    })
}
