//! Changes per second, beside a bare async-nats publisher on the same server.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use serde_json::json;

use crate::{
    Size,
    figures::{Figures, millis},
    publisher::Publisher,
    support::{
        Backend, Nats, Node,
        client::{Http2, change},
    },
};

const CONCURRENCY: usize = 64;
const ENVIRONMENTS: usize = 1000;
const RATE: &str = "changes per second";
const MANY: &str = "1,000 environments";
const MULTIPLEXED: &str = "the same, over HTTP/2";
const BARE: &str = "bare async-nats";

pub async fn run(size: Size) {
    let span = size.minute / 30;
    let mut figures = Figures::default();
    for _ in 0..size.rounds {
        let (nats, cluster) = (Nats::start().await, Nats::cluster().await);
        let start = |nats: &Nats| Node::on(&nats.url(), Backend::PerClient).start();
        through(&[start(&nats).await], ENVIRONMENTS, span, &mut figures, MANY).await;
        multiplexed(&start(&nats).await, span, &mut figures).await;
        bare(&nats, span, &mut figures).await;
        for (nats, column) in
            [(&nats, "one environment, three nodes"), (&cluster, "the same, on three servers")]
        {
            through(&join_all((0..3).map(|_| start(nats))).await, 1, span, &mut figures, column)
                .await;
        }
        through(&[Node::embedded().start().await], ENVIRONMENTS, span, &mut figures, "embedded")
            .await;
    }
    for column in [MANY, MULTIPLEXED] {
        figures.add(
            "**against bare async-nats**",
            column,
            figures.median(RATE, column) / figures.median(RATE, BARE),
        );
    }
    figures.print();
}

/// A single refusal ends the benchmark.
async fn through(
    nodes: &[Node],
    environments: usize,
    span: Duration,
    figures: &mut Figures,
    column: &str,
) {
    let publishers =
        join_all(nodes.iter().cycle().take(CONCURRENCY).map(|node| Publisher::connect(node))).await;
    let publish = async |publisher: &mut Publisher, count| {
        publisher.publish(&format!("env-{}", count % environments)).await
    };
    flat_out(publishers, publish, span, figures, column).await;
}

/// All requests share one connection, as those of async-nats do.
async fn multiplexed(node: &Node, span: Duration, figures: &mut Figures) {
    let connection = node.http2(Http2::OPEN).await.unwrap();
    let publish = async |(): &mut (), count| {
        let request =
            change(&format!("env-{}", count % ENVIRONMENTS), r#"{"updated_at": 1700000000.5}"#);
        let mut answer = connection.request(request).await.unwrap();
        assert_eq!(answer.status(), 200);
        answer.body_mut().data().await;
    };
    flat_out(vec![(); CONCURRENCY], publish, span, figures, MULTIPLEXED).await;
}

/// A stream like ours, with records of the same size, and each publish awaiting its ack.
async fn bare(nats: &Nats, span: Duration, figures: &mut Figures) {
    nats.api(
        "STREAM.CREATE.bare",
        json!({ "name": "bare", "subjects": ["bare.change.*"], "max_msgs_per_subject": 64 }),
    )
    .await;
    let client = nats.client().await;
    let publish = async |(): &mut (), count| {
        let ack = client
            .request(format!("bare.change.env-{}", count % ENVIRONMENTS), vec![b'x'; 100].into())
            .await;
        assert!(ack.unwrap().payload.starts_with(br#"{"stream""#));
    };
    flat_out(vec![(); CONCURRENCY], publish, span, figures, BARE).await;
}

async fn flat_out<P>(
    mut publishers: Vec<P>,
    publish: impl AsyncFn(&mut P, usize),
    span: Duration,
    figures: &mut Figures,
    column: &str,
) {
    let (started, count, slowest) = (Instant::now(), Cell::new(0), Cell::new(Duration::ZERO));
    join_all(publishers.iter_mut().map(async |publisher| {
        while let sent_at = Instant::now()
            && sent_at - started < span
        {
            publish(publisher, count.replace(count.get() + 1)).await;
            slowest.set(slowest.get().max(sent_at.elapsed()));
        }
    }))
    .await;
    figures.add(RATE, column, count.get() as f64 / started.elapsed().as_secs_f64());
    figures.add("slowest answer, ms", column, millis(slowest.get()));
}
