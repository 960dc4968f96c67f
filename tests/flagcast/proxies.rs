//! Streams through real proxies. The tuned configs are read from the docs.

use bytes::Bytes;
use http::Request;
use serde_json::json;

use crate::{
    dialects::{FEATURE_SIGNALS, FLIPSWITCH, OFREP},
    mirror,
    support::{
        FlagApi, Flagsmith, Item, Node, Socket, Stream,
        node::{ADMIN_TOKEN, Setup},
        proxy::Proxy,
        seconds,
    },
    values::{config, set_banner},
};

/// The documented config, between our two ports, with an idle timeout of twice our heartbeat.
fn documented(language: &str, node: &Node, port: u16) -> String {
    let config = crate::support::examples_in("proxies.md", language).remove(0);
    assert!(config.contains(" 30s"), "the idle timeout is twice the default heartbeat");
    let config =
        config.replace(" 30s", " 2s").replace("flagcast:8088", &format!("127.0.0.1:{}", node.port));
    config
        .replace("listen 80;", &format!("listen 127.0.0.1:{port};"))
        .replace("bind :80", &format!("bind 127.0.0.1:{port}"))
}

fn setup() -> Setup {
    Node::embedded().set("FLAGCAST_HEARTBEAT", "1s").set("FLAGCAST_DRAIN", "0")
}

async fn with_every_route() -> (Node, FlagApi) {
    let (api, flagsmith) = tokio::join!(FlagApi::start(), Flagsmith::start());
    set_banner(&api, 1, "old");
    let setup = flagsmith.mirrored_by(setup()).config(&config(&api, "flagsmith"));
    (setup.set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN).start().await, api)
}

async fn check_private_routes(node: &Node, proxy: &Proxy) {
    assert_eq!(proxy.try_publish("prod", 1).await.status, 404);
    for path in ["/metrics", "/health/mirrors", "/console", "/stream/tail", "/stream/tail/events"] {
        assert_ne!(node.get(path).await.status, 404, "{path}");
        assert_eq!(proxy.get(path).await.status, 404, "{path}");
    }
    // Decoded and tidied, this path is FeatureSignals' stream.
    let status = proxy.try_publish("..%2F..%2Fv1%2Fstream", 1).await.status;
    assert!(matches!(status, 403 | 404), "{status}");
}

async fn check_client_routes(node: &Node, api: &FlagApi, proxy: &Proxy) {
    assert_eq!(mirror::banner(proxy).await, "old");
    for path in
        ["environment-document/", "identities", "analytics/flags/", "traits/", "traits/bulk/"]
    {
        let preflight = Request::options(format!("/api/v1/{path}")).body(Bytes::new()).unwrap();
        assert_eq!(proxy.send(preflight).await.status, 200, "{path}");
    }
    let mut streams = Vec::new();
    for path in [FLIPSWITCH, FEATURE_SIGNALS, OFREP] {
        let preflight = Request::options(path).body(Bytes::new()).unwrap();
        assert_eq!(proxy.send(preflight).await.status, 204, "{path}");
        let mut stream = proxy.stream(path).await;
        stream.change().await;
        streams.push(stream);
    }
    let mut socket = Socket::subscribed(proxy, "key", json!({})).await;
    assert_eq!(socket.held["configs"]["banner"], "old");
    // For longer than the idle timeout, only the node's pings keep it open.
    let heard = tokio::time::timeout(seconds(5), socket.listen()).await;
    assert!(heard.is_err(), "{heard:?}");

    set_banner(api, 2, "new");
    let id = node.publish("env", 2).await;
    socket.until_config("banner", "new").await;
    socket.ping().await;
    for stream in &mut streams {
        assert_eq!(stream.change().await.id, id);
    }
    assert_eq!(proxy.get("/sse/environments/env/latest").await.json()["id"], id);
}

async fn check(node: &Node, proxy: &Proxy) {
    let mut stream: Stream = proxy.subscribe("a%2Fb").await;
    node.publish("a%2Fb", 100).await;
    stream.reaches(100).await;
    for _ in 0..5 {
        assert_eq!(stream.events_until_heartbeat().await, []);
    }
    node.publish("a%2Fb", 200).await;
    stream.reaches(200).await;
    node.process.signal(libc::SIGTERM);
    assert_eq!(stream.ending().await, Item::End);
}

#[tokio::test]
async fn a_bare_nginx_proxy_pass_delivers_unbuffered() {
    let node = setup().start().await;
    let location = format!("location / {{ proxy_pass {}; proxy_read_timeout 2s; }}", node.url());
    check(
        &node,
        &Proxy::nginx(|port| format!("server {{ listen 127.0.0.1:{port}; {location} }}")).await,
    )
    .await;
}

#[tokio::test]
async fn the_documented_nginx_carries_every_client_route_and_no_other() {
    let (node, api) = with_every_route().await;
    let proxy = Proxy::nginx(|port| documented("nginx", &node, port)).await;
    check_private_routes(&node, &proxy).await;
    check_client_routes(&node, &api, &proxy).await;
    check(&node, &proxy).await;
}

#[tokio::test]
async fn the_documented_haproxy_carries_every_client_route_and_no_other() {
    let (node, api) = with_every_route().await;
    let proxy = Proxy::haproxy(|port| documented("haproxy", &node, port)).await;
    check_private_routes(&node, &proxy).await;
    check_client_routes(&node, &api, &proxy).await;
    check(&node, &proxy).await;
}
