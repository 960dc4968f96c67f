//! The reach of a change: in `/admin`, and through `flagcast publish --wait`.

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    admin::admin,
    commands::{expect, spawn},
    released::{as_node, nats_with_permissions},
    support::{
        Backend, Install, Nats, Node, Socket, TOKEN, eventually,
        node::{ADMIN_TOKEN, Setup},
        process::free_port,
        seconds,
        unleash::ALL_PROJECTS,
    },
    unleash::{Mirrored, Sdk},
    values::{set_banner, with_banner},
};

on_each!(embedded: Embedded, shared: Shared, per_client: PerClient; [
    each_client_counts_as_written_ended_or_waiting,
]);

fn with_admin(setup: Setup) -> Setup {
    setup.set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN)
}

async fn reach(node: &Node, key: &str, id: &str) -> Value {
    let path = format!("/sse/environments/{key}/reach?id={id}");
    node.get_with(&path, ("authorization", &format!("Token {TOKEN}"))).await.json()
}

async fn until_reach(node: &Node, key: &str, id: &str, expected: Value) {
    eventually(&format!("the reach is {expected}"), async || {
        let reach = reach(node, key, id).await;
        expected.as_object().unwrap().iter().all(|(name, value)| reach[name] == *value)
    })
    .await;
}

async fn each_client_counts_as_written_ended_or_waiting(backend: Backend) {
    let install = Install::with(backend, with_admin).await;
    let before_anyone = install.publish("prod", 100).await;
    let nodes = [&*install, install.publisher()];
    // A node that has heard a later change has heard that one.
    for (time, node) in (1..).step_by(2).zip(nodes) {
        let mut other = node.subscribe("other").await;
        for time in [time, time + 1] {
            install.publish("other", time).await;
            other.reaches(time).await;
        }
    }
    let mut streams = join_all(nodes.map(|node| node.subscribe_both_ways("prod"))).await;
    for stream in streams.iter_mut().flatten() {
        stream.reaches(100).await;
    }
    let (resumes, leaves) = tokio::try_join!(nodes[1].http2(0), nodes[1].http2(0)).unwrap();
    let (_slow, gone) = tokio::join!(resumes.subscribe("prod"), leaves.subscribe("prod"));
    until_reach(&install, "prod", "9-9", json!({ "waiting": 6, "done": false })).await;

    let id = install.announce("prod", 200, json!({ "flag_key": "kill" })).await;
    let expected = json!({ "owed": 6, "written": 4, "ended": 0, "waiting": 2, "done": false });
    until_reach(&install, "prod", &id, expected).await;
    install.subscribe("prod").await.reaches(200).await;
    drop(gone);
    until_reach(&install, "prod", &id, json!({ "owed": 6, "ended": 1, "waiting": 1 })).await;
    resumes.set_window(1 << 16);
    until_reach(&install, "prod", &id, json!({ "written": 5, "done": true })).await;

    drop((streams, _slow));
    join_all(nodes.map(|node| node.until_metric("streams_open", 0))).await;
    let changes = admin(&install, "GET", "environments/prod/changes").await["changes"].take();
    assert_eq!([&changes[0]["id"], &changes[1]["id"]], [&id, &before_anyone]);
    let (newest, oldest) = (&changes[0]["reach"], &changes[1]["reach"]);
    assert_eq!(
        [&newest["owed"], &newest["written"], &newest["ended"], &oldest["owed"]],
        [6, 5, 1, 0]
    );
    assert!(changes[0]["flag"] == "kill" && newest["seconds_to_last"].as_f64().unwrap() > 0.0);
    let answered = newest["nodes_answered"].as_array().unwrap().len();
    assert_eq!(answered, if backend == Backend::Embedded { 1 } else { 2 });
}

#[tokio::test]
async fn a_node_that_does_not_answer_is_named_until_it_answers_leaves_or_is_replaced() {
    let nats = nats_with_permissions("tests/released/permissions.conf").await;
    let port = free_port();
    let on = |host| as_node(&nats, Backend::Shared).set("HOSTNAME", host);
    let (asker, mut other) = tokio::join!(
        on("a").start(),
        on("b").set("LISTEN_ADDR", format!("127.0.0.1:{port}")).start()
    );
    let mut stream = other.subscribe("prod").await;
    let id = asker.publish("prod", 100).await;
    stream.reaches(100).await;
    let both =
        async || reach(&asker, "prod", &id).await["nodes_answered"].as_array().unwrap().len() == 2;
    eventually("both answer", both).await;

    other.process.freeze().await;
    let (url, name) = (asker.url(), format!("b:{port}"));
    let phrase = format!("no answer from {name}");
    expect(&["publish", "prod", "--url", &url, "--wait", "--timeout", "1s"], 1, &[&phrase]).await;
    let newer = on("c").start().await;
    until_reach(&newer, "prod", &id, json!({ "nodes_silent": [name], "done": false })).await;

    let mut waiting = spawn(&["publish", "prod", "--url", &url, "--wait"]);
    waiting.logs(&phrase).await;
    other.process.signal(libc::SIGCONT);
    assert_eq!(waiting.exit_code(seconds(20)).await, Some(0));
    assert!(waiting.log().contains("reached 1 of 1 client on 3 nodes"), "{}", waiting.log());

    other.kill_and_restart().await;
    until_reach(&asker, "prod", &id, json!({ "done": true })).await;
    other.process.signal(libc::SIGTERM);
    assert_eq!(other.process.exit_code(seconds(20)).await, Some(0));
    until_reach(&asker, "prod", &id, json!({ "nodes_silent": [] })).await;
}

#[tokio::test]
async fn a_frozen_node_is_named_by_one_that_never_heard_it() {
    let nats = nats_with_permissions("tests/released/permissions.conf").await;
    let port = free_port();
    let on = |host| as_node(&nats, Backend::Shared).set("HOSTNAME", host);
    let frozen = on("a").set("LISTEN_ADDR", format!("127.0.0.1:{port}")).start().await;
    let mut stream = frozen.subscribe("prod").await;
    frozen.publish("prod", 1).await;
    stream.reaches(1).await;
    frozen.process.freeze().await;

    let asker = on("b").start().await;
    let id = asker.publish("prod", 100).await;
    let first = reach(&asker, "prod", &id).await;
    assert_eq!(first["done"], false);
    until_reach(&asker, "prod", &id, json!({ "nodes_silent": [format!("a:{port}")] })).await;

    nats.api("STREAM.PURGE.flagcast", json!({ "filter": "flagcast.change.=nodes" })).await;
    assert_eq!(reach(&asker, "prod", &id).await["done"], false, "the list was not put back");

    frozen.process.signal(libc::SIGCONT);
    stream.reaches(100).await;
    until_reach(&asker, "prod", &id, json!({ "written": 1, "done": true })).await;
}

#[tokio::test]
async fn a_node_lists_itself_again_if_the_list_is_lost_or_unreadable() {
    let nats = Nats::start().await;
    let _node = Node::on(&nats.url(), Backend::Shared).start().await;
    let subject = "flagcast.change.=nodes";
    let is_listed = async || {
        let query = json!({ "last_by_subj": subject }).to_string();
        let last = nats.request("$JS.API.STREAM.MSG.GET.flagcast", query).await;
        let body = BASE64_STANDARD.decode(last["message"]["data"].as_str().unwrap_or_default());
        let list: Value = serde_json::from_slice(&body.unwrap()).unwrap_or_default();
        list["nodes"].as_object().is_some_and(|nodes| nodes.len() == 1)
    };
    assert!(is_listed().await, "a node is ready only once it is listed");
    nats.api("STREAM.PURGE.flagcast", Value::Null).await;
    eventually("it is listed after a purge", is_listed).await;
    nats.request(subject, "not JSON".to_owned()).await;
    eventually("it is listed after nonsense", is_listed).await;
}

#[tokio::test]
async fn a_node_without_nats_does_not_take_itself_for_the_whole_install() {
    let mut nats = Nats::start().await;
    let node = Node::on(&nats.url(), Backend::Shared).start().await;
    let id = node.publish("prod", 100).await;
    until_reach(&node, "prod", &id, json!({ "done": true })).await;
    nats.servers[0].kill();
    let reach = reach(&node, "prod", &id).await;
    assert_eq!([&reach["done"], &reach["nodes_answered"]], [&json!(false), &json!([])]);
}

#[tokio::test]
async fn websocket_clients_of_a_lagging_flag_api_are_counted_apart() {
    let (install, api) = with_banner(Backend::Shared, |node| node).await;
    let mut socket = Socket::subscribed(&install, "key", json!({})).await;
    let _stream = install.subscribe("env").await;
    until_reach(&install, "env", "9-9", json!({ "owed": 2 })).await;
    let url = install.publisher().url();
    let mut publish = spawn(&["publish", "env", "--url", &url, "--updated-at", "2", "--wait"]);
    publish.logs("; 1 waiting for the flag API").await;
    assert!(publish.is_running());

    set_banner(&api, 2, "new");
    socket.until_config("banner", "new").await;
    assert_eq!(publish.exit_code(seconds(20)).await, Some(0));
    assert!(publish.log().contains("reached 2 of 2 clients on 2 nodes, the last after"));
}

#[tokio::test]
async fn an_unleash_stream_counts_once_it_has_the_state_also_after_an_announcement_by_hand() {
    let Mirrored { unleash, nodes, nats: _nats } =
        Mirrored::start(Backend::Shared, with_admin).await;
    let mut sdk = Sdk::hydrated(&nodes[1], ALL_PROJECTS).await;
    let list = admin(&nodes[0], "GET", "environments").await;
    let (key, mirror) =
        (list["environments"][0]["key"].as_str().unwrap(), &list["environments"][0]["mirror"]);
    assert!(
        mirror["has_copy"] == true
            && !list.to_string().contains(ALL_PROJECTS.rsplit('.').next().unwrap())
    );
    let route = format!("environments/{key}/changes");
    let until_newest_is_written = async |count| {
        eventually("the client has the newest change", async || {
            let changes = admin(&nodes[0], "GET", &route).await["changes"].take();
            let reach = &changes[0]["reach"];
            changes.as_array().unwrap().len() == count
                && reach["written"] == 1
                && reach["done"] == true
        })
        .await
    };
    unleash.set_dark_mode(true);
    sdk.until_dark_mode(true).await;
    until_newest_is_written(2).await;
    admin(&nodes[0], "POST", &route).await;
    until_newest_is_written(3).await;
}

#[tokio::test]
async fn the_reach_needs_the_publishers_token_a_key_and_an_id() {
    let node = Node::embedded().config("environments.Xk3.name = 'prod'").start().await;
    expect(&["publish", "prod", "--url", &node.url(), "--wait"], 1, &["publish to its key"]).await;
    node.get("/sse/environments/a/reach?id=1-1").await.assert_error(401, "unauthorized", "token");
    assert_eq!(reach(&node, "a", "soon").await["error"], "invalid_id");
    expect(
        &["publish", "a", "--url", &node.url(), "--wait"],
        0,
        &["reached 0 of 0 clients on 1 node", "check its spelling"],
    )
    .await;
}
