//! Half an hour of clients coming and going, on both deliveries at once, and what is left after.

use std::{collections::VecDeque, time::Instant};

use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::Figures,
    server::{Kind, Options, ServerUnderTest},
    support::{seconds, within},
    usage,
};

/// How many groups of clients are connected at a time.
const GROUPS: usize = 10;

pub async fn run(size: Size) {
    let mut servers = [
        ServerUnderTest::start(Kind::Shared, Options::default()).await,
        ServerUnderTest::start(Kind::PerClient, Options::default()).await,
    ];
    let mut figures = Figures::default();
    let mut clients = 0;
    // The first minute touches every buffer that a node keeps for good.
    let mut total = 0;
    for minutes in [0, 1, 4, 5, 5, 5, 5, 5] {
        total += minutes;
        let when = format!("after {total} min");
        clients += churn(&mut servers, size, minutes, clients).await;
        tokio::time::sleep(size.minute / 4).await;
        for server in &servers {
            let ((node, nats), name) = (server.flagcast().unwrap(), server.kind.name());
            within(seconds(20), "all clients are gone", async || {
                node.metric("streams_open").await == 0.0
            })
            .await;
            figures.add(
                &format!("memory {when}, MiB"),
                name,
                usage::memory_kib(&server.processes()) / 1024.0,
            );
            figures.add(&format!("descriptors {when}"), name, node.process.open_files() as f64);
            figures.add(&format!("consumers {when}"), name, nats.consumer_count().await as f64);
        }
    }
    println!("{clients} clients came and went on each node.\n");
    figures.print();
}

/// Groups alternate between HTTP/1.1 and HTTP/2, and between one environment and made-up ones.
async fn churn(servers: &mut [ServerUnderTest], size: Size, minutes: u32, first: usize) -> usize {
    let (started, group) = (Instant::now(), size.clients / 2 / GROUPS);
    let mut connected = VecDeque::new();
    let mut pace = tokio::time::interval(size.minute / 120);
    let mut number = 0;
    while started.elapsed() < size.minute * minutes {
        pace.tick().await;
        let protocol =
            if number % 2 == 0 { Protocol::Http1 } else { Protocol::Http2 { streams_each: 1 } };
        let key = |index| {
            if number % 4 < 2 { "prod".into() } else { format!("{first}-{number}-{index}") }
        };
        for server in servers.iter_mut() {
            connected.push_front(Clients::connect(&server.client, protocol, group, key));
            server.publisher.publish("prod").await;
        }
        connected.truncate(GROUPS * servers.len());
        number += 1;
    }
    number * group
}
