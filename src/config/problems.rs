//! Collects what is wrong with the settings, so that one start shows all of it.

use std::path::PathBuf;

use super::values::{self, given};
use crate::{support::files::Files, telemetry::METRICS};

#[derive(Default)]
pub struct Problems(pub Vec<String>);

impl Problems {
    pub fn add(&mut self, name: &str, problem: impl AsRef<str>) {
        self.0.push(format!("{name}: {}", problem.as_ref()));
    }

    pub fn note<T>(&mut self, name: &str, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|problem| self.add(name, problem)).ok()
    }

    /// `None` if the setting is unset, empty or bad.
    pub fn read<T>(
        &mut self,
        name: &str,
        value: &Option<String>,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.note(name, parse(given(value)?))
    }

    /// Two files that make sense only together.
    pub fn pair(&mut self, files: [(&str, &Option<String>); 2]) -> Option<[PathBuf; 2]> {
        let [(first_name, first), (second_name, second)] = files;
        match (given(first), given(second)) {
            (Some(_), None) => self.add(second_name, format!("is needed with {first_name}")),
            (None, Some(_)) => self.add(first_name, format!("is needed with {second_name}")),
            _ => {}
        }
        let [first, second] = files.map(|(name, path)| self.read(name, path, values::file));
        Some([first?, second?])
    }
}

pub fn files<T>(
    what: &'static str,
    paths: Vec<PathBuf>,
    parse: fn(&[String]) -> Result<T, String>,
) -> Files<T> {
    Files { what, paths, parse, removes: |_, _| false, on_refusal: || METRICS.reloads_failed.inc() }
}
