//! Real servers and real clients, each in a line. The benchmarks use them too.

pub mod browser;
pub mod certificates;
pub mod client;
pub mod documents;
pub mod flag_api;
pub mod flagsmith;
pub mod link;
pub mod nats;
pub mod node;
pub mod operator;
pub mod postgres;
pub mod process;
pub mod proxy;
pub mod socket;
pub mod stream;
pub mod unleash;

use std::{
    path::Path,
    time::{Duration, Instant},
};

pub use client::Transport;
pub use flag_api::FlagApi;
pub use flagsmith::Flagsmith;
pub use nats::Nats;
pub use node::{Backend, Install, Node, TOKEN};
pub use socket::Socket;
pub use stream::{Item, Stream};

/// How long anything may take unless a test says otherwise. Only a failure waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(20);

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub async fn eventually(what: &str, holds: impl AsyncFnMut() -> bool) {
    within(TIMEOUT, what, holds).await;
}

pub async fn within(limit: Duration, what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < limit, "waited {limit:?} in vain until {what}");
        tokio::time::sleep((start.elapsed() / 10).clamp(Duration::from_millis(5), seconds(1) / 4))
            .await;
    }
}

/// The second number of an event's id.
pub fn sequence(id: &str) -> u64 {
    id.split_once('-').unwrap().1.parse().unwrap()
}

/// The code blocks of one language on a page under `docs/`.
pub fn examples_in(page: impl AsRef<Path>, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(process::repository("docs").join(page)).unwrap();
    let fence = format!("```{language}\n");
    text.split(&fence).skip(1).map(|rest| rest.split("```").next().unwrap().into()).collect()
}
