//! The live feed of evaluations.

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};

use crate::{
    support::{
        Backend, FlagApi, Install, Nats, Node, Socket, TOKEN,
        client::Answer,
        documents::{document, feature, segment},
        eventually,
        flag_api::DOCUMENT,
        node::ADMIN_TOKEN,
    },
    values::config,
};

const KEY: &str = "ff_prod_a1b2c3d4e5f6g7h8i9j0";

pub async fn post(node: &Node, events: &Value) -> Answer {
    let request =
        Request::post("/stream/tail/events").header("authorization", format!("Token {TOKEN}"));
    node.send(request.body(Bytes::from(events.to_string())).unwrap()).await
}

async fn until_viewers(node: &Node, count: usize) {
    eventually("it knows the viewers", async || {
        post(node, &json!([])).await.json() == json!({ "viewers": count })
    })
    .await;
}

/// With its backfill.
async fn watch(node: &Node, filters: Value) -> (Socket, Vec<Value>) {
    let mut viewer =
        Socket::try_open(node, &format!("/stream/tail?token={ADMIN_TOKEN}")).await.unwrap();
    viewer.send(json!({ "type": "start", "filters": filters })).await;
    let backfill = viewer.expect("backfill").await["events"].as_array().unwrap().clone();
    (viewer, backfill)
}

async fn node() -> Node {
    Node::embedded()
        .config("environments.env.keys = ['short-key']")
        .set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN)
        .start()
        .await
}

#[tokio::test]
async fn only_the_admin_token_opens_it_and_without_one_it_is_off() {
    let (node, off) = tokio::join!(node(), Node::embedded().start());
    for (token, status) in [("", 401), ("wrong", 401), ("short-key", 403), (TOKEN, 403)] {
        assert_eq!(
            Socket::try_open(&node, &format!("/stream/tail?token={token}")).await.err(),
            Some(status)
        );
    }
    let anonymous = Request::post("/stream/tail/events").body(Bytes::from("[]")).unwrap();
    assert_eq!(node.send(anonymous).await.status, 401);
    for answer in
        [off.get("/stream/tail").await, off.get("/console").await, post(&off, &json!([])).await]
    {
        answer.assert_error(404, "not_found", "FLAGCAST_ADMIN_TOKEN");
    }
}

#[tokio::test]
async fn a_viewer_sees_another_nodes_evaluations_and_nothing_is_sent_without_one() {
    let (nats, api) = tokio::join!(Nats::start(), FlagApi::start());
    let features = [feature("dark", false, Value::Null), feature("limit", true, json!(5))];
    api.serve(
        DOCUMENT,
        document(1, &features, &[segment("pro", &[feature("dark", true, Value::Null)])]),
        &[],
    );
    let config = config(&api, "flagsmith").replace("'key'", &format!("'{KEY}'"));
    let setup = || {
        Node::on(&nats.url(), Backend::Shared)
            .config(&config)
            .set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN)
    };
    let (here, there) = tokio::join!(setup().start(), setup().start());
    let mut bus = nats.client().await.subscribe("flagcast.tail").await.unwrap();
    nats.stream().await;

    Socket::subscribed(&there, KEY, json!({ "user_id": "unwatched" })).await;
    post(&there, &json!([{ "flag": "unwatched" }])).await;
    let (mut viewer, backfill) = watch(&here, Value::Null).await;
    assert!(backfill.is_empty());
    // Nodes say that they are there whether anyone watches or not.
    let first = loop {
        let message = futures_util::StreamExt::next(&mut bus).await.unwrap();
        if !message.payload.starts_with(br#"{"presence""#) {
            break message;
        }
    };
    assert!(first.payload.starts_with(br#"{"report""#));
    until_viewers(&there, 1).await;

    Socket::subscribed(&there, KEY, json!({ "user_id": "u_42", "plan": "pro" })).await;
    for (flag, reason, value) in
        [("dark", "targeting", json!(true)), ("limit", "default", json!(5))]
    {
        let mut event = viewer.expect("eval").await;
        assert!(event["ts"].take().is_string() && event["ms"].take().is_number());
        let expected = json!({
            "type": "eval", "ts": null, "ms": null, "flag": flag, "reason": reason, "value": value,
            "actor": "ff_prod_a1b2...", "ctx": "user=u_42 plan=pro env=production",
        });
        assert_eq!(event, expected);
    }
    assert_eq!(watch(&there, Value::Null).await.1.len(), 2);
    drop(here);
    until_viewers(&there, 0).await;
}

#[tokio::test]
async fn filters_pause_backfill_and_stats_follow_the_protocol() {
    let node = node().await;
    let event = |number: usize| json!({ "flag": (["a", "b"][number % 2]), "reason": "rollout", "value": number });
    let (mut viewer, _) = watch(&node, json!({ "flags": ["a"], "reasons": ["targeting"] })).await;
    post(&node, &(0..1000).map(event).collect()).await;
    viewer.send(json!({ "type": "pause" })).await;
    viewer.send(json!({ "type": "filter", "filters": { "flags": ["b"] } })).await;
    viewer.ping().await;
    post(&node, &json!([event(1001)])).await;
    viewer.send(json!({ "type": "resume" })).await;
    viewer.ping().await;
    post(&node, &json!([event(1002), event(1003)])).await;
    assert_eq!(viewer.expect("eval").await["value"], 1003);

    let (mut second, backfill) = watch(&node, json!({ "flags": ["a"] })).await;
    let values: Vec<_> = backfill.iter().map(|event| event["value"].as_u64().unwrap()).collect();
    assert_eq!(values, (902..1000).step_by(2).chain([1002]).collect::<Vec<_>>());
    assert_eq!(second.expect("stats").await["total"], 1003);
    second.send("nonsense").await;
    assert_eq!(second.expect("error").await["code"], "invalid_message");
}

#[tokio::test]
async fn posted_events_are_cut_to_size_and_bad_ones_refused() {
    let node = node().await;
    let (mut viewer, _) = watch(&node, Value::Null).await;
    let long = json!({ "flag": "a", "ts": "2026-02-16T14:30:00.123Z", "actor": KEY, "ctx": "é".repeat(500) });
    assert_eq!(
        post(
            &node,
            &json!([long, { "type": "eval", "flag": "b", "ms": "2.5", "actor": "short-key" }])
        )
        .await
        .json()["viewers"],
        1
    );
    let event = viewer.expect("eval").await;
    assert_eq!(
        [&event["ts"], &event["actor"], &event["ctx"]],
        [&long["ts"], &json!("ff_prod_a1b2..."), &json!("é".repeat(97) + "...")]
    );
    assert_eq!(viewer.expect("eval").await["actor"], "shor...");

    for (events, cause) in [
        (json!({}), "JSON array"),
        (json!([{ "flag": "a" }, {}]), "missing field `flag`"),
        (json!([{ "flag": "a", "ts": "soon" }]), r#""soon": is "#),
        (json!(vec![json!({ "flag": "a" }); 1001]), "the limit is 1,000"),
    ] {
        post(&node, &events).await.assert_error(400, "invalid_body", cause);
    }
    viewer.ping().await;
}

#[tokio::test]
async fn a_flood_is_dropped_and_counted_while_changes_get_through() {
    let node = node().await;
    let (_unread, _) = watch(&node, Value::Null).await;
    let mut stream = node.subscribe("env").await;
    let batch = json!(vec![json!({ "flag": "a".repeat(256), "value": "b".repeat(250) }); 1000]);
    eventually("events are dropped", async || {
        futures_util::future::join_all([(); 12].map(|()| post(&node, &batch))).await;
        node.metric("tail_dropped_total").await > 0.0
    })
    .await;
    node.publish("env", 1).await;
    stream.reaches(1).await;
}

#[tokio::test]
async fn the_overview_lists_a_change_once_though_two_consumers_bring_it() {
    let install =
        Install::with(Backend::PerClient, |node| node.set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN))
            .await;
    let _stream = install.subscribe("env").await;
    install.nats().until_client_consumers(1).await;
    install.publisher().publish("env", 1).await;
    for consumer in ["client", "node"] {
        install.until_metric(&format!("acks_total{{consumer=\"{consumer}\"}}"), 1).await;
    }
    let (mut viewer, _) = watch(&install, Value::Null).await;
    viewer.send(json!({ "type": "start", "overview": true })).await;
    viewer.expect("backfill").await;
    assert_eq!(viewer.expect("overview").await["changes"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn the_65th_viewer_is_refused_until_one_leaves() {
    let node = node().await;
    let path = format!("/stream/tail?token={ADMIN_TOKEN}");
    let mut viewers = Vec::new();
    for _ in 0..64 {
        viewers.push(watch(&node, Value::Null).await);
    }
    assert_eq!(Socket::try_open(&node, &path).await.err(), Some(503));
    viewers.pop();
    eventually("there is room", async || Socket::try_open(&node, &path).await.is_ok()).await;
}
