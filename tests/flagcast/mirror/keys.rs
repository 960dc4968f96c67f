//! Server keys are only a mirror's credentials: they come, go and fail, and its copy stays.

use serde_json::json;

use super::{FLAGS, Mirrored, Sdk, banner, get, until_banner, until_status, value_of};
use crate::support::{
    Backend, FlagApi, Flagsmith, Node, Socket, eventually,
    flag_api::{DOCUMENT, answer},
    flagsmith::{CLIENT_KEY, Outage, SERVER_KEY, UpdatedAt},
};

on_each!(one_node: Embedded, three_nodes: Shared; [a_new_client_side_key_is_followed]);

async fn with_keys_file(flagsmith: &Flagsmith) -> (Node, std::path::PathBuf) {
    let setup = Node::embedded();
    let file = setup.dir.path().join("keys");
    std::fs::write(&file, SERVER_KEY).unwrap();
    let setup = flagsmith.mirrored_by(setup).set("FLAGCAST_FLAGSMITH_KEYS", "");
    (setup.set("FLAGCAST_FLAGSMITH_KEYS_FILE", &file).start().await, file)
}

async fn until_status_for(node: &Node, key: &str, status: u16) {
    eventually("the key gets that", async || get(node, FLAGS, key).await.status == status).await;
}

#[tokio::test]
async fn a_server_key_is_rotated_without_a_restart() {
    let flagsmith = Flagsmith::start().await;
    let (node, file) = with_keys_file(&flagsmith).await;
    let mut sdk = Sdk::start(&node).await;

    flagsmith.set_server_keys(&["ser.next"]);
    flagsmith.set_banner("new");
    // Once the mirror polls with the next key, this one would be tried only after a minute.
    until_status(&node, |it| it["fault"]["cause"] == "key_refused").await;
    std::fs::write(&file, format!("{SERVER_KEY}\nser.next\n")).unwrap();
    sdk.until_banner(&node, "new").await;
    let entries = async || node.get("/health/mirrors").await.json()["mirrors"].take();
    eventually("only the old key has a fault", async || {
        let both = entries().await;
        [0, 1].map(|index| both[index]["fault"].is_null()) == [false, true]
    })
    .await;
    std::fs::write(&file, "ser.next").unwrap();
    eventually("one key is left", async || entries().await[1].is_null()).await;
    flagsmith.set_banner("newer");
    sdk.until_banner(&node, "newer").await;
}

#[tokio::test]
async fn going_back_to_an_earlier_key_during_an_outage_brings_no_old_copy_back() {
    let flagsmith = Flagsmith::start().await;
    flagsmith.set_server_keys(&[SERVER_KEY, "ser.next"]);
    let (node, file) = with_keys_file(&flagsmith).await;
    super::until_announced(&node).await;
    std::fs::write(&file, "ser.next").unwrap();
    until_status_for(&node, SERVER_KEY, 403).await;
    flagsmith.set_banner("new");
    until_banner(&node, "new").await;

    flagsmith.fail(Outage::status(502, ""));
    std::fs::write(&file, SERVER_KEY).unwrap();
    until_status_for(&node, SERVER_KEY, 200).await;
    assert_eq!(banner(&node).await, "new");
}

async fn a_new_client_side_key_is_followed(backend: Backend) {
    let Mirrored { flagsmith, mut nodes, nats: _nats } = Mirrored::start(backend).await;
    let before = flagsmith.document();
    flagsmith.edit(UpdatedAt::Moves, |it| it["api_key"] = "renamed".into());
    flagsmith.set_banner("new");
    let check = async |node: &Node| {
        until_status_for(node, "renamed", 200).await;
        for key in ["renamed", SERVER_KEY] {
            let has_it = async || value_of("banner", &get(node, FLAGS, key).await.json()) == "new";
            eventually("the key has the new value", has_it).await;
        }
        assert_eq!(get(node, FLAGS, CLIENT_KEY).await.status, 403);
    };
    for node in &nodes {
        check(node).await;
    }

    flagsmith.fail(Outage::Serves(before));
    nodes[0].kill_and_restart().await;
    until_status(&nodes[0], |it| it["fault"]["cause"] == "stale").await;
    check(&nodes[0]).await;
}

#[tokio::test]
async fn a_table_that_names_the_old_client_side_key_says_so() {
    let flagsmith = Flagsmith::start().await;
    let config = format!("[environments.{CLIENT_KEY}]\n{}", flagsmith.upstream(""));
    let node = Node::embedded().config(&config).start().await;
    assert_eq!(banner(&node).await, "old");
    flagsmith.edit(UpdatedAt::Moves, |it| it["api_key"] = "renamed".into());
    node.process.logs("name the table after the client-side key").await;
}

#[tokio::test]
async fn one_revoked_key_changes_nothing_for_the_others() {
    let flagsmith = Flagsmith::start().await;
    let setup = flagsmith.mirrored_by(Node::embedded());
    let node =
        setup.set("FLAGCAST_FLAGSMITH_KEYS", format!("ser.revoked,{SERVER_KEY}")).start().await;
    until_status(&node, |it| it["fault"]["cause"] == "key_refused").await;
    assert_eq!(banner(&node).await, "old");
    for key in ["wrong", "ser.revoked"] {
        assert_eq!(get(&node, FLAGS, key).await.status, 403);
    }
    assert_eq!(Socket::try_open(&node, "/stream/flags?token=wrong").await.err(), Some(401));
    assert_eq!(node.get("/health/readiness/").await.status, 200);
}

#[tokio::test]
async fn a_rate_limit_on_one_key_pauses_no_other_environment() {
    let (api, mut document) = (FlagApi::start().await, Flagsmith::start().await.document());
    api.on(DOCUMENT, move |request| {
        if request.headers["x-environment-key"] != SERVER_KEY {
            return Some(answer(429, &json!({ "detail": "throttled" }), &[("retry-after", "60")]));
        }
        let value = &mut document["feature_states"][0]["feature_state_value"];
        *value = (value.as_u64().unwrap_or_default() + 1).into();
        Some(answer(200, &document, &[]))
    });
    let setup =
        Node::embedded().set("FLAGCAST_FLAGSMITH_URL", api.url()).set("FLAGCAST_POLL", "100ms");
    let node =
        setup.set("FLAGCAST_FLAGSMITH_KEYS", format!("ser.limited,{SERVER_KEY}")).start().await;
    eventually("the other goes on", async || banner(&node).await.as_u64() > Some(10)).await;
    let polls = api.requests(DOCUMENT);
    assert_eq!(polls.iter().filter(|it| it.headers["x-environment-key"] != SERVER_KEY).count(), 1);
}
