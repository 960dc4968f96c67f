//! Streams through real proxies. The tuned configs are read from the docs.

use std::fs;

use crate::support::{Item, Node, Stream, process::repository, proxy::Proxy};

/// The documented config, between our two ports, with an idle timeout of twice our heartbeat.
fn documented(language: &str, node: &Node, port: u16) -> String {
    let page = fs::read_to_string(repository("docs/proxies.md")).unwrap();
    let config =
        page.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap();
    assert!(config.contains(" 30s"), "the idle timeout is twice the default heartbeat");
    let config =
        config.replace(" 30s", " 2s").replace("flagcast:8088", &format!("127.0.0.1:{}", node.port));
    config
        .replace("listen 80;", &format!("listen 127.0.0.1:{port};"))
        .replace("bind :80", &format!("bind 127.0.0.1:{port}"))
}

async fn start() -> Node {
    Node::embedded().set("FLAGCAST_HEARTBEAT", "1s").set("FLAGCAST_DRAIN", "0").start().await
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
    let node = start().await;
    let location = format!("location / {{ proxy_pass {}; proxy_read_timeout 2s; }}", node.url());
    check(
        &node,
        &Proxy::nginx(|port| format!("server {{ listen 127.0.0.1:{port}; {location} }}")).await,
    )
    .await;
}

#[tokio::test]
async fn the_documented_nginx_delivers_and_hides_the_private_routes() {
    let node = start().await;
    let proxy = Proxy::nginx(|port| documented("nginx", &node, port)).await;
    assert_eq!(
        (proxy.try_publish("prod", 1).await.status, proxy.get("/metrics").await.status),
        (404, 404)
    );
    check(&node, &proxy).await;
}

#[tokio::test]
async fn the_documented_haproxy_delivers_and_hides_the_private_routes() {
    let node = start().await;
    let proxy = Proxy::haproxy(|port| documented("haproxy", &node, port)).await;
    assert_eq!(
        (proxy.try_publish("prod", 1).await.status, proxy.get("/metrics").await.status),
        (404, 404)
    );
    check(&node, &proxy).await;
}
