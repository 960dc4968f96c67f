//! Client keys, and what a reload does to open streams.

use serde_json::json;

use crate::support::{Item, Node, Socket, Transport};

/// The digest is that of `test`.
const CONFIG: &str = r#"
[environments.env]
name = "pro duction"
keys = ["plain+s3cret", "sha256:9F86D081884C7D659A2FEAA0C55AD015A3BF4F1B2B0B822CD15D6C15B0F00A08", "env:MOBILE"]

[environments.vault]
keys = ["vault-s3cret"]
private = true
"#;

async fn node() -> Node {
    Node::embedded()
        .config(CONFIG)
        .set("MOBILE", "mobile-s3cret\n")
        .set("RUST_LOG", "debug")
        .start()
        .await
}

#[tokio::test]
async fn a_key_of_any_form_works_in_any_place_and_is_never_logged() {
    let node = node().await;
    for key in ["plain+s3cret", "test", "mobile-s3cret"] {
        for path in ["/api/v1/flags/events", "/v1/stream/pro%20duction/"] {
            node.open(Transport::Http11, path, &[("X-API-Key", key)]).await;
            node.open(Transport::Http2, path, &[("authorization", &format!("bearer {key}"))]).await;
            node.stream(&format!("{path}?api_key={key}")).await;
            node.stream(&format!("{path}?x=1&token={}", key.replace('+', "%2B"))).await;
        }
    }
    assert!(!(node.process.log() + &node.get("/metrics").await.body).contains("s3cret"));
}

#[tokio::test]
async fn an_unknown_key_is_401_and_another_environments_is_403() {
    let node = node().await;
    let private = [
        "/sse/environments/vault/stream",
        "/sse/environments/vault/latest",
        "/ofrep/v1/environments/vault/events",
    ];
    let digest = "sha256:9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08";
    for path in private.into_iter().chain(["/v1/stream/vault", "/api/v1/flags/events"]) {
        node.get(path).await.assert_error(401, "unauthorized", "X-API-Key");
        for wrong in ["", "wrong", digest, "env:MOBILE", crate::support::TOKEN] {
            node.get_with(path, ("x-api-key", wrong)).await.assert_error(401, "unauthorized", "");
        }
    }
    node.publish("vault", 1).await;
    for path in private.into_iter().chain(["/v1/stream/vault"]) {
        node.get(&format!("{path}?token=test")).await.assert_error(
            403,
            "forbidden",
            "another environment",
        );
        node.stream(&format!("{path}?token=vault-s3cret")).await;
    }
    node.stream("/sse/environments/env/stream?token=wrong").await;
}

#[tokio::test]
async fn a_reload_ends_the_streams_that_it_no_longer_admits_and_no_others() {
    let node = node().await;
    let path = |key| format!("/api/v1/flags/events?token={key}");
    let mut kept = node.stream(&path("test")).await;
    let mut socket = Socket::flags(&node, "mobile-s3cret").await;
    let doomed = [
        node.stream(&path("mobile-s3cret")).await,
        node.open(Transport::Http2, &path("mobile-s3cret"), &[]).await,
        node.subscribe("env").await,
    ];
    kept.change().await;

    node.reconfigure("[environments.env]\nkeys = ['test', 'new']\nprivate = true").await;
    for mut stream in doomed {
        assert_eq!(stream.ending().await, Item::End);
    }
    assert_eq!(socket.expect("error").await["code"], "unauthorized");
    assert_eq!(socket.next().await, Err(1008));
    node.stream(&path("new")).await;
    let id = node.announce("env", 1, json!({})).await;
    assert_eq!(kept.change().await.id, id);
}

#[tokio::test]
async fn a_bad_file_is_refused_and_the_old_config_stays() {
    let node = node().await;
    node.setup.write_config("[environments.vault]\nkeys = []\nprivat = true");
    node.process.logs(r#"line 3: unknown key \"privat\""#).await;
    assert_eq!(node.metric("reloads_failed_total").await, 1.0);
    assert_eq!(node.get("/sse/environments/vault/stream").await.status, 401);
    node.stream("/v1/stream/vault?token=vault-s3cret").await;
}
