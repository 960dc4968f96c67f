//! `/api/client/streaming`.

use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{Mirrored, Sdk, get_features};
use crate::support::{
    Backend, Item, Node, Transport,
    certificates::Certificates,
    eventually,
    flag_api::answer,
    nats::pending,
    unleash::{ALL_PROJECTS, ONE_PROJECT, STREAMING, Unleash, feature, segment},
};

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [a_stream_hydrates_and_then_gets_only_what_changed]);

async fn a_stream_hydrates_and_then_gets_only_what_changed(backend: Backend) {
    let Mirrored { unleash, nodes, nats: _nats } = Mirrored::start(backend, |it| it).await;
    let mut sdks = join_all(nodes.iter().map(|node| Sdk::hydrated(node, ALL_PROJECTS))).await;
    let mut scoped = Sdk::hydrated(&nodes[0], &format!("Bearer {ONE_PROJECT}")).await;
    let mut expect = async |types: &[&str]| {
        for sdk in &mut sdks {
            assert_eq!(sdk.next().await, types);
        }
    };
    unleash.edit(|_| {});
    unleash.until_polled(4).await;
    unleash.set_dark_mode(true);
    expect(&["feature-updated"]).await;
    unleash.edit(|state| state.features.truncate(1));
    expect(&["feature-removed"]).await;
    assert_eq!(Vec::from_iter(scoped.features.keys()), ["checkout"]);
    assert_eq!(scoped.next().await, ["feature-removed"], "it never hears of another project");
    unleash.edit(|state| state.segments = vec![segment(1, "a")]);
    expect(&["segment-updated"]).await;
    unleash.edit(|state| state.segments = vec![segment(2, "a")]);
    expect(&["segment-updated", "segment-removed"]).await;

    let resumed = Sdk::hydrated(nodes.last().unwrap(), ALL_PROJECTS).await;
    assert!(
        resumed.features["dark-mode"]["enabled"] == true && resumed.features == sdks[0].features
    );
}

fn grow(unleash: &Unleash, mark: &str) {
    let large = |n| {
        let mut feature = feature(&format!("large-{n}"), "default", true);
        feature["description"] = mark.repeat(100 << 10).into();
        feature
    };
    unleash.edit(|state| state.features.splice(2.., (0..80).map(large)).for_each(drop));
}

#[tokio::test]
async fn a_large_hydration_arrives_whole_over_every_transport() {
    let (unleash, certificates) = (Unleash::start().await, Arc::new(Certificates::new()));
    grow(&unleash, "a");
    for setup in [Node::embedded(), Node::embedded().tls(&certificates)] {
        let node = unleash.mirrored_by(setup).start().await;
        for transport in [Transport::Http10, Transport::Http11, Transport::Http2] {
            let mut sdk = Sdk::connect(&node, transport, ALL_PROJECTS).await;
            assert_eq!((sdk.next().await, sdk.features.len()), (vec!["hydration".into()], 82));
        }
    }
}

#[tokio::test]
async fn a_client_that_falls_behind_is_not_acknowledged_until_it_is_hydrated_again() {
    let Mirrored { unleash, nodes, nats } = Mirrored::start(Backend::PerClient, |it| it).await;
    let mut quick = Sdk::hydrated(&nodes[0], ALL_PROJECTS).await;
    let connection = nodes[0].http2(4096).await.unwrap();
    let request = http::Request::get(STREAMING).header("authorization", ALL_PROJECTS);
    let unread = connection.request(request.body("".into()).unwrap()).await.unwrap();
    let nats = nats.unwrap();
    let until_pending = async |counts: [u64; 2]| {
        eventually("the consumers show that", async || {
            let mut seen: Vec<_> = nats.client_consumers().await.iter().map(pending).collect();
            seen.sort_unstable();
            seen == counts
        })
        .await
    };
    eventually("the first copy is announced", async || nats.changes_kept().await == 2).await;
    until_pending([0, 0]).await;
    grow(&unleash, "a");
    quick.next().await;
    unleash.set_dark_mode(true);
    quick.until_dark_mode(true).await;
    grow(&unleash, "b");
    quick.next().await;
    until_pending([0, 3]).await;

    connection.set_window(1 << 20);
    let mut slow = Sdk { stream: unread.into(), features: Default::default() };
    for kind in ["hydration", "feature-updated", "hydration"] {
        assert_eq!(slow.next().await[0], kind);
    }
    assert!(slow.features == quick.features);
    until_pending([0, 0]).await;
}

#[tokio::test]
async fn streams_outlast_outages_of_unleash_and_of_nats_and_never_go_back() {
    let mut mirrored = Mirrored::start(Backend::Shared, |it| it).await;
    let mut sdk = Sdk::hydrated(&mirrored.nodes[0], ALL_PROJECTS).await;
    let unleash = &mirrored.unleash;
    unleash.set_dark_mode(true);
    sdk.until_dark_mode(true).await;

    let never_seen =
        json!({ "features": [feature("old", "default", true)], "meta": { "revisionId": 3 } });
    for (status, body) in
        [(200, never_seen), (200, json!({})), (401, json!("a gateway")), (502, Value::Null)]
    {
        unleash.state.lock().outage = Some(answer(status, &body, &[]));
        unleash.until_polled(4).await;
    }
    mirrored.nodes[1].kill_and_restart().await;
    assert!(Sdk::hydrated(&mirrored.nodes[1], ALL_PROJECTS).await.features == sdk.features);

    unleash.state.lock().outage = None;
    mirrored.nats.as_mut().unwrap().servers[0].kill();
    unleash.set_dark_mode(false);
    assert_eq!(sdk.next().await, ["feature-updated"]);
    // Without NATS each node polls for itself, so the other one may be a poll behind.
    let mut other = Sdk::hydrated(&mirrored.nodes[1], ALL_PROJECTS).await;
    other.until_dark_mode(false).await;
    assert!(other.features == sdk.features);
}

#[tokio::test]
async fn a_client_that_moves_to_a_node_that_was_frozen_is_not_hydrated_with_the_old_state() {
    let Mirrored { unleash, nodes, nats: _nats } = Mirrored::start(Backend::Shared, |it| it).await;
    let (mut sdk, _stays) = tokio::join!(
        Sdk::hydrated(&nodes[0], ALL_PROJECTS),
        Sdk::hydrated(&nodes[1], ALL_PROJECTS)
    );
    nodes[1].process.freeze().await;
    unleash.set_dark_mode(true);
    sdk.until_dark_mode(true).await;
    let thaw = async {
        // The request is then waiting in the node's socket.
        tokio::task::yield_now().await;
        unleash.until_polled(1).await;
        nodes[1].process.signal(libc::SIGCONT);
    };
    assert!(tokio::join!(Sdk::hydrated(&nodes[1], ALL_PROJECTS), thaw).0.features == sdk.features);
}

#[tokio::test]
async fn a_token_that_unleash_revokes_is_refused_and_its_streams_end() {
    let Mirrored { unleash, nodes, nats: _nats } =
        Mirrored::start(Backend::PerClient, |it| it).await;
    let mut revoked = join_all(nodes.iter().map(|node| Sdk::hydrated(node, ONE_PROJECT))).await;
    let mut other = Sdk::hydrated(&nodes[0], ALL_PROJECTS).await;
    unleash.state.lock().tokens.pop();
    for (sdk, node) in revoked.iter_mut().zip(&nodes) {
        assert!(matches!(sdk.stream.ending().await, Item::End));
        assert_eq!(get_features(node, ONE_PROJECT, "", &[]).await.status, 401);
        assert_eq!(node.get_with(STREAMING, ("authorization", ONE_PROJECT)).await.status, 401);
    }
    unleash.set_dark_mode(true);
    other.until_dark_mode(true).await;
}

#[tokio::test]
async fn a_tables_new_token_ends_the_old_ones_streams_and_gets_none_of_its_projects() {
    let unleash = Unleash::start().await;
    let table = |token| {
        format!(
            "environments.prod.upstream = {{ kind = 'unleash', url = '{}', key = '{token}' }}",
            unleash.url()
        )
    };
    let node = Node::embedded().config(&table(ALL_PROJECTS)).start().await;
    let mut old = Sdk::hydrated(&node, ALL_PROJECTS).await;
    unleash.state.lock().outage = Some(answer(502, &Value::Null, &[]));
    node.reconfigure(&table(ONE_PROJECT)).await;
    assert!(matches!(old.stream.ending().await, Item::End));
    eventually("the new token is known", async || {
        get_features(&node, ONE_PROJECT, "", &[]).await.status == 503
    })
    .await;
    assert_eq!(node.get_with(STREAMING, ("authorization", ONE_PROJECT)).await.status, 503);

    unleash.state.lock().outage = None;
    eventually("it has a copy", async || {
        get_features(&node, ONE_PROJECT, "", &[]).await.status == 200
    })
    .await;
    assert_eq!(
        Vec::from_iter(Sdk::hydrated(&node, ONE_PROJECT).await.features.keys()),
        ["checkout"]
    );
}
