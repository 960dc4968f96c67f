//! One bad clock or time hides no later change.

use std::time::UNIX_EPOCH;

use serde_json::json;

use crate::{
    sources::relaying,
    support::{Backend, FlagApi, Install, Nats, Node, process::free_port},
};

on_each!(embedded: Embedded, jetstream: Shared; [
    after_a_time_that_is_ahead_each_change_has_a_later_time_and_crosses_a_relay,
    two_installs_that_relay_each_other_pass_a_change_on_once,
]);

fn hours_ahead(hours: u64) -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() + hours * 3600
}

async fn after_a_time_that_is_ahead_each_change_has_a_later_time_and_crosses_a_relay(
    backend: Backend,
) {
    let upstream = Install::with(backend, |node| node.set("FLAGCAST_HEARTBEAT", "1s")).await;
    let relay = Install::with(backend, |node| node.config(&relaying(upstream.port))).await;
    let mut streams = [upstream.subscribe("env").await, relay.subscribe("env").await];
    let mut times = [0.0; 2];
    for hours in [2, 0, 0] {
        upstream.publish("env", hours_ahead(hours)).await;
        for (stream, before) in streams.iter_mut().zip(&mut times) {
            let time = stream.change().await.time();
            assert!(time > std::mem::replace(before, time));
        }
    }
    upstream.process.logs(r#"add the offset, or check both clocks"#).await;
    assert_eq!(upstream.metric("changes_ahead_total").await, 1.0);
}

async fn two_installs_that_relay_each_other_pass_a_change_on_once(backend: Backend) {
    let ports = [free_port(), free_port()];
    let start = |own: u16, other: u16| {
        Install::with(backend, move |node| {
            let node = node.set("LISTEN_ADDR", format!("127.0.0.1:{own}"));
            node.set("FLAGCAST_HEARTBEAT", "1s").config(&relaying(other))
        })
    };
    let (east, west) = tokio::join!(start(ports[0], ports[1]), start(ports[1], ports[0]));
    let mut streams =
        [east.stream(crate::dialects::OFREP).await, west.stream(crate::dialects::OFREP).await];
    for install in [&east, &west] {
        install.until_metric("streams_open", 2).await;
    }
    let time = hours_ahead(2);
    for _ in 0..5 {
        tokio::join!(east.publish("env", time), west.publish("env", time));
    }
    // A heartbeat comes only after a second without a change.
    for (install, stream) in [&east, &west].into_iter().zip(&mut streams) {
        assert!(!stream.events_until_heartbeat().await.is_empty());
        assert!(install.metric("changes_accepted_total").await <= 10.0);
    }
}

#[tokio::test]
async fn changes_cross_a_relay_from_an_upstream_without_ids_whatever_its_times() {
    let upstream = FlagApi::start().await;
    upstream.refuse("/sse/environments/env/stream", 404);
    let node = Node::embedded().config(&relaying(upstream.port)).start().await;
    let mut stream = node.subscribe("env").await;
    for hours in [2, 0, 100] {
        let latest = json!({ "updated_at": hours_ahead(hours) });
        upstream.serve("/sse/environments/env/latest", latest, &[]);
        assert!(stream.change().await.time() < hours_ahead(24) as f64);
    }
    node.process.logs("using this node's clock").await;
}

#[tokio::test]
async fn an_inbox_message_that_is_days_ahead_still_reaches_the_clients() {
    let nats = Nats::start().await;
    let node = Node::on(&nats.url(), Backend::Shared).start().await;
    let mut stream = node.subscribe("env").await;
    nats.until_inbox().await;
    nats.request("flagcast.inbox.env", json!({ "updated_at": hours_ahead(100) }).to_string()).await;
    assert!(stream.change().await.time() < hours_ahead(1) as f64);
    node.process.logs("over 24 hours ahead").await;
}
