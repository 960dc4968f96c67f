//! flagcast, Nchan and the floor, side by side under one load driver, on loopback.
//!
//! `cargo bench --bench fanout -- [all | <scenario>...] [--rounds=N] [--tiny]`; `docs/performance.md` explains
//! each scenario. `--tiny` only shows that they run.

#![expect(clippy::unwrap_used, reason = "a failure ends the benchmark")]

mod clients;
mod environment;
mod figures;
mod floor;
mod mirrored;
mod peer;
mod pool;
mod publisher;
mod scenarios;
mod server;
mod usage;

#[path = "../../tests/flagcast"]
mod tests {
    #[expect(dead_code, unused_imports, reason = "the tests use the rest")]
    pub mod support;
}

use scenarios::{
    browsers, bursts, churn, documents, growth, identities, idling, publishing, refetches, scale,
    table, unleash, values,
};
use tests::support;

const SCENARIOS: [&str; 15] = [
    "table",
    "tls",
    "browsers",
    "cluster",
    "scale",
    "growth",
    "publishing",
    "bursts",
    "values",
    "refetches",
    "identities",
    "documents",
    "unleash",
    "idling",
    "churn",
];

#[derive(Clone, Copy)]
pub struct Size {
    pub clients: usize,
    pub rounds: usize,
    /// Scales the scenarios that run for a time.
    pub minute: std::time::Duration,
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if let ["--floor", port, threads] = arguments[..] {
        return floor::run(port.parse().unwrap(), threads.parse().unwrap());
    }
    let mut size = match arguments.contains(&"--tiny") {
        true => Size { clients: 50, rounds: 1, minute: support::seconds(1) / 5 },
        false => Size { clients: 10_000, rounds: 9, minute: support::seconds(60) },
    };
    if let Some(rounds) = arguments.iter().find_map(|argument| argument.strip_prefix("--rounds=")) {
        size.rounds = rounds.parse().unwrap();
    }
    let files = rlimit::increase_nofile_limit(u64::MAX).unwrap();
    assert!(
        files as usize > size.clients + 2000,
        "raise the hard open-file limit, which is {files}"
    );

    let named: Vec<_> =
        arguments.into_iter().filter(|argument| !argument.starts_with("--")).collect();
    let chosen = match named[..] {
        [] => &["table"][..],
        ["all"] => &SCENARIOS,
        _ => &named,
    };
    println!(
        "{} cores. Each figure is a median, with its least and greatest in brackets.",
        usage::cores()
    );
    for scenario in chosen {
        println!("\n## {scenario}\n");
        match *scenario {
            "table" => table::run(size, server::Options::default()).await,
            "tls" => table::run(size, server::Options { tls: true, ..Default::default() }).await,
            "cluster" => {
                table::run(size, server::Options { cluster: true, ..Default::default() }).await
            }
            "browsers" => browsers::run(size).await,
            "scale" => scale::run(size).await,
            "growth" => growth::run(size).await,
            "publishing" => publishing::run(size).await,
            "bursts" => bursts::run(size).await,
            "values" => values::run(size).await,
            "refetches" => refetches::run(size).await,
            "identities" => identities::run(size).await,
            "documents" => documents::run(size).await,
            "unleash" => unleash::run(size).await,
            "idling" => idling::run(size).await,
            "churn" => churn::run(size).await,
            _ => panic!("no scenario {scenario}; choose all, or from {SCENARIOS:?}"),
        }
    }
}
