//! An announcement and an `evaluator`'s flag API disagree, in time or in order.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    released::{as_node, nats_with_permissions},
    support::{
        Backend, FlagApi, Nats, Node, Socket,
        documents::{document, feature},
        eventually,
        flag_api::{DOCUMENT, EVALUATE, answer},
        nats::pending,
    },
    values::{config, set_banner, with_banner},
};

async fn two_nodes() -> (Nats, FlagApi, Vec<Node>) {
    let (nats, api) = tokio::join!(Nats::start(), FlagApi::start());
    set_banner(&api, 1, "old");
    let start =
        |_| Node::on(&nats.url(), Backend::Shared).config(&config(&api, "flagsmith")).start();
    let nodes = join_all([0, 1].map(start)).await;
    (nats, api, nodes)
}

#[tokio::test]
async fn behind_a_cache_the_node_keeps_asking_and_withholds_the_ack() {
    let (install, api) = with_banner(Backend::PerClient, |node| node).await;
    let mut socket = Socket::subscribed(&install, "key", json!({})).await;
    install.nats().until_client_consumers(1).await;
    let is_acked = async || pending(&install.nats().client_consumers().await[0]) == 0;
    install.publisher().publish("env", 2).await;
    api.until_requests(DOCUMENT, api.requests(DOCUMENT).len() + 7).await;
    assert!(!is_acked().await);

    set_banner(&api, 2, "new");
    socket.until_config("banner", "new").await;
    eventually("the change is acknowledged", is_acked).await;
}

#[tokio::test]
async fn an_ofrep_server_that_shows_a_change_late_is_asked_again() {
    let api = FlagApi::start().await;
    let serve =
        |value| api.serve(EVALUATE, json!({ "flags": [{ "key": "a", "value": value }] }), &[]);
    serve(1);
    let node = Node::embedded().config(&config(&api, "ofrep")).start().await;
    let mut socket = Socket::subscribed(&node, "key", json!({})).await;
    node.publish("env", 1).await;
    api.until_requests(EVALUATE, 3).await;
    serve(2);
    socket.until_config("a", 2).await;
}

#[tokio::test]
async fn one_request_that_hangs_does_not_hold_a_change_up() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    let mut socket = Socket::subscribed(&node, "key", json!({})).await;
    let mut answers = 0;
    api.on(DOCUMENT, move |_| {
        answers += 1;
        let new = document(2, &[feature("banner", true, json!("new"))], &[]);
        (answers > 1).then(|| answer(200, &new, &[]))
    });
    node.publish("env", 2).await;
    socket.until_config("banner", "new").await;
    assert!(!node.process.log().contains("the flag API fails"), "it waited for the timeout");
}

#[tokio::test]
async fn a_client_that_moves_while_the_api_is_down_gets_no_older_value() {
    let (_nats, api, nodes) = two_nodes().await;
    drop(Socket::subscribed(&nodes[1], "key", json!({})).await);
    nodes[1].until_metric("environments", 0).await;
    let mut socket = Socket::subscribed(&nodes[0], "key", json!({})).await;
    set_banner(&api, 2, "new");
    nodes[0].publish("env", 2).await;
    socket.until_config("banner", "new").await;

    api.refuse(DOCUMENT, 502);
    let mut moved = Socket::flags(&nodes[1], "key").await;
    moved.send(json!({ "type": "subscribe" })).await;
    assert_eq!(moved.expect("error").await["code"], "flag_api_unavailable");
    set_banner(&api, 2, "new");
    assert_eq!(moved.expect("snapshot").await["configs"]["banner"], "new");
}

#[tokio::test]
async fn a_fetch_that_reaches_a_lagging_replica_flips_nothing_back() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    let mut socket = Socket::subscribed(&node, "key", json!({})).await;
    set_banner(&api, 2, "new");
    node.publish("env", 2).await;
    socket.until_config("banner", "new").await;

    set_banner(&api, 1, "old");
    node.publish("env", 3).await;
    api.until_requests(DOCUMENT, api.requests(DOCUMENT).len() + 2).await;
    set_banner(&api, 3, "newer");
    assert_eq!(socket.expect("diff").await["changes"][0]["value"], "newer");
}

#[tokio::test]
async fn a_node_that_never_saw_a_deleted_flag_tells_of_its_deletion() {
    let (nats, api, nodes) = two_nodes().await;
    let features = [feature("banner", true, json!("old")), feature("gone", true, json!("s3cret"))];
    api.serve(DOCUMENT, document(1, &features, &[]), &[]);
    let held = Socket::subscribed(&nodes[0], "key", json!({})).await.held;
    assert_eq!(held["flags"]["gone"], true);
    eventually("the names are stored", async || {
        let info = nats.request("$JS.API.STREAM.INFO.flagcast-mirror", "").await;
        info["state"]["messages"] == 1
    })
    .await;
    set_banner(&api, 2, "new");
    nodes[0].publish("env", 2).await;

    let mut moved = Socket::flags(&nodes[1], "key").await;
    moved.held = held;
    moved.send(json!({ "type": "subscribe" })).await;
    moved.expect("snapshot").await;
    moved.expect("diff").await;
    assert_eq!(moved.held, json!({ "flags": { "banner": true }, "configs": { "banner": "new" } }));
}

#[tokio::test]
async fn where_nats_refuses_flag_names_they_stay_in_memory_with_one_warning() {
    let (nats, api) =
        tokio::join!(nats_with_permissions("tests/released/permissions.conf"), FlagApi::start());
    set_banner(&api, 1, "old");
    let node = as_node(&nats, Backend::Shared).config(&config(&api, "flagsmith")).start().await;
    let mut socket = Socket::subscribed(&node, "key", json!({})).await;
    node.process.logs("flag names are kept in memory only").await;
    api.serve(DOCUMENT, document(2, &[feature("other", true, Value::Null)], &[]), &[]);
    node.publish("env", 2).await;
    socket.expect("diff").await;

    let mut later = Socket::subscribed(&node, "key", json!({})).await;
    assert_eq!(later.expect("diff").await["changes"][0]["key"], "banner");
    let log = node.process.log();
    assert_eq!(log.matches("WARN").count(), 1, "{log}");
}

#[tokio::test]
async fn a_node_whose_refresh_failed_gives_a_new_client_no_values() {
    let api = FlagApi::start().await;
    set_banner(&api, 1, "old");
    let config = config(&api, "flagsmith").replace("kind =", "refresh = '200ms', kind =");
    let node = Node::embedded().config(&config).start().await;
    let _stays = Socket::subscribed(&node, "key", json!({})).await;
    api.refuse(DOCUMENT, 503);
    node.until_metric("evaluators_down", 1).await;
    let mut moved = Socket::flags(&node, "key").await;
    moved.send(json!({ "type": "subscribe" })).await;
    assert_eq!(moved.expect("error").await["code"], "flag_api_unavailable");
}

#[tokio::test]
async fn after_an_outage_of_the_store_a_new_client_gets_a_change_whose_announcement_was_refused() {
    let (mut nats, api, nodes) = two_nodes().await;
    let _stays = Socket::subscribed(&nodes[0], "key", json!({})).await;
    nats.servers[0].kill();
    nodes[0].until_status("/readyz", 503).await;
    set_banner(&api, 2, "new");
    nats.servers[0].start().await;
    nodes[0].until_healthy().await;
    let moved = Socket::subscribed(&nodes[0], "key", json!({})).await;
    assert_eq!(moved.held["configs"]["banner"], "new");
}
