//! `identities = "local"`, and the cases in which Flagsmith's API differs from its SDKs' engine.

use serde_json::{Value, json};

use super::{IDENTITIES, Mirrored, get, send, value_of};
use crate::support::{
    Backend, Flagsmith, Socket,
    documents::{feature, identity, push, segment, with_variant},
    flagsmith::{CLIENT_KEY, SERVER_KEY, UpdatedAt},
};

fn banner(value: &str) -> Value {
    feature("banner", true, json!(value))
}

async fn local(edit: impl FnOnce(&mut Value)) -> Mirrored {
    let flagsmith = Flagsmith::start().await;
    flagsmith.edit(UpdatedAt::Moves, |it| {
        push(&mut it["project"]["segments"], segment("pro", &[banner("for pro")]));
        edit(it);
    });
    Mirrored::with(Backend::Embedded, flagsmith, |node| {
        node.set("FLAGCAST_FLAGSMITH_IDENTITIES", "local")
    })
    .await
}

fn request(identifier: &str, plan: &str) -> Value {
    json!({ "identifier": identifier, "traits": [{ "trait_key": "plan", "trait_value": plan }] })
}

/// A POST and a WebSocket must agree on it.
async fn banner_of(mirrored: &Mirrored, identifier: &str, plan: &str) -> Value {
    let node = &mirrored.nodes[0];
    let answer = send(node, "POST", IDENTITIES, CLIENT_KEY, &request(identifier, plan)).await;
    let context = json!({ "user_id": identifier, "plan": plan });
    let socket = Socket::subscribed(node, CLIENT_KEY, context).await;
    assert_eq!(socket.held["configs"]["banner"], value_of("banner", &answer.json()["flags"]));
    socket.held["configs"]["banner"].clone()
}

#[tokio::test]
async fn an_identity_is_answered_from_the_copy_in_flagsmiths_shape() {
    let mirrored = local(|_| {}).await;
    let node = &mirrored.nodes[0];
    let answer = send(node, "POST", IDENTITIES, CLIENT_KEY, &request("u", "pro")).await.json();
    let traits =
        json!([{ "id": null, "trait_key": "plan", "trait_value": "pro", "transient": false }]);
    assert_eq!((&answer["identifier"], &answer["traits"]), (&json!("u"), &traits));
    assert_eq!(value_of("banner", &answer["flags"]), "for pro");
    let one = get(node, "/api/v1/identities?identifier=u&feature=banner", CLIENT_KEY).await.json();
    assert_eq!(one["feature_state_value"], "old");

    let nobody = get(node, IDENTITIES, CLIENT_KEY).await;
    assert_eq!((nobody.status, nobody.json()), (200, json!({ "detail": "Missing identifier" })));
    let keyless = json!({ "identifier": "u", "traits": [{ "trait_value": 1 }] });
    let refusal = send(node, "POST", IDENTITIES, CLIENT_KEY, &keyless).await;
    let errors = json!({ "traits": [{ "trait_key": ["This field is required."] }] });
    assert_eq!((refusal.status, refusal.json()), (400, errors));
    assert_eq!(mirrored.flagsmith.requests(IDENTITIES).len(), 0);
}

#[tokio::test]
async fn without_allow_client_traits_only_a_server_key_can_give_traits() {
    let mirrored = local(|it| it["allow_client_traits"] = false.into()).await;
    assert_eq!(banner_of(&mirrored, "u", "pro").await, "old");
    let trusted =
        send(&mirrored.nodes[0], "POST", IDENTITIES, SERVER_KEY, &request("u", "pro")).await;
    assert_eq!(value_of("banner", &trusted.json()["flags"]), "for pro");
}

#[tokio::test]
async fn an_override_is_for_exactly_its_identifier_and_has_its_variants() {
    let identifiers = ["007", "1.5", "1.50", "-0", "alice", "a,b"];
    let mirrored = local(|it| {
        it["identity_overrides"] = identifiers.map(|id| identity(id, &[banner(id)])).into();
        push(&mut it["identity_overrides"], identity("split", &[with_variant(banner("a"), "b")]));
    })
    .await;
    let others = [("7", "old"), ("0", "old"), ("a", "old"), (" alice ", "alice"), ("split", "b")];
    for (identifier, expected) in identifiers.map(|id| (id, id)).into_iter().chain(others) {
        assert_eq!(banner_of(&mirrored, identifier, "free").await, expected, "{identifier}");
    }
    assert_eq!(banner_of(&mirrored, "", "pro").await, "for pro");
}

#[tokio::test]
async fn a_setting_that_the_copy_cannot_follow_draws_one_warning() {
    for setting in
        ["use_identity_composite_key_for_hashing", "use_identity_overrides_in_local_eval"]
    {
        let mirrored = local(|it| it[setting] = false.into()).await;
        mirrored.flagsmith.set_banner("new");
        mirrored.until_banner("new").await;
        assert_eq!(banner_of(&mirrored, "u", "free").await, "new");
        assert_eq!(mirrored.nodes[0].process.log().matches(setting).count(), 1);
    }
}
