//! flagcast tells running applications that their feature flags changed.
//! `docs/architecture.md` is the map of this code.

mod access;
mod budget;
mod change;
mod cli;
mod client;
mod dialect;
mod http;
mod hub;
mod ingest;
mod mailbox;
mod memory;
mod settings;
mod stop;
mod store;
mod sync;
mod tail;
mod tasks;
mod telemetry;
mod text;
mod webhook;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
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
