//! `/api/client/features`, the forwarded routes, and who may call them.

use bytes::Bytes;
use futures_util::StreamExt;
use http::Request;
use serde_json::{Value, json};

use super::{Mirrored, Sdk, get_features};
use crate::{
    mirror,
    support::{
        Backend, Flagsmith, Nats, Node, eventually,
        flagsmith::SERVER_KEY,
        seconds,
        unleash::{ALL_PROJECTS, FEATURES, FRONTEND, ONE_PROJECT, Unleash, feature, segment},
        within,
    },
};

const SPEC: (&str, &str) = ("unleash-client-spec", "4.2.0");

fn names(body: &Value) -> Vec<&str> {
    body["features"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect()
}

#[tokio::test]
async fn features_come_from_the_copy_with_the_servers_filters() {
    let Mirrored { unleash, nodes, .. } = Mirrored::start(Backend::Embedded, |it| it).await;
    for (token, query, expected) in [
        (ALL_PROJECTS, "", &["checkout", "dark-mode"][..]),
        (ALL_PROJECTS, "?project=shop&environment=other", &["checkout"]),
        (ALL_PROJECTS, "?project%5B0%5D=none&project%5B1%5D=default", &["dark-mode"]),
        (ALL_PROJECTS, "?project=*&namePrefix=dark_", &["dark-mode"]),
        (ONE_PROJECT, "?project=default", &["checkout"]),
        (ONE_PROJECT, "?namePrefix=dark", &[]),
    ] {
        let answer = get_features(&nodes[0], token, query, &[SPEC]).await;
        assert_eq!(names(&answer.json()), expected, "{token} {query}");
        assert!(!answer.headers.contains_key("fetch-mode"));
    }
    assert!(unleash.requests(FEATURES).iter().all(|seen| seen.uri.query().is_none()));
    assert_eq!(get_features(&nodes[0], ALL_PROJECTS, "?tag=simple:web", &[SPEC]).await.status, 200);
    assert!(
        unleash.requests(FEATURES).iter().any(|seen| seen.uri.query() == Some("tag=simple:web"))
    );
    assert_eq!(get_features(&nodes[0], ALL_PROJECTS, "?project=a,b", &[]).await.status, 400);
    assert_eq!(get_features(&nodes[0], ALL_PROJECTS, "", &[(SPEC.0, "v5")]).await.status, 400);
}

#[tokio::test]
async fn segments_are_inlined_for_an_old_sdk_and_unknown_fields_pass() {
    let Mirrored { unleash, nodes, .. } = Mirrored::start(Backend::Embedded, |it| it).await;
    let before = get_features(&nodes[0], ONE_PROJECT, "", &[SPEC]).await;
    let etag = ("if-none-match", before.headers["etag"].to_str().unwrap());
    assert_eq!(get_features(&nodes[0], ONE_PROJECT, "", &[SPEC, etag]).await.status, 304);

    let mut checkout = feature("checkout", "shop", true);
    (checkout["strategies"][0]["segments"], checkout["novel"]) = (json!([7]), json!({ "a": 1 }));
    unleash.edit(|state| {
        (state.features[1], state.segments) = (checkout.clone(), vec![segment(7, "a")])
    });
    eventually("the edit shows", async || {
        get_features(&nodes[0], ONE_PROJECT, "", &[SPEC, etag]).await.status == 200
    })
    .await;
    let new = get_features(&nodes[0], ONE_PROJECT, "", &[SPEC]).await.json();
    assert_eq!(
        [&new["features"][0], &new["segments"][0], &new["unknown"], &new["version"]],
        [&checkout, &segment(7, "a"), &json!([1]), &json!(2)]
    );
    for headers in [&[][..], &[(SPEC.0, "4.1.9")]] {
        let old = get_features(&nodes[0], ONE_PROJECT, "", headers).await.json();
        let strategy = &old["features"][0]["strategies"][0];
        assert_eq!(strategy["constraints"], segment(7, "a")["constraints"]);
        assert!(
            strategy["segments"].is_null()
                && old["segments"].is_null()
                && old["features"][0]["novel"]["a"] == 1
        );
    }
    let packed = get_features(&nodes[0], ONE_PROJECT, "", &[("accept-encoding", "gzip")]).await;
    assert_eq!(packed.headers["content-encoding"], "gzip");
}

#[tokio::test]
async fn one_node_polls_with_the_etag_and_usage_is_forwarded() {
    let Mirrored { unleash, nodes, nats: _nats } =
        Mirrored::start(Backend::Shared, |it| it.set("FLAGCAST_UNLEASH_TOKENS", ALL_PROJECTS))
            .await;
    Sdk::hydrated(&nodes[1], ALL_PROJECTS).await;
    unleash.until_polled(3).await;
    assert!(unleash.requests(FEATURES).pop().unwrap().headers.contains_key("if-none-match"));
    let polling = [mirror::status(&nodes[0]).await, mirror::status(&nodes[1]).await]
        .map(|it| it["polling"] == true);
    assert_ne!(polling[0], polling[1]);

    for path in ["/api/client/register", "/api/client/metrics"] {
        let request = Request::post(path).header("authorization", format!("bearer {ALL_PROJECTS}"));
        let request = request.header("unleash-appname", "shop").header("cookie", "mine");
        assert_eq!(
            nodes[0].send(request.body(Bytes::from(r#"{"a":1}"#)).unwrap()).await.status,
            202
        );
        let seen = unleash.requests(path).remove(0);
        assert_eq!(
            [&seen.headers["authorization"], &seen.headers["unleash-appname"]],
            [ALL_PROJECTS, "shop"]
        );
        assert!(seen.json()["a"] == 1 && !seen.headers.contains_key("cookie"));
    }
}

#[tokio::test]
async fn only_a_configured_token_opens_only_unleashs_routes_and_none_leaks() {
    let flagsmith = Flagsmith::start().await;
    let tokens =
        format!("['Bearer {ALL_PROJECTS}',\r\n \"{FRONTEND}\", []:production.s3cret-many]");
    let Mirrored { unleash, nodes, nats } = Mirrored::start(Backend::PerClient, |it| {
        flagsmith.mirrored_by(it).set("FLAGCAST_UNLEASH_TOKENS", &tokens).set("RUST_LOG", "debug")
    })
    .await;
    let (node, mut traffic) =
        (&nodes[0], nats.as_ref().unwrap().client().await.subscribe("flagcast.>").await.unwrap());
    let mut sdk = Sdk::hydrated(node, ALL_PROJECTS).await;
    node.process.logs("does not serve frontend tokens").await;
    assert!(
        unleash
            .requests(FEATURES)
            .iter()
            .any(|it| it.headers["authorization"] == "[]:production.s3cret-many")
    );
    for token in ["", "Bearer ", ONE_PROJECT, FRONTEND, SERVER_KEY, "*:production"] {
        assert_eq!(get_features(node, token, "", &[]).await.status, 401, "{token}");
    }
    let frontend = node.get("/api/frontend").await;
    assert!(frontend.status == 404 && frontend.body.contains("not serve frontend tokens"));

    unleash.set_dark_mode(true);
    sdk.until_dark_mode(true).await;
    let mut seen = node.process.log()
        + &node.get("/metrics").await.body
        + &node.get("/health/mirrors").await.body;
    let environment = loop {
        let message = traffic.next().await.unwrap();
        seen += &format!("{} {}", message.subject, String::from_utf8_lossy(&message.payload));
        if let Some(digest) = message.subject.strip_prefix("flagcast.change.%2A%3Aproduction-") {
            break format!("*:production-{digest}");
        }
    };
    assert!(!seen.contains("s3cret"), "{seen}");
    for key in [ALL_PROJECTS, &environment] {
        assert_eq!(mirror::get(node, mirror::FLAGS, key).await.status, 403);
        assert_eq!(node.get_with("/api/v1/flags/events", ("x-api-key", key)).await.status, 401);
    }
}

#[tokio::test]
async fn the_url_works_with_or_without_api_and_an_admin_token_is_refused() {
    let unleash = Unleash::start().await;
    for end in ["", "/", "/api", FEATURES] {
        let node = unleash
            .mirrored_by(Node::embedded())
            .set("FLAGCAST_UNLEASH_URL", unleash.url() + end)
            .start()
            .await;
        Sdk::hydrated(&node, ALL_PROJECTS).await;
    }
    let (code, log) = unleash
        .mirrored_by(Node::embedded())
        .set("FLAGCAST_UNLEASH_TOKENS", "*:*.s3cret")
        .refusal()
        .await;
    assert!(code == Some(2) && log.contains("admin token") && !log.contains("s3cret"), "{log}");
}

#[tokio::test]
async fn an_edit_that_leaves_the_etag_as_it_is_shows_within_a_minute() {
    let Mirrored { unleash, nodes, .. } = Mirrored::start(Backend::Embedded, |it| it).await;
    let features = async || get_features(&nodes[0], ALL_PROJECTS, "", &[SPEC]).await.json();
    assert_eq!(names(&features().await).len(), 2);
    unleash.state.lock().features.pop();
    within(seconds(75), "it is gone", async || names(&features().await).len() == 1).await;
}

#[tokio::test]
async fn a_few_seconds_of_401_reach_no_sdk() {
    let Mirrored { unleash, nodes, .. } = Mirrored::start(Backend::Embedded, |it| it).await;
    let (node, mut sdk) = (&nodes[0], Sdk::hydrated(&nodes[0], ALL_PROJECTS).await);
    let tokens = std::mem::take(&mut unleash.state.lock().tokens);
    mirror::until_status(node, |it| it["fault"]["cause"] == "key_refused").await;
    unleash.until_polled(6).await;
    assert_eq!(get_features(node, ALL_PROJECTS, "", &[]).await.status, 200);
    assert_eq!(get_features(node, ALL_PROJECTS, "?tag=simple:web", &[]).await.status, 503);

    unleash.state.lock().tokens = tokens;
    unleash.set_dark_mode(true);
    sdk.until_dark_mode(true).await;
}

#[tokio::test]
async fn a_304_brings_back_no_document_that_another_node_has_replaced() {
    let (nats, unleash) = tokio::join!(Nats::start(), Unleash::start());
    let setup = || {
        unleash
            .mirrored_by(Node::on(&nats.url(), Backend::Shared))
            .set("FLAGCAST_UNLEASH_TOKENS", ALL_PROJECTS)
    };
    let count = async |node: &Node| {
        names(&get_features(node, ALL_PROJECTS, "", &[SPEC]).await.json()).len()
    };
    let first = setup().start().await;
    assert_eq!(count(&first).await, 2);
    first.process.freeze().await;
    unleash.state.lock().features.pop();
    let mut second = setup().start().await;
    eventually("the other node has found it", async || count(&second).await == 1).await;

    first.process.signal(libc::SIGCONT);
    assert_eq!(count(&first).await, 1);
    second.process.kill();
    unleash.until_polled(6).await;
    assert_eq!(count(&first).await, 1);
}
