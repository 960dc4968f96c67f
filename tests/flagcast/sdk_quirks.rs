//! What Flagsmith's SDKs need beyond the protocol, and sparing the flag API.

use std::time::Instant;

use futures_util::future::join_all;

use crate::support::{
    Backend, Install, Item, Node, Stream, Transport,
    client::{change, stream_path},
    seconds,
};

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [
    a_change_is_spread_over_the_window,
    an_urgent_change_skips_the_spread,
]);

async fn as_agent(node: &Node, agent: &str) -> Stream {
    node.open(Transport::Http11, &stream_path("prod"), &[("User-Agent", agent)]).await
}

#[tokio::test]
async fn only_a_change_close_behind_another_is_repeated_for_javascript() {
    let node = Node::embedded().set("FLAGCAST_HEARTBEAT", "3s").start().await;
    let mut stream = node.subscribe("prod").await;
    node.publish("prod", 100).await;
    stream.reaches(100).await;
    assert_eq!(stream.events_until_heartbeat().await, []);

    node.publish("prod", 200).await;
    let sent_at = Instant::now();
    node.publish("prod", 300).await;
    let last = stream.reaches(300).await;
    assert_eq!(stream.item().await, Item::Event(last));
    assert!(stream.heard_at - sent_at >= seconds(2) * 99 / 100);
    assert_eq!(stream.events_until_heartbeat().await, []);
}

#[tokio::test]
async fn flutters_stream_ends_soon_after_30_s_and_never_before() {
    let node = Node::embedded().set("MAX_STREAM_AGE", "5s").start().await;
    let opened_at = Instant::now();
    let mut stream = as_agent(&node, "Dart/3.5 (dart:io)").await;
    node.publish("prod", 100).await;
    assert_eq!(stream.change().await.data, r#"{"updated_at": 100.0}"#);
    assert_eq!(stream.ending().await, Item::End);
    assert!((seconds(30)..seconds(45)).contains(&(stream.heard_at - opened_at)));
}

#[tokio::test]
async fn rubys_stream_ends_after_each_new_change_and_after_30_s() {
    let node = Node::embedded().start().await;
    node.publish("prod", 100).await;
    let mut stream = as_agent(&node, "Faraday v2.12.0").await;
    stream.reaches(100).await;
    node.publish("prod", 200).await;
    stream.reaches(200).await;
    assert_eq!(stream.item().await, Item::End);

    // Being brought up to date does not end it, or it would reconnect in a loop.
    let opened_at = Instant::now();
    let mut stream = as_agent(&node, "Faraday v2.12.0").await;
    stream.reaches(200).await;
    assert_eq!(stream.ending().await, Item::End);
    assert!((seconds(30)..seconds(45)).contains(&(stream.heard_at - opened_at)));
}

async fn spread_over(backend: Backend, window: &str) -> (Install, Vec<Stream>) {
    let install = Install::with(backend, |node| node.set("FLAGCAST_SPREAD", window)).await;
    install.publisher().send(change("prod", r#"{"updated_at": 1, "urgent": true}"#)).await;
    let mut streams = join_all((0..20).map(|_| install.subscribe("prod"))).await;
    join_all(streams.iter_mut().map(|stream| stream.reaches(1))).await;
    (install, streams)
}

async fn a_change_is_spread_over_the_window(backend: Backend) {
    let (install, mut streams) = spread_over(backend, "4s").await;
    let sent_at = Instant::now();
    install.publisher().publish("prod", 100).await;
    join_all(streams.iter_mut().map(|stream| stream.reaches(100))).await;

    let mut delays: Vec<_> = streams.iter().map(|stream| stream.heard_at - sent_at).collect();
    delays.sort_unstable();
    for quarter in 1..4 {
        assert!(
            delays[5 * quarter + 2] >= seconds(quarter as u64),
            "they came in a clump: {delays:?}"
        );
    }
}

async fn an_urgent_change_skips_the_spread(backend: Backend) {
    let (install, mut streams) = spread_over(backend, "10h").await;
    install.publisher().publish("prod", 100).await;
    install.publisher().send(change("prod", r#"{"updated_at": 200, "urgent": true}"#)).await;
    join_all(streams.iter_mut().map(|stream| stream.reaches(200))).await;
}
