//! flagcast tells running applications that their feature flags changed.
//! `docs/architecture.md` is the map of this code.

mod access;
mod api;
mod change;
mod cli;
mod cluster;
mod config;
mod console;
mod flag_system;
mod hub;
mod identities;
mod ingest;
mod mirror;
mod outbound;
mod store;
mod support;
mod telemetry;
mod transport;
mod upstream;
mod values;
mod webhook;

use std::process::ExitCode;

use clap::Parser;

/// Runs the command in the process's arguments.
pub fn run() -> ExitCode {
    cli::Cli::parse().run()
}

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases: 512,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
