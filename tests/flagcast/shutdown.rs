//! Streams end cleanly and never together: at shutdown, and of old age.

use std::{collections::HashSet, time::Duration, time::Instant};

use futures_util::future::join_all;

use crate::support::{
    Backend, Install, Item, Node, Stream, TIMEOUT, client::Http2, eventually, seconds,
};

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [
    a_drain_goes_on_serving_and_ends_streams_evenly,
    a_node_without_streams_exits_at_once,
    a_second_signal_cuts_the_drain_short,
]);

async fn many_streams(node: &Node, pairs: usize) -> Vec<Stream> {
    join_all((0..pairs).map(|_| node.subscribe_both_ways("prod")))
        .await
        .into_iter()
        .flatten()
        .collect()
}

/// Returns when each ended, in order.
async fn clean_ends(streams: &mut [Stream], since: Instant) -> Vec<Duration> {
    let endings = join_all(streams.iter_mut().map(Stream::ending)).await;
    assert!(endings.iter().all(|ending| *ending == Item::End), "{endings:?}");
    let mut ends: Vec<_> = streams.iter().map(|stream| stream.heard_at - since).collect();
    ends.sort_unstable();
    ends
}

async fn check_clean_exit(install: &mut Install) {
    assert_eq!(install.process.exit_code(TIMEOUT).await, Some(0));
    if let Some(nats) = &install.nats {
        assert_eq!(nats.consumer_count().await, 1, "only the other node's consumer is left");
    }
}

async fn a_drain_goes_on_serving_and_ends_streams_evenly(backend: Backend) {
    let mut install = Install::with(backend, |node| node.set("FLAGCAST_DRAIN", "8s")).await;
    let mut streams = many_streams(&install, 20).await;
    let signalled_at = Instant::now();
    install.process.signal(libc::SIGTERM);
    install.until_status("/health/readiness/", 503).await;
    assert_eq!(install.get("/livez").await.status, 200);

    let mut newcomer = install.subscribe("prod").await;
    install.publish("prod", 100).await;
    newcomer.reaches(100).await;
    eventually("most streams got it too", async || {
        install.metric(r#"writes_total{kind="event"}"#).await > 20.0
    })
    .await;

    let ends = clean_ends(&mut streams, signalled_at).await;
    for quarter in 1..4 {
        assert!(
            ends[10 * quarter + 2] >= seconds(2 * quarter as u64),
            "they ended in a clump: {ends:?}"
        );
    }
    assert_eq!(newcomer.ending().await, Item::End);
    check_clean_exit(&mut install).await;
}

async fn a_node_without_streams_exits_at_once(backend: Backend) {
    let mut install = Install::with(backend, |node| node.set("FLAGCAST_DRAIN", "1h")).await;
    install.process.signal(libc::SIGINT);
    check_clean_exit(&mut install).await;
}

async fn a_second_signal_cuts_the_drain_short(backend: Backend) {
    let mut install = Install::with(backend, |node| node.set("FLAGCAST_DRAIN", "1h")).await;
    let mut streams = many_streams(&install, 3).await;
    install.process.signal(libc::SIGTERM);
    install.process.logs("draining").await;
    install.process.signal(libc::SIGINT);
    clean_ends(&mut streams, Instant::now()).await;
    check_clean_exit(&mut install).await;
}

#[tokio::test]
async fn a_node_exits_cleanly_though_nats_is_gone_and_a_client_is_stalled() {
    let mut install =
        Install::with(Backend::PerClient, |node| node.set("FLAGCAST_DRAIN", "1s")).await;
    let connection = install.http2(0).await.unwrap();
    let _stalled = connection.subscribe("prod").await;
    install.nats().until_client_consumers(1).await;
    install.nats_server().process().freeze().await;
    install.process.signal(libc::SIGTERM);
    assert_eq!(install.process.exit_code(TIMEOUT).await, Some(0));
}

#[tokio::test]
async fn streams_end_at_a_jittered_age_and_are_told_a_jittered_retry() {
    let node = Node::embedded().set("MAX_STREAM_AGE", "6").start().await;
    let opened_at = Instant::now();
    let mut streams = many_streams(&node, 10).await;
    let retries =
        join_all(streams.iter_mut().map(async |stream| format!("{:?}", stream.item().await))).await;
    assert!(retries.iter().collect::<HashSet<_>>().len() > 10, "{retries:?}");

    let ends = clean_ends(&mut streams, opened_at).await;
    assert!(ends[0] >= seconds(4) && ends[19] - ends[0] >= seconds(1), "{ends:?}");
}

#[tokio::test]
async fn a_stream_whose_end_closes_its_http2_connection_is_let_go_at_once() {
    let node = Node::embedded().set("MAX_STREAM_AGE", "2").start().await;
    let connections = join_all((0..20).map(|_| node.http2(Http2::OPEN))).await;
    join_all(connections.iter().flatten().map(async |connection| {
        assert_eq!(Stream::from(connection.subscribe("prod").await).ending().await, Item::End);
    }))
    .await;
    node.until_metric(r#"streams_closed_total{reason="ended"}"#, 20).await;
}

#[tokio::test]
async fn an_old_http2_connection_sends_its_next_stream_elsewhere() {
    let node = Node::embedded().set("MAX_STREAM_AGE", "1").start().await;
    let connection = node.http2(Http2::OPEN).await.unwrap();
    assert_eq!(Stream::from(connection.subscribe("prod").await).ending().await, Item::End);
    eventually("the connection takes no more", async || {
        connection
            .request(http::Request::get("/livez").body(bytes::Bytes::new()).unwrap())
            .await
            .is_err()
    })
    .await;
}
