//! `flagcast check`, facing real nginx that is set up well or badly.

use crate::{
    commands::expect,
    support::{Backend, Flagsmith, Install, Node, certificates::Certificates, proxy::Proxy},
};

async fn nginx_before(node: &Node, listen: &str, settings: &str) -> Proxy {
    let location = format!("location / {{ proxy_pass {}; {settings} }}", node.url());
    Proxy::nginx(|port| format!("server {{ listen 127.0.0.1:{port} {listen}; {location} }}")).await
}

#[tokio::test]
async fn check_passes_a_sound_proxy_and_shows_its_progress() {
    let node = Node::embedded().set("FLAGCAST_HEARTBEAT", "1s").start().await;
    let proxy = nginx_before(&node, "", "").await;
    expect(
        &["check", &proxy.url()],
        0,
        &["waiting for heartbeat 2", "1 s apart", "note   HTTP/2", "All is well"],
    )
    .await;
    expect(&["check", &node.url(), "--quick"], 0, &["ok     HTTP/2", "the change arrived"]).await;
}

#[tokio::test]
async fn check_names_what_is_wrong_with_a_proxy() {
    let node = Node::embedded().start().await;
    let cases = [
        ("proxy_ignore_headers X-Accel-Buffering;", "a proxy buffers"),
        ("gzip on; gzip_types text/event-stream;", "a proxy compresses"),
        ("proxy_read_timeout 3s;", "cut after 3 s of silence: a proxy's idle timeout"),
        (
            "proxy_hide_header Access-Control-Allow-Origin; proxy_read_timeout 1s;",
            "Allow-Origin is missing",
        ),
        (
            "add_header Access-Control-Allow-Origin *; proxy_read_timeout 1s;",
            "Allow-Origin comes twice",
        ),
        (
            "limit_except GET POST { deny all; } proxy_read_timeout 1s;",
            "Let the proxy pass OPTIONS on",
        ),
        ("limit_except GET OPTIONS { deny all; } proxy_read_timeout 1s;", "with --publish-url"),
        ("return 502;", "a node is ready behind it"),
        ("return 200 hello;", "Route /sse/environments/*/stream to flagcast"),
    ];
    futures_util::future::join_all(cases.map(async |(settings, phrase)| {
        expect(&["check", &nginx_before(&node, "", settings).await.url()], 1, &[phrase]).await;
    }))
    .await;
}

#[tokio::test]
async fn check_wants_http2_where_there_is_tls() {
    let (node, certificates) = (Node::embedded().start().await, Certificates::new());
    let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| certificates.path(name));
    for (protocols, code, phrase) in
        [("ssl http2", 0, "ok     HTTP/2"), ("ssl", 1, "FAULT  HTTP/2")]
    {
        let proxy = nginx_before(
            &node,
            &format!("{protocols}; ssl_certificate {cert:?}; ssl_certificate_key {key:?}"),
            "",
        )
        .await;
        let url = format!("https://127.0.0.1:{}", proxy.port);
        expect(
            &[
                "check",
                &url,
                "--quick",
                "--ca",
                ca.to_str().unwrap(),
                "--tls-server-name",
                "localhost",
            ],
            code,
            &[phrase],
        )
        .await;
        expect(&["check", &url, "--quick"], 1, &["with --ca"]).await;
    }
}

#[tokio::test]
async fn check_names_a_bad_token_another_install_and_a_store_that_is_down() {
    let (mut install, stranger) =
        (Install::start(Backend::PerClient).await, Node::embedded().start().await);
    let url = install.url();
    expect(&["check", &url, "--quick", "--publish-url", &install.publisher().url()], 0, &[]).await;
    expect(&["check", &url, "--quick", "--token", "wrong"], 1, &["token is wrong"]).await;
    expect(&["check", &url, "--publish-url", &stranger.url()], 1, &["did not arrive", "NATS_URL"])
        .await;
    install.nats_server().kill();
    expect(&["check", &url, "--quick"], 1, &["the store is down"]).await;
}

#[tokio::test]
async fn check_tries_a_websocket() {
    let node = Node::embedded().config("environments.a.keys = ['k']").start().await;
    let upgrades = "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; \
                    proxy_set_header Connection $http_connection;";
    for (settings, key, code, phrase) in [
        (upgrades, "k", 0, "ok     WebSocket it opens"),
        (upgrades, "other", 1, "does not know --key"),
        ("", "k", 1, "a proxy drops the upgrade"),
        ("", "", 0, "note   WebSocket"),
    ] {
        let proxy = nginx_before(&node, "", settings).await;
        expect(&["check", &proxy.url(), "--quick", "--key", key], code, &[phrase]).await;
    }
}

#[tokio::test]
async fn check_says_which_routes_are_missing_and_which_should_be_hidden() {
    let flagsmith = Flagsmith::start().await;
    let node = flagsmith.mirrored_by(Node::embedded()).start().await;
    let (hide, url) = ("location ~ (metrics|queue-change) { return 404; }", node.url());
    for (settings, code, phrases) in [
        ("", 0, &["leads to /metrics", "leads to queue-change", "ok     routes"][..]),
        (
            &format!("{hide} location /api/v1/identities/ {{ return 200; }}"),
            1,
            &["route /api/v1/identities/ to"],
        ),
        (
            &format!("{hide} location /api/ {{ return 404; }}"),
            0,
            &["Flagsmith is mirrored, but not at this URL"],
        ),
    ] {
        let proxy = nginx_before(&node, "", settings).await;
        let output =
            expect(&["check", &proxy.url(), "--quick", "--publish-url", &url], code, phrases).await;
        assert_eq!(output.contains("exposure"), settings.is_empty());
        assert!(!output.contains("Unleash"));
    }
    assert!(!node.process.log().contains("was refused"), "the check would set off an alert");
}

#[tokio::test]
async fn check_reaches_a_node_with_tls_under_an_address_that_its_certificate_lacks() {
    let certificates = std::sync::Arc::new(Certificates::new());
    certificates
        .self_sign("-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE");
    let node = Node::embedded().tls(&certificates).launch().await;
    let [public, forwarded] =
        ["localhost", "127.0.0.1"].map(|host| format!("https://{host}:{}", node.port));
    let ca = certificates.path("ca.pem");
    let check =
        ["check", &public, "--quick", "--ca", ca.to_str().unwrap(), "--publish-url", &forwarded];
    expect(&check, 0, &["the change arrived"]).await;
    let with_name = |name| [&check[..], &["--publish-tls-server-name", name]].concat();
    expect(&with_name("localhost"), 0, &[]).await;
    expect(&with_name("other.example"), 1, &["--publish-tls-server-name"]).await;
}
