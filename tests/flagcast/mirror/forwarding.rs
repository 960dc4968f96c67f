//! The requests that only Flagsmith can answer.

use std::time::Instant;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{IDENTITIES, Mirrored, banner, get, send, status, until_banner};
use crate::support::{
    Backend, Flagsmith,
    documents::{feature, push},
    flag_api::answer,
    flagsmith::{CLIENT_KEY, SERVER_KEY, UpdatedAt},
    node::Setup,
};

async fn forwarding() -> Mirrored {
    let forward = |node: Setup| node.set("FLAGCAST_FLAGSMITH_IDENTITIES", "forward");
    Mirrored::with(Backend::Embedded, Flagsmith::start().await, forward).await
}

#[tokio::test]
async fn a_request_goes_on_with_its_body_and_a_key_of_the_callers_own_kind() {
    let Mirrored { flagsmith, nodes, .. } = forwarding().await;
    let body = json!({ "identifier": "é" });
    for (method, path) in [
        ("POST", IDENTITIES),
        ("POST", "/api/v1/analytics/flags/"),
        ("POST", "/api/v1/traits/"),
        ("PUT", "/api/v1/traits/bulk/"),
        ("POST", "/api/v2/analytics/flags/"),
        ("POST", "/api/v1/traits/increment-value/"),
        ("POST", "/api/v1/bulk-identities/"),
    ] {
        flagsmith.serve(path, json!({ "flags": [], "from": path }), &[("set-cookie", "session=1")]);
        for (key, spelling) in [(CLIENT_KEY, path), (SERVER_KEY, path.trim_end_matches('/'))] {
            let answer = send(&nodes[0], method, spelling, key, &body).await;
            assert_eq!(answer.json()["from"], path);
            assert!(!answer.headers.contains_key("set-cookie"));
            let seen = flagsmith.requests(path).pop().unwrap();
            assert_eq!((seen.method.as_str(), seen.json()), (method, body.clone()));
            assert_eq!(seen.headers["x-environment-key"], key);
        }
        assert_eq!(send(&nodes[0], method, path, "unknown", &body).await.status, 403);
        assert_eq!(flagsmith.requests(path).len(), 2);
    }
    get(&nodes[0], &format!("{IDENTITIES}?identifier=a%26b&api_key=ours"), CLIENT_KEY).await;
    assert_eq!(flagsmith.requests(IDENTITIES)[2].uri.query(), Some("identifier=a%26b"));

    for path in ["/api/v1/projects/", "/api/v1/identities/../projects/"] {
        assert_eq!(get(&nodes[0], path, SERVER_KEY).await.status, 404);
    }
    let large = Value::from("x".repeat(256 << 10));
    assert_eq!(send(&nodes[0], "POST", IDENTITIES, CLIENT_KEY, &large).await.status, 413);
}

#[tokio::test]
async fn a_refusal_is_passed_back_and_a_failure_is_503() {
    let Mirrored { flagsmith, nodes, .. } = forwarding().await;
    let ask = async || send(&nodes[0], "POST", IDENTITIES, CLIENT_KEY, &json!({})).await;
    flagsmith.on(IDENTITIES, |_| Some(answer(400, &json!({ "traits": ["wrong"] }), &[])));
    let refusal = ask().await;
    assert_eq!((refusal.status, refusal.json()), (400, json!({ "traits": ["wrong"] })));

    let page = answer(200, &Value::Null, &[]).map(|_| "<html>Sign in</html>".into());
    let empty = answer(200, &Value::Null, &[]).map(|_| "".into());
    for response in [answer(500, &json!({}), &[]), answer(302, &json!({}), &[]), page, empty] {
        flagsmith.on(IDENTITIES, move |_| Some(response.clone()));
        let failure = ask().await;
        failure.assert_error(503, "flag_api_unavailable", "the flag API");
        assert!(failure.headers.contains_key("retry-after"));
    }
    assert_eq!(nodes[0].metric("mirror_refetches_failed_total").await, 4.0);
    assert_eq!(status(&nodes[0]).await["incidents"]["failed"], 4);
    assert_eq!(nodes[0].process.log().matches("requests for flags get 503").count(), 1);
}

#[tokio::test]
async fn a_forward_fails_only_after_it_has_waited_and_the_copy_is_still_served() {
    let Mirrored { flagsmith, nodes, .. } = forwarding().await;
    flagsmith.on(IDENTITIES, |_| None);
    let (path, began) = (format!("{IDENTITIES}?identifier=a"), Instant::now());
    let waiting = join_all(
        (0..200).map(async |_| (get(&nodes[0], &path, CLIENT_KEY).await, began.elapsed())),
    );
    let (failures, ()) = tokio::join!(waiting, async {
        flagsmith.until_requests(IDENTITIES, 1).await;
        assert_eq!(banner(&nodes[0]).await, "old");
    });
    for (failure, waited) in &failures {
        assert!(failure.status == 503 && waited.as_secs() >= 10, "after {waited:?}: {failure:?}");
        assert!(failure.headers.contains_key("retry-after"));
    }
    assert!(flagsmith.requests(IDENTITIES).len() < 20);
}

#[tokio::test]
async fn the_options_of_a_server_only_feature_are_not_for_a_client() {
    let Mirrored { flagsmith, nodes, .. } = forwarding().await;
    flagsmith.edit(UpdatedAt::Moves, |it| {
        push(&mut it["feature_states"], feature("secret_", true, json!(1)));
        it["project"]["server_key_only_feature_ids"] = json!([7]);
    });
    flagsmith.set_banner("new");
    until_banner(&nodes[0], "new").await;
    let path = |id: &str| format!("/api/v1/flags/{id}/multivariate-options/");
    ["6", "7"].into_iter().for_each(|id| flagsmith.serve(&path(id), json!({ "options": [] }), &[]));
    for (id, key, status) in [
        ("6", CLIENT_KEY, 200),
        ("7", SERVER_KEY, 200),
        ("7", CLIENT_KEY, 404),
        ("%2E%2E", SERVER_KEY, 404),
    ] {
        assert_eq!(get(&nodes[0], &path(id), key).await.status, status, "{id} with {key}");
    }
}
