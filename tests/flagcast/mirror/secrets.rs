//! What a client key must never get, and where a server key must never show.

use futures_util::StreamExt;
use serde_json::{Value, json};

use super::{FLAGS, IDENTITIES, Mirrored, get, send, until_status, value_of};
use crate::support::{
    Backend, Flagsmith, Nats, Node, Socket,
    documents::{feature, identity, push, segment},
    flag_api::DOCUMENT,
    flagsmith::{CLIENT_KEY, Outage, SERVER_KEY, UpdatedAt},
    node::ADMIN_TOKEN,
};

const HIDDEN: &str = "hidden-feature";

#[tokio::test]
async fn a_client_key_gets_no_document_no_server_only_feature_and_no_other_identitys_override() {
    let flagsmith = Flagsmith::start().await;
    flagsmith.edit(UpdatedAt::Moves, |it| {
        let hidden = || feature(HIDDEN, true, json!("hidden-value"));
        let own = feature("banner", true, json!("hidden-override"));
        push(&mut it["feature_states"], hidden());
        push(&mut it["project"]["segments"], segment("pro", &[hidden()]));
        it["identity_overrides"] = json!([identity("me", &[hidden()]), identity("hidden", &[own])]);
        it["project"]["server_key_only_feature_ids"] = json!([HIDDEN.len()]);
        // With this, Flagsmith itself gives such features to a client key.
        it["hide_disabled_flags"] = true.into();
    });
    let Mirrored { flagsmith, nodes, .. } = Mirrored::with(Backend::Embedded, flagsmith, |node| {
        node.set("FLAGCAST_FLAGSMITH_IDENTITIES", "local")
    })
    .await;
    let node = &nodes[0];
    assert_eq!(value_of(HIDDEN, &get(node, FLAGS, SERVER_KEY).await.json()), "hidden-value");

    let me =
        json!({ "identifier": "me", "traits": [{ "trait_key": "plan", "trait_value": "pro" }] });
    let mut seen = vec![send(node, "POST", IDENTITIES, CLIENT_KEY, &me).await.body];
    for (path, status) in [
        (DOCUMENT.into(), 403),
        (FLAGS.into(), 200),
        (format!("{FLAGS}?feature={HIDDEN}"), 404),
        (format!("{IDENTITIES}?identifier=me"), 200),
        (format!("{IDENTITIES}?identifier=me&feature={HIDDEN}"), 404),
    ] {
        let answer = get(node, &path, CLIENT_KEY).await;
        assert_eq!(answer.status, status, "{path}");
        seen.push(answer.body);
    }

    let mut socket = Socket::subscribed(node, CLIENT_KEY, json!({ "user_id": "me" })).await;
    let mut stream = node.stream(&format!("/api/v1/flags/events?api_key={CLIENT_KEY}")).await;
    stream.change().await;
    let edits: [fn(&mut Value); 2] = [
        |it| it["feature_states"][1]["enabled"] = false.into(),
        |it| drop(it["feature_states"].as_array_mut().unwrap().pop()),
    ];
    for edit in edits {
        flagsmith.edit(UpdatedAt::Moves, edit);
        seen.push(stream.change().await.data);
        seen.push(node.get(&format!("/sse/environments/{CLIENT_KEY}/latest")).await.body);
    }
    flagsmith.set_banner("new");
    seen.push(socket.expect("diff").await.to_string());
    seen.push(socket.held.to_string());
    assert!(seen.iter().all(|text| !text.contains("hidden")), "{seen:#?}");
}

#[tokio::test]
async fn a_server_key_shows_in_no_log_metric_subject_message_or_console() {
    let (nats, flagsmith) = tokio::join!(Nats::start(), Flagsmith::start());
    let mut traffic = nats.client().await.subscribe(">").await.unwrap();
    nats.client().await.flush().await.unwrap();
    let setup = flagsmith.mirrored_by(Node::on(&nats.url(), Backend::PerClient));
    let setup = setup.set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN).set("RUST_LOG", "debug");
    let node = setup.start().await;
    assert_eq!(get(&node, DOCUMENT, SERVER_KEY).await.status, 200);
    // A gateway's error page may repeat the request's headers.
    for (status, cause) in [(500, "error_status"), (200, "nonsense")] {
        let body = json!({ "api_key": 1, "id": SERVER_KEY, "detail": SERVER_KEY }).to_string();
        flagsmith.fail(Outage::status(status, &body));
        until_status(&node, |it| it["fault"]["cause"] == cause).await;
    }

    let path = format!("/stream/tail?token={ADMIN_TOKEN}");
    let mut console = Socket::try_open(&node, &path).await.unwrap();
    console.send(json!({ "type": "start", "overview": true })).await;
    let overview = loop {
        let message = console.next().await.unwrap();
        if message["type"] == "overview" {
            break message;
        }
    };
    assert_eq!(overview["nodes"][0]["mirrors"][0]["fault"]["cause"], "nonsense");

    let mut seen = vec![overview.to_string(), node.process.log()];
    for path in ["/metrics", "/health/mirrors"] {
        seen.push(node.get(path).await.body);
    }
    nats.client().await.publish("end", "".into()).await.unwrap();
    while let Some(message) = traffic.next().await.filter(|it| it.subject.as_str() != "end") {
        seen.push(format!("{message:?}"));
    }
    assert!(seen.iter().any(|text| text.contains("flagcast.mirror.")));
    assert_eq!(seen.iter().find(|text| text.contains("server-key")), None);
}

#[tokio::test]
async fn a_private_environment_needs_one_of_its_keys() {
    let flagsmith = Flagsmith::start().await;
    let config = format!(
        "[environments.other]\nkeys = ['other']\n\
         [environments.{CLIENT_KEY}]\nprivate = true\nkeys = ['mine']\n{}",
        flagsmith.upstream("")
    );
    let node = Node::embedded().config(&config).start().await;
    for (query, key, status) in [
        ("", CLIENT_KEY, 403),
        ("?api_key=other", CLIENT_KEY, 403),
        ("", "other", 403),
        ("?api_key=mine", CLIENT_KEY, 200),
        ("", "mine", 200),
        ("", SERVER_KEY, 200),
    ] {
        assert_eq!(
            get(&node, &format!("{FLAGS}{query}"), key).await.status,
            status,
            "{query} {key}"
        );
    }
    assert_eq!(get(&node, DOCUMENT, "mine").await.status, 403);
    assert_eq!(get(&node, &format!("{IDENTITIES}?identifier=a"), CLIENT_KEY).await.status, 403);
    assert_eq!(Socket::try_open(&node, "/stream/flags?token=client-key").await.err(), Some(401));
}
