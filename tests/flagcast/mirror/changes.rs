//! Which edits are announced, and what a client gets after it has heard.

use bytes::Bytes;
use http::Request;
use ring::hmac;
use serde_json::{Value, json};

use super::{
    FLAGS, Mirrored, Sdk, banner, following, get, latest_id, status, time_of, until_banner,
    until_status, value_of,
};
use crate::support::{
    Backend, Flagsmith, Node,
    documents::{feature, identity, push, segment, with_variant},
    flag_api::DOCUMENT,
    flagsmith::{CLIENT_KEY, Outage, SERVER_KEY, UpdatedAt},
};

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [
    whoever_has_heard_gets_the_new_value_from_every_node,
]);
on_each!(one_node: Embedded, three_nodes: Shared; [
    nothing_is_announced_when_nothing_changed,
    a_replaced_document_from_a_cache_flips_nothing_back,
    an_announcement_makes_the_mirror_fetch_at_once,
    a_signed_webhook_makes_the_mirror_fetch_at_once,
]);

async fn whoever_has_heard_gets_the_new_value_from_every_node(backend: Backend) {
    let Mirrored { flagsmith, nodes, nats: _nats } = Mirrored::start(backend).await;
    let mut last_time = 0.0;
    for (round, updated_at) in UpdatedAt::ALL.into_iter().cycle().take(12).enumerate() {
        let mut stream = following(&nodes[round % nodes.len()]).await;
        flagsmith.set_banner_with(updated_at, round);
        let time = stream.change().await.time();
        assert!(time > std::mem::replace(&mut last_time, time), "{updated_at:?}");
        for node in &nodes {
            let flags = get(node, FLAGS, CLIENT_KEY).await;
            assert_eq!((value_of("banner", &flags.json()), time_of(&flags)), (round.into(), time));
            let document = get(node, DOCUMENT, SERVER_KEY).await.json();
            assert_eq!(value_of("banner", &document["feature_states"]), round);
            let stated: jiff::Timestamp = document["updated_at"].as_str().unwrap().parse().unwrap();
            assert_eq!(stated.as_microsecond() as f64 / 1e6, time);
        }
    }
}

#[tokio::test]
async fn every_kind_of_edit_is_announced_though_its_time_stands_still() {
    let Mirrored { flagsmith, nodes, .. } = Mirrored::start(Backend::Embedded).await;
    let own = || [feature("banner", true, json!("own"))];
    let edits: [&dyn Fn(&mut Value); 11] = [
        &|it| it["feature_states"][0]["enabled"] = false.into(),
        &|it| it["feature_states"][0] = with_variant(it["feature_states"][0].take(), "a"),
        &|it| it["feature_states"][0] = with_variant(it["feature_states"][0].take(), "b"),
        &|it| push(&mut it["identity_overrides"], identity("vip", &own())),
        &|it| it["identity_overrides"] = json!([]),
        &|it| push(&mut it["project"]["segments"], segment("pro", &own())),
        &|it| it["project"]["segments"][0]["rules"][0]["conditions"][0]["value"] = "x".into(),
        &|it| it["project"]["hide_disabled_flags"] = true.into(),
        &|it| it["allow_client_traits"] = false.into(),
        &|it| it["project"]["server_key_only_feature_ids"] = json!(["banner".len()]),
        &|it| it["feature_states"] = json!([]),
    ];
    let mut stream = following(&nodes[0]).await;
    for edit in edits {
        flagsmith.edit(UpdatedAt::StandsStill, edit);
        stream.change().await;
    }
}

async fn nothing_is_announced_when_nothing_changed(backend: Backend) {
    let flagsmith = Flagsmith::start().await;
    flagsmith.edit(UpdatedAt::Moves, |it| {
        for name in ["a", "bb", "ccc"] {
            let state = feature(name, true, Value::Null);
            push(&mut it["identity_overrides"], identity(name, std::slice::from_ref(&state)));
            push(&mut it["feature_states"], state);
        }
    });
    let mut mirrored = Mirrored::with(backend, flagsmith, |node| node).await;
    let before = latest_id(&mirrored.nodes[0]).await;
    for updated_at in UpdatedAt::ALL {
        mirrored.flagsmith.edit(updated_at, |_| {});
        mirrored.flagsmith.until_polled(3).await;
    }
    for node in &mut mirrored.nodes {
        node.kill_and_restart().await;
    }
    mirrored.flagsmith.until_polled(3).await;
    assert_eq!(latest_id(&mirrored.nodes[0]).await, before);
}

async fn a_replaced_document_from_a_cache_flips_nothing_back(backend: Backend) {
    let mut mirrored = Mirrored::start(backend).await;
    let cached = mirrored.flagsmith.document();
    mirrored.flagsmith.set_banner("new");
    mirrored.until_banner("new").await;
    mirrored.flagsmith.fail(Outage::Serves(cached));

    // Whoever polls next knows the same history.
    let mut poller = mirrored.take_poller().await;
    poller.kill_and_restart().await;
    mirrored.nodes.push(poller);
    until_status(&mirrored.nodes[0], |it| it["fault"]["cause"] == "stale").await;
    for node in &mirrored.nodes {
        assert_eq!(banner(node).await, "new");
    }

    mirrored.flagsmith.set_banner("old");
    mirrored.flagsmith.recover();
    mirrored.until_banner("old").await;
    assert_eq!(status(&mirrored.nodes[0]).await["fault"], Value::Null);
}

async fn polling_hourly(backend: Backend) -> Mirrored {
    Mirrored::with(backend, Flagsmith::start().await, |node| {
        node.set("FLAGCAST_POLL", "1h").set("FLAGCAST_FLAGSMITH_WEBHOOK_SECRET", "hook-s3cret")
    })
    .await
}

async fn an_announcement_makes_the_mirror_fetch_at_once(backend: Backend) {
    let Mirrored { flagsmith, nodes, nats: _nats } = polling_hourly(backend).await;
    let mut sdk = Sdk::start(&nodes[0]).await;
    // The API shows the edit only after the announcement, whose time is ahead of every clock. The SDK
    // refetches too early, and must be told again.
    let ahead = jiff::Timestamp::now().as_second() + 3600;
    for (round, node) in nodes.iter().enumerate() {
        let polls = flagsmith.polls();
        node.publish(CLIENT_KEY, ahead + round as i64).await;
        flagsmith.until_requests(DOCUMENT, polls + 1).await;
        flagsmith.set_banner(round.to_string());
        sdk.until_banner(node, &round.to_string()).await;
    }
}

async fn a_signed_webhook_makes_the_mirror_fetch_at_once(backend: Backend) {
    let Mirrored { flagsmith, nodes, nats: _nats } = polling_hourly(backend).await;
    let post = async |node: &Node, secret: &str| {
        let body = r#"{"data": {"environment": null, "project": {"id": 1}}, "event_type": "x"}"#;
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), body.as_ref());
        let signature: String = tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        let request = Request::post("/hooks/flagsmith").header("x-flagsmith-signature", signature);
        node.send(request.body(Bytes::from(body)).unwrap()).await
    };
    post(&nodes[0], "wrong").await.assert_error(401, "unauthorized", "webhook_secret");
    let unsigned = Request::post("/hooks/flagsmith").body(Bytes::new()).unwrap();
    nodes[0].send(unsigned).await.assert_error(401, "unauthorized", "X-Flagsmith-Signature");
    for (round, node) in nodes.iter().enumerate() {
        flagsmith.set_banner(round.to_string());
        assert_eq!(post(node, "hook-s3cret").await.status, 200);
        until_banner(node, &round.to_string()).await;
    }
}

#[tokio::test]
async fn an_event_names_the_one_flag_that_differs() {
    let Mirrored { flagsmith, nodes, .. } = Mirrored::start(Backend::Embedded).await;
    let mut stream = nodes[0].stream(&format!("/api/v1/flags/events?api_key={CLIENT_KEY}")).await;
    stream.change().await;
    flagsmith.set_banner("new");
    assert_eq!(stream.change().await.json()["flagKey"], "banner");
    flagsmith.edit(UpdatedAt::Moves, |it| it["feature_states"][0]["feature"]["name"] = "b".into());
    assert_eq!(stream.change().await.json()["flagKey"], Value::Null);
}

#[tokio::test]
async fn several_environments_are_mirrored_apart() {
    let (first, second) = tokio::join!(Flagsmith::start(), Flagsmith::with_keys("two", "ser.two"));
    let config = format!("[environments.two]\n{}", second.upstream(", poll = '200ms'"));
    let node = first.mirrored_by(Node::embedded()).config(&config).start().await;
    let mut stream = node.subscribe("two").await;
    stream.change().await;
    second.set_banner("second");
    stream.change().await;
    assert_eq!(value_of("banner", &get(&node, FLAGS, "two").await.json()), "second");
    assert_eq!(banner(&node).await, "old");

    node.reconfigure("[environments.other]\nkeys = ['other']").await;
    crate::support::eventually("it is gone", async || get(&node, FLAGS, "two").await.status == 403)
        .await;
}
