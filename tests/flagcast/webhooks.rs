//! Signed deliveries to a receiver that checks them, and fails on purpose.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use ring::hmac;
use serde_json::{Value, json};

use crate::support::{
    Backend, FlagApi, Nats, Node, TIMEOUT, eventually,
    flag_api::{Received, answer},
    link::Link,
    seconds,
};

on_each!(embedded: Embedded, jetstream: PerClient; [
    each_change_is_sent_once_signed_and_filtered,
    only_a_failure_that_may_pass_is_tried_three_times,
    a_long_backlog_outlives_the_death_of_its_node,
    a_shutdown_finishes_the_requests_under_way_and_hands_the_rest_back,
]);

fn hook(receiver: &FlagApi, name: &str, rest: &str) -> String {
    format!(
        "[[webhooks]]\nname = '{name}'\nurl = '{}/{name}?a=b'\nsecret = 'hook-s3cret'\n{rest}\n",
        receiver.url()
    )
}

async fn nodes(backend: Backend, count: usize, config: &str) -> (Vec<Node>, Option<Nats>) {
    if backend == Backend::Embedded {
        return (vec![Node::embedded().config(config).start().await], None);
    }
    let nats = Nats::start().await;
    (
        join_all((0..count).map(|_| Node::on(&nats.url(), backend).config(config).start())).await,
        Some(nats),
    )
}

fn verified(seen: &Received) -> Value {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"hook-s3cret"), &seen.body);
    let hex: String = tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(seen.headers["x-featuresignals-signature"], format!("sha256={hex}"));
    assert_eq!(
        (seen.uri.query(), &seen.json()["id"]),
        (Some("a=b"), &json!(seen.headers["x-flagcast-delivery"].to_str().unwrap()))
    );
    seen.json()
}

async fn each_change_is_sent_once_signed_and_filtered(backend: Backend) {
    let receiver = FlagApi::start().await;
    receiver.on("/dead", |_| None);
    let picky = hook(&receiver, "picky", "environments = ['env']\nactions = ['update']");
    let config =
        [hook(&receiver, "dead", "timeout = '1m'"), hook(&receiver, "all", ""), picky].concat();
    let (nodes, _nats) = nodes(backend, 3, &config).await;

    let mut ids = Vec::new();
    for (number, node) in nodes.iter().cycle().take(40).enumerate() {
        let (environment, action) =
            if number % 2 == 0 { ("other", "update") } else { ("env", "DELETE") };
        ids.push(node.announce(environment, 1, json!({ "action": action })).await);
    }
    let id = nodes[0]
        .announce("env", 1, json!({ "flag_key": "da\nrk", "action": "UPDATE", "org_id": "o1" }))
        .await;
    ids.push(id.clone());

    let mut body = verified(&receiver.until_requests("/picky", 1).await[0]);
    assert!(body["sent_at"].take().as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
    let expected = json!({
        "id": id, "type": "flag.UPDATE", "env_id": "env", "flag_id": "da\nrk", "action": "UPDATE", "org_id": "o1", "sent_at": null,
    });
    assert_eq!(body, expected);
    let all = receiver.until_requests("/all", ids.len()).await;
    let mut sent: Vec<_> =
        all.iter().map(|seen| verified(seen)["id"].as_str().unwrap().to_owned()).collect();
    sent.sort();
    ids.sort();
    assert_eq!((sent, receiver.requests("/picky").len()), (ids, 1));
}

async fn only_a_failure_that_may_pass_is_tried_three_times(backend: Backend) {
    let receiver = FlagApi::start().await;
    let cases = [
        ("s500", 3),
        ("s408", 3),
        ("s429", 3),
        ("s302", 3),
        ("hangs", 3),
        ("s400", 1),
        ("s404", 1),
    ];
    let elsewhere = format!("{}/elsewhere", receiver.url());
    for (name, _) in cases {
        let status = name[1..].parse().ok();
        let response =
            status.map(|status| answer(status, &Value::Null, &[("location", &elsewhere)]));
        receiver.on(&format!("/{name}"), move |_| response.clone());
    }
    let config = cases.map(|(name, _)| hook(&receiver, name, "timeout = '1s'")).concat();
    let (nodes, _nats) = nodes(backend, 1, &config).await;
    let id = nodes[0].publish("env", 1).await;

    for (name, tries) in cases {
        nodes[0]
            .until_metric(
                &format!("webhook_tries_total{{outcome=\"failed\",webhook=\"{name}\"}}"),
                1,
            )
            .await;
        let seen = receiver.requests(&format!("/{name}"));
        assert!(
            seen.len() == tries && seen.iter().all(|seen| verified(seen)["id"] == id),
            "{name}: {seen:?}"
        );
    }
    let times: Vec<_> = receiver.requests("/s500").iter().map(|seen| seen.at).collect();
    assert!((times[1] - times[0]).as_secs() >= 1 && (times[2] - times[1]).as_secs() >= 2);
    assert!(receiver.requests("/elsewhere").is_empty());
    nodes[0].process.logs("it answered 404").await;
    assert!(!nodes[0].process.log().contains("s3cret") && !nodes[0].process.log().contains("a=b"));
}

async fn a_long_backlog_outlives_the_death_of_its_node(backend: Backend) {
    let receiver = FlagApi::start().await;
    receiver.on("/audit", |_| None);
    let (mut nodes, _nats) = nodes(backend, 1, &hook(&receiver, "audit", "timeout = '5m'")).await;
    let mut ids = BTreeSet::from([nodes[0].publish("env", 1).await]);
    receiver.until_requests("/audit", 1).await;
    // More than the store keeps of an environment, and than a node holds.
    for _ in 0..1200 {
        ids.insert(nodes[0].publish("env", 1).await);
    }

    nodes[0].process.kill();
    receiver.serve("/audit", Value::Null, &[]);
    let unanswered = receiver.requests("/audit").len();
    nodes[0].kill_and_restart().await;
    let seen = receiver.until_requests("/audit", unanswered + ids.len()).await;
    let sent =
        seen[unanswered..].iter().map(|seen| verified(seen)["id"].as_str().unwrap().to_owned());
    assert_eq!(sent.collect::<BTreeSet<_>>(), ids);
}

async fn a_shutdown_finishes_the_requests_under_way_and_hands_the_rest_back(backend: Backend) {
    let receiver = FlagApi::start().await;
    let link = Link::to(receiver.port).await;
    link.delay(seconds(2));
    let config = format!("[[webhooks]]\nname = 'audit'\nurl = '127.0.0.1:{}/audit'", link.port);
    let (mut nodes, nats) = nodes(backend, 1, &config).await;
    for _ in 0..40 {
        nodes[0].publish("env", 1).await;
    }
    receiver.until_requests("/audit", 16).await;
    nodes[0].process.signal(libc::SIGTERM);
    assert_eq!(nodes[0].process.exit_code(TIMEOUT).await, Some(0));
    let sent = receiver.requests("/audit").len();
    assert!(sent < 40, "it started new requests");

    if let Some(nats) = &nats {
        // What was handed back can be pulled at once. The rest would wait for its 8 s.
        assert!(nats.has_message_ready("flagcast-webhooks.webhook-audit").await);
    }
    link.delay(seconds(0));
    nodes[0].kill_and_restart().await;
    let last = nodes[0].publish("env", 2).await;
    let ids = || receiver.requests("/audit").into_iter().map(|seen| seen.json()["id"].to_string());
    eventually("all are sent", async || ids().collect::<BTreeSet<_>>().len() == 41).await;
    assert!(ids().count() == 41 && ids().any(|id| id.contains(&last)), "some were sent twice");
}

#[tokio::test]
async fn a_reload_starts_a_webhook_without_the_past_and_removes_one_with_its_consumer() {
    let receiver = FlagApi::start().await;
    let (nodes, nats) = nodes(Backend::Shared, 1, &hook(&receiver, "old", "")).await;
    nodes[0].publish("env", 1).await;
    receiver.until_requests("/old", 1).await;

    nodes[0].reconfigure(&hook(&receiver, "new", "")).await;
    eventually("only the new webhook has a consumer", async || {
        let names =
            nats.as_ref().unwrap().api("CONSUMER.NAMES.flagcast", json!({})).await.to_string();
        names.contains("webhook-new") && !names.contains("webhook-old")
    })
    .await;
    let id = nodes[0].publish("env", 2).await;
    assert_eq!(verified(&receiver.until_requests("/new", 1).await[0])["id"], id);
    assert_eq!(receiver.requests("/old").len(), 1);
}

#[tokio::test]
async fn a_running_node_takes_over_the_delivery_of_one_that_died() {
    let receiver = FlagApi::start().await;
    receiver.on("/audit", |_| None);
    let config = hook(&receiver, "audit", "timeout = '5m'");
    let (mut first, nats) = nodes(Backend::Shared, 1, &config).await;
    let id = first[0].publish("env", 1).await;
    receiver.until_requests("/audit", 1).await;
    let _second =
        Node::on(&nats.as_ref().unwrap().url(), Backend::Shared).config(&config).start().await;

    receiver.serve("/audit", Value::Null, &[]);
    first[0].process.kill();
    assert_eq!(verified(&receiver.until_requests("/audit", 2).await[1])["id"], id);
}

#[tokio::test]
async fn a_full_queue_drops_and_counts_new_changes_and_keeps_the_old() {
    let receiver = FlagApi::start().await;
    receiver.on("/audit", |_| None);
    let (mut nodes, nats) =
        nodes(Backend::Shared, 1, &hook(&receiver, "audit", "timeout = '5m'")).await;
    let nats = nats.unwrap();
    let queue = async || nats.api("STREAM.INFO.flagcast-webhooks", Value::Null).await;
    let kept = nodes[0].publish("env", 1).await;
    receiver.until_requests("/audit", 1).await;

    let mut config = queue().await["config"].take();
    assert_eq!(config["max_msgs_per_subject"], 100_000);
    config["max_msgs_per_subject"] = 1.into();
    nats.api("STREAM.UPDATE.flagcast-webhooks", config).await;
    nodes[0].publish("env", 2).await;
    nodes[0].until_metric("webhook_tries_total{outcome=\"failed\",webhook=\"audit\"}", 1).await;
    nodes[0].process.logs("its queue is full").await;

    receiver.serve("/audit", Value::Null, &[]);
    nodes[0].kill_and_restart().await;
    assert_eq!(verified(&receiver.until_requests("/audit", 2).await[1])["id"], kept);
}
