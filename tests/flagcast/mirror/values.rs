//! WebSocket clients of a mirrored environment.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use super::{IDENTITIES, Mirrored};
use crate::support::{
    Backend, Flagsmith, Socket,
    documents::feature,
    eventually,
    flag_api::answer,
    flagsmith::{CLIENT_KEY, Outage, UpdatedAt},
    nats::pending,
};

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [
    clients_get_values_from_the_copy_also_during_an_outage,
]);

async fn clients_get_values_from_the_copy_also_during_an_outage(backend: Backend) {
    let Mirrored { flagsmith, nodes, nats: _nats } = Mirrored::start(backend).await;
    let mut socket = Socket::subscribed(&nodes[0], CLIENT_KEY, json!({})).await;
    assert_eq!(socket.held["configs"]["banner"], "old");
    flagsmith.set_banner_with(UpdatedAt::StandsStill, "new");
    socket.until_config("banner", "new").await;

    flagsmith.fail(Outage::status(502, ""));
    for node in &nodes {
        assert_eq!(Socket::subscribed(node, CLIENT_KEY, json!({})).await.held, socket.held);
        assert_eq!(node.metric("evaluator_requests_total").await, 0.0);
    }
}

#[tokio::test]
async fn flagsmith_evaluates_what_the_document_cannot_tell() {
    let flagsmith = Flagsmith::start().await;
    flagsmith
        .edit(UpdatedAt::Moves, |it| it["use_identity_overrides_in_local_eval"] = false.into());
    let own = Arc::new(Mutex::new("own"));
    let shared = Arc::clone(&own);
    flagsmith.on(IDENTITIES, move |_| {
        Some(answer(
            200,
            &json!({ "flags": [feature("banner", true, json!(*shared.lock()))] }),
            &[],
        ))
    });
    let Mirrored { flagsmith, nodes, .. } =
        Mirrored::with(Backend::Embedded, flagsmith, |node| node).await;
    let context = json!({ "user_id": "u", "plan": "pro" });
    let mut socket = Socket::subscribed(&nodes[0], CLIENT_KEY, context).await;
    assert_eq!(socket.held["configs"]["banner"], "own");
    let asked = &flagsmith.requests(IDENTITIES)[0];
    assert_eq!(asked.headers["x-environment-key"], CLIENT_KEY);
    assert_eq!(asked.json()["traits"][0]["transient"], true);

    *own.lock() = "changed";
    flagsmith.set_banner("new");
    socket.until_config("banner", "changed").await;
}

#[tokio::test]
async fn an_announced_change_is_not_acknowledged_while_the_api_is_behind() {
    let Mirrored { flagsmith, nodes, nats } =
        Mirrored::with(Backend::PerClient, Flagsmith::start().await, |node| node).await;
    let (mut socket, nats) =
        (Socket::subscribed(&nodes[0], CLIENT_KEY, json!({})).await, nats.unwrap());
    nats.until_client_consumers(1).await;
    let unacknowledged = async || pending(&nats.client_consumers().await[0]);
    nodes[1].publish(CLIENT_KEY, 1_700_000_100).await;
    flagsmith.until_polled(8).await;
    assert_eq!(unacknowledged().await, 1);

    flagsmith.set_banner("new");
    socket.until_config("banner", "new").await;
    eventually("both changes are acknowledged", async || unacknowledged().await == 0).await;
}
