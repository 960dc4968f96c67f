//! `/stream/flags`: the conversation, and its clients as subscribers of the hub.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt, future::join_all};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::support::{
    Backend, FlagApi, Install, Node, Socket, TIMEOUT,
    certificates::Certificates,
    documents::{document, feature, segment},
    eventually,
    flag_api::{DOCUMENT, EVALUATE},
    nats::pending,
    node::Setup,
};

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [
    each_client_gets_what_changed_for_it_from_one_fetch,
    snapshot_plus_diffs_equals_a_fresh_snapshot,
]);

pub fn config(api: &FlagApi, kind: &str) -> String {
    format!(
        "[environments.bare]\nkeys = ['bare']\n[environments.env]\nname = 'production'\nkeys = ['key']\n{}",
        api.evaluator(kind)
    )
}

pub fn set_banner(api: &FlagApi, time: u64, banner: &str) {
    api.serve(DOCUMENT, document(time, &[feature("banner", true, json!(banner))], &[]), &[]);
}

pub async fn with_banner(
    backend: Backend,
    adjust: impl FnOnce(Setup) -> Setup,
) -> (Install, FlagApi) {
    let api = FlagApi::start().await;
    set_banner(&api, 1, "old");
    (Install::with(backend, |node| adjust(node.config(&config(&api, "flagsmith")))).await, api)
}

async fn each_client_gets_what_changed_for_it_from_one_fetch(backend: Backend) {
    let (install, api) = with_banner(backend, |node| node).await;
    let features = [feature("dark", false, Value::Null), feature("limit", true, json!(5))];
    api.serve(DOCUMENT, document(1, &features, &[]), &[]);
    let mut free = Socket::flags(&install, "key").await;
    free.send(json!({ "type": "subscribe", "env": "production", "context": { "user_id": "a" } }))
        .await;
    let snapshot = json!({ "type": "snapshot", "flags": { "dark": false, "limit": true }, "configs": { "limit": 5 } });
    assert_eq!(free.next().await, Ok(snapshot));
    let mut pro =
        Socket::subscribed(&install, "key", json!({ "user_id": 2, "custom": { "plan": "pro" } }))
            .await;

    let for_pro =
        segment("pro", &[feature("dark", true, Value::Null), feature("limit", true, Value::Null)]);
    api.serve(DOCUMENT, document(2, &features, &[for_pro]), &[]);
    let before = api.requests(DOCUMENT).len();
    install.publisher().publish("env", 2).await;
    let changes = json!([
        { "type": "flag", "kind": "flag", "key": "dark", "value": true },
        { "type": "config", "kind": "config", "key": "limit", "deleted": true },
    ]);
    assert_eq!(pro.expect("diff").await["changes"], changes);
    install.until_metric("delivery_seconds_count", 2).await;
    free.ping().await;
    let requests = api.requests(DOCUMENT);
    assert_eq!(
        (requests.len() - before, &requests[0].headers["x-environment-key"]),
        (1, &"ser.s3cret".try_into().unwrap())
    );

    free.send(json!({ "type": "update-context", "context": { "user_id": "a", "plan": "pro" } }))
        .await;
    free.expect("snapshot").await;
    free.expect("diff").await;
    assert_eq!(free.held, pro.held);
}

/// Changes and context updates interleave as a seed has it.
async fn snapshot_plus_diffs_equals_a_fresh_snapshot(backend: Backend) {
    const PLANS: [&str; 3] = ["free", "pro", "enterprise"];
    let (install, api) = with_banner(backend, |node| node).await;
    let mut rng = fastrand::Rng::with_seed(1);
    let context = |plan: &str| json!({ "user_id": "u", "plan": plan });
    let mut clients = join_all(
        PLANS.map(async |plan| (Socket::subscribed(&install, "key", context(plan)).await, plan)),
    )
    .await;
    let mut time = 1;
    for _ in 0..40 {
        for step in (0..rng.usize(1..8)).rev() {
            if step > 0 && rng.bool() {
                let (socket, plan) = &mut clients[rng.usize(..PLANS.len())];
                *plan = rng.choice(PLANS).unwrap();
                socket.send(json!({ "type": "update-context", "context": context(plan) })).await;
                continue;
            }
            time += 1;
            let mut some_features = || {
                let values = [Value::Null, json!(1), json!("1"), json!(true), json!("é\"")];
                let mut pick = |name| {
                    rng.bool()
                        .then(|| feature(name, rng.bool(), rng.choice(&values).unwrap().clone()))
                };
                ["a", "bb", "ccc", "dddd"].into_iter().filter_map(&mut pick).collect::<Vec<_>>()
            };
            let features = [some_features(), vec![feature("revision", true, json!(time))]].concat();
            let mut document =
                document(time, &features, &PLANS.map(|plan| segment(plan, &some_features())));
            document["hide_disabled_flags"] = rng.bool().into();
            document["project"]["server_key_only_feature_ids"] = json!([rng.u8(..5)]);
            api.serve(DOCUMENT, document, &[]);
            install.publisher().publish("env", time).await;
        }
        for (socket, plan) in &mut clients {
            socket.until_config("revision", time).await;
            socket.catch_up().await;
            assert_eq!(
                socket.held,
                Socket::subscribed(&install, "key", context(plan)).await.held,
                "at {time}"
            );
        }
    }
}

#[tokio::test]
async fn the_handshake_needs_a_client_key_and_room() {
    let (install, _api) =
        with_banner(Backend::Embedded, |node| node.set("FLAGCAST_MAX_STREAMS", "1")).await;
    let refusal = async |path| Socket::try_open(&install, path).await.err();
    assert_eq!(
        [refusal("/stream/flags").await, refusal("/stream/flags?token=wrong").await],
        [Some(401); 2]
    );
    install.get_with("/stream/flags", ("authorization", "Bearer key")).await.assert_error(
        426,
        "upgrade_required",
        "WebSocket",
    );
    let socket = Socket::flags(&install, "key").await;
    assert_eq!(refusal("/stream/flags?token=key").await, Some(503));
    drop(socket);
    install.until_metric("streams_open", 0).await;
    install.until_metric("environments", 0).await;
}

#[tokio::test]
async fn a_bad_request_gets_an_error_and_the_socket_stays_open() {
    let certificates = Arc::new(Certificates::new());
    let (install, _api) = with_banner(Backend::Embedded, |node| node.tls(&certificates)).await;
    let mut socket = Socket::flags(&install, "key").await;
    for (message, code) in [
        ("{", "invalid_message"),
        (r#"["ping"]"#, "invalid_message"),
        (r#"{"type": "dance"}"#, "invalid_message"),
        (r#"{"type": "subscribe", "context": 7}"#, "invalid_message"),
        (r#"{"type": "subscribe", "context": {"user_id": {}}}"#, "invalid_message"),
        (
            &format!(r#"{{"type": "subscribe", "context": {{"a": {}"#, "[".repeat(50_000)),
            "invalid_message",
        ),
        (&json!({ "type": "subscribe", "context": Value::from_iter((0..257).map(|n| (n.to_string(), n))) }).to_string(), "invalid_message"),
        (r#"{"type": "subscribe", "env": "bare"}"#, "wrong_environment"),
    ] {
        socket.send(message).await;
        let error = socket.expect("error").await;
        assert!(
            error["code"] == code
                && error["message"].is_string()
                && error["message"] == error["error"],
            "{error}"
        );
    }
    socket.ping().await;
    socket.stream.send(Message::binary("\u{feff}{\"type\": \"update-context\"}")).await.unwrap();
    assert_eq!(socket.expect("snapshot").await["configs"]["banner"], "old");
}

#[tokio::test]
async fn an_environment_without_an_evaluator_says_so_until_a_reload_gives_it_one() {
    let (install, api) = with_banner(Backend::Embedded, |node| node).await;
    let mut socket = Socket::flags(&install, "bare").await;
    socket.send(json!({ "type": "subscribe" })).await;
    assert_eq!(socket.expect("error").await["code"], "no_evaluator");
    install
        .reconfigure(&format!(
            "[environments.bare]\nkeys = ['bare']\n{}",
            api.evaluator("flagsmith")
        ))
        .await;
    socket.expect("snapshot").await;
    install.reconfigure("[environments.bare]\nkeys = ['bare']").await;
    assert_eq!(socket.expect("error").await["code"], "no_evaluator");
}

#[tokio::test]
async fn a_message_too_large_or_too_many_close_the_socket_with_the_cause() {
    let (install, _api) = with_banner(Backend::Embedded, |node| node).await;
    let ping = |length: usize| r#"{"type":"ping"}"#.to_owned() + &" ".repeat(length - 15);
    let mut socket = Socket::flags(&install, "key").await;
    socket.send(ping(65_536)).await;
    socket.expect("pong").await;
    socket.send(ping(65_537)).await;
    assert_eq!(socket.expect("error").await["code"], "message_too_large");
    assert_eq!(socket.next().await, Err(1009));

    let mut socket = Socket::flags(&install, "key").await;
    for _ in 0..2000 {
        socket.stream.feed(Message::text(ping(15))).await.unwrap();
    }
    socket.stream.flush().await.unwrap();
    let mut answers = Vec::new();
    while let Ok(answer) = socket.next().await {
        answers.push(answer);
    }
    assert!(answers.len() > 200 && answers.last().unwrap()["code"] == "rate_limited");
}

#[tokio::test]
async fn an_idle_socket_is_pinged_and_a_drain_closes_it_cleanly() {
    let settings =
        |node: Setup| node.set("FLAGCAST_HEARTBEAT", "100ms").set("FLAGCAST_DRAIN", "1s");
    let (mut install, _api) = with_banner(Backend::Embedded, settings).await;
    let mut socket = Socket::subscribed(&install, "key", json!({})).await;
    assert!(
        tokio::time::timeout(TIMEOUT, socket.stream.next())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
            .is_ping()
    );
    install.process.signal(libc::SIGTERM);
    assert_eq!(socket.next().await, Err(1001));
    assert_eq!(install.process.exit_code(TIMEOUT).await, Some(0));
}

#[tokio::test]
async fn a_client_that_stops_reading_is_closed_and_delays_nobody() {
    let (install, api) =
        with_banner(Backend::Embedded, |node| node.set("FLAGCAST_WRITE_TIMEOUT", "2s")).await;
    let _stalled = Socket::subscribed(&install, "key", json!({})).await;
    let mut healthy = Socket::subscribed(&install, "key", json!({})).await;
    let mut time = 1;
    eventually("the stalled client is gone", async || {
        time += 1;
        let banner = time.to_string().repeat(300_000);
        set_banner(&api, time, &banner);
        install.publish("env", time).await;
        healthy.until_config("banner", banner).await;
        install.metric("streams_open").await == 1.0
    })
    .await;
}

#[tokio::test]
async fn a_change_is_acknowledged_only_once_its_diff_is_written() {
    let (install, api) = with_banner(Backend::PerClient, |node| node).await;
    let mut socket = Socket::subscribed(&install, "key", json!({})).await;
    install.nats().until_client_consumers(1).await;
    let consumer = async || install.nats().client_consumers().await.remove(0);

    api.refuse(DOCUMENT, 503);
    let before = api.requests(DOCUMENT).len();
    install.publisher().publish("env", 2).await;
    api.until_requests(DOCUMENT, before + 2).await;
    socket.ping().await;
    assert_eq!((pending(&consumer().await), install.metric("evaluators_down").await), (1, 1.0));

    set_banner(&api, 2, "new");
    assert_eq!(socket.expect("diff").await["changes"][0]["value"], "new");
    eventually("it is acknowledged", async || pending(&consumer().await) == 0).await;
    drop(socket);
    install.nats().until_client_consumers(0).await;
}

#[tokio::test]
async fn values_are_served_while_the_store_is_away() {
    let api = FlagApi::start().await;
    set_banner(&api, 1, "old");
    let nats = crate::support::Nats::stopped("");
    let node =
        Node::on(&nats.url(), Backend::PerClient).config(&config(&api, "flagsmith")).launch().await;
    assert_eq!(Socket::subscribed(&node, "key", json!({})).await.held["configs"]["banner"], "old");
}

#[tokio::test]
async fn a_refused_context_does_not_acknowledge_the_next_change_early() {
    let api = FlagApi::start().await;
    api.refuse(EVALUATE, 400);
    let install =
        Install::with(Backend::PerClient, |node| node.config(&config(&api, "ofrep"))).await;
    let mut socket = Socket::flags(&install, "key").await;
    socket.send(json!({ "type": "subscribe" })).await;
    socket.expect("error").await;
    install.nats().until_client_consumers(1).await;
    socket.catch_up().await;
    install.publisher().publish("env", 1).await;
    assert_eq!(socket.expect("error").await["code"], "context_refused");
    install.until_metric(r#"acks_total{consumer="client"}"#, 1).await;

    api.refuse(EVALUATE, 503);
    let before = api.requests(EVALUATE).len();
    install.publisher().publish("env", 2).await;
    api.until_requests(EVALUATE, before + 2).await;
    assert_eq!(pending(&install.nats().client_consumers().await[0]), 1);
}

#[tokio::test]
async fn a_client_may_ping_and_set_its_context_without_subscribing() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    let mut socket = Socket::flags(&node, "key").await;
    socket.ping().await;
    socket.send(json!({ "type": "update-context", "context": { "user_id": "a" } })).await;
    socket.expect("snapshot").await;
    set_banner(&api, 2, "new");
    node.publish("env", 2).await;
    socket.until_config("banner", "new").await;
}
