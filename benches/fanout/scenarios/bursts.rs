//! 100 changes in a second.

use std::{thread, time::Duration};

use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::{Figures, median, millis},
    server::{Kind, Options, ServerUnderTest},
    support::{seconds, within},
    usage,
};

const CHANGES: u64 = 100;
const SINGLE: &str = "a single change, ms";
const LAST: &str = "the burst's last change, ms";

pub async fn run(size: Size) {
    let mut figures = Figures::default();
    for kind in Kind::FLAGCAST.into_iter().cycle().take(2 * size.rounds) {
        round(kind, size.clients, &mut figures).await;
    }
    for name in Kind::FLAGCAST.map(Kind::name) {
        figures.add(
            "**last against single**",
            name,
            figures.median(LAST, name) / figures.median(SINGLE, name),
        );
    }
    figures.print();
}

async fn round(kind: Kind, clients: usize, figures: &mut Figures) {
    let mut server = ServerUnderTest::start(kind, Options::default()).await;
    let mut client_set =
        Clients::connect(&server.client, Protocol::Http1, clients, |_| "prod".into());
    server.until_consumers(clients).await;
    let mut singles = Vec::new();
    for _ in 0..3 {
        singles.push(server.fan_out("prod", &mut client_set).await);
    }
    figures.add(SINGLE, kind.name(), median(singles));
    let memory_before = usage::memory_kib(&server.processes());

    let last_time = 1_750_000_000;
    let listening = thread::spawn(move || {
        (client_set.until_all_have(format!(" {last_time}.5}}").as_bytes()), client_set)
    });
    let mut pace = tokio::time::interval(Duration::from_millis(1000 / CHANGES));
    let mut last_sent_at = None;
    for time in last_time - CHANGES + 1..=last_time {
        pace.tick().await;
        last_sent_at = Some(server.publisher.send_time("prod", time).await.at);
        server.publisher.confirm().await;
    }
    let (last_sent_at, (ended, _crowd)) = (last_sent_at.unwrap(), listening.join().unwrap());
    figures.add(LAST, kind.name(), millis(ended - last_sent_at));

    let mut most_memory = usage::memory_kib(&server.processes());
    let (node, nats) = server.flagcast().unwrap();
    within(seconds(180), "everything is acknowledged", async || {
        most_memory = most_memory.max(usage::memory_kib(&[node.process.id()]));
        let acks = node.metric(r#"acks_total{consumer="client"}"#).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
        acks == node.metric(r#"acks_total{consumer="client"}"#).await
            && nats
                .consumers()
                .await
                .iter()
                .all(|consumer| consumer["num_ack_pending"] == 0 && consumer["num_pending"] == 0)
    })
    .await;
    figures.add(
        "memory grown, KiB per client",
        kind.name(),
        (most_memory - memory_before) / clients as f64,
    );
    if kind == Kind::PerClient {
        figures.add(
            "last change to last ack, s",
            kind.name(),
            last_sent_at.elapsed().as_secs_f64(),
        );
    }
}
