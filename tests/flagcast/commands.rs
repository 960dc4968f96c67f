//! `publish`, `watch`, `check` and `completions`. `check` faces real, misconfigured nginx.

use std::process::Command;

use serde_json::Value;

use crate::support::{
    Backend, Install, Node, TOKEN,
    certificates::Certificates,
    eventually,
    link::Link,
    node::BINARY,
    process::{Process, free_port},
    proxy::Proxy,
    seconds,
};

fn spawn(arguments: &[&str]) -> Process {
    Process::spawn(
        Command::new(BINARY).args(arguments).env_clear().env("SSE_AUTHENTICATION_TOKEN", TOKEN),
    )
}

/// Runs a command to its end, and returns what it printed.
async fn expect(arguments: &[&str], code: i32, phrases: &[&str]) -> String {
    let mut process = spawn(arguments);
    assert_eq!(process.exit_code(seconds(40)).await, Some(code), "{arguments:?}");
    let output = process.log();
    for phrase in phrases {
        assert!(output.contains(phrase), "{phrase:?} is missing from the output of {arguments:?}");
    }
    assert!(!output.contains(TOKEN));
    output
}

#[tokio::test]
async fn publish_sends_the_time_now_or_the_one_given() {
    let node = Node::embedded().start().await;
    let mut stream = node.subscribe("a%20b").await;
    let id = expect(
        &["publish", "a b", "--url", &node.url(), "--updated-at", "2024-12-26 16:18:08.000001"],
        0,
        &[],
    )
    .await;
    let event = stream.change().await;
    assert_eq!(
        (event.id.as_str(), event.data.as_str()),
        (id.trim(), r#"{"updated_at": 1735229888.000001}"#)
    );

    let before = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as f64;
    expect(&["publish", "a b", "--url", &format!("127.0.0.1:{}/", node.port)], 0, &[]).await;
    assert!(stream.change().await.time() >= before);
}

#[tokio::test]
async fn publish_can_name_a_flag_and_watch_can_follow_a_private_environment() {
    let node =
        Node::embedded().config("environments.a = { keys = ['k'], private = true }").start().await;
    let mut stream = crate::dialects::following(&node, "/v1/stream/a?token=k").await;
    let url = node.url();
    let id =
        expect(&["publish", "a", "--url", &url, "--flag-key", "dark", "--action", "off"], 0, &[])
            .await;
    let event = stream.change().await.json();
    assert_eq!([&event["flag_id"], &event["action"]], ["dark", "off"]);

    expect(&["watch", "a", "--url", &url], 1, &["--key"]).await;
    spawn(&["watch", "a", "--url", &url, "--key", "k", "--json"]).logs(id.trim()).await;
}

#[tokio::test]
async fn publish_says_what_to_do_about_each_failure() {
    let node = Node::embedded().start().await;
    let (url, nowhere) = (node.url(), format!("127.0.0.1:{}", free_port()));
    expect(&["publish", "prod", "--url", &url, "--token", "wrong"], 1, &["token is wrong"]).await;
    expect(
        &["publish", "prod", "--url", &url, "--token", ""],
        2,
        &["set SSE_AUTHENTICATION_TOKEN"],
    )
    .await;
    expect(
        &["publish", "prod", "--url", &url, "--updated-at", "2999-01-01T00:00Z"],
        1,
        &["24 hours ahead"],
    )
    .await;
    expect(
        &["publish", "prod", "--url", &url, "--updated-at", "2024-12-26"],
        2,
        &["without a time of day"],
    )
    .await;
    expect(&["publish", "prod", "--url", &nowhere], 1, &["cannot reach", "Check the address"])
        .await;
}

#[tokio::test]
async fn watch_notices_a_dead_link_and_resumes_where_it_was() {
    let node = Node::embedded().set("FLAGCAST_HEARTBEAT", "500ms").start().await;
    let link = Link::to(node.port).await;
    let first = node.publish("prod", 100).await;
    let watch = spawn(&[
        "watch",
        "prod",
        "--json",
        "--heartbeat",
        "500ms",
        "--url",
        &format!("127.0.0.1:{}", link.port),
    ]);
    watch.logs(&first).await;

    link.swallow();
    link.heal();
    watch.logs("two heartbeats did not come").await;
    eventually("it is back", async || watch.log().matches("connected to").count() >= 2).await;
    assert_eq!(node.metric(r#"writes_total{kind="event"}"#).await, 1.0, "it said where it was");

    link.swallow();
    let second = node.publish("prod", 200).await;
    link.heal();
    watch.logs(&second).await;
    let lines: Vec<Value> =
        watch.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    assert_eq!(
        lines.iter().map(|line| line["data"]["updated_at"].as_f64().unwrap()).collect::<Vec<_>>(),
        [100.0, 200.0]
    );
    assert!(lines[1]["delay_ms"].is_number() && lines[1]["id"] == second);
}

#[tokio::test]
async fn watch_waits_for_a_node_but_gives_up_on_a_wrong_url() {
    let address = format!("127.0.0.1:{}", free_port());
    let watch = spawn(&["watch", "prod", "--url", &address]);
    watch.logs("trying again in").await;
    let node = Node::embedded().set("LISTEN_ADDR", &address).start().await;
    node.publish("prod", 100).await;
    watch.logs(r#"environment_updated  {"updated_at": 100.0}  delay "#).await;

    expect(
        &["watch", "prod", "--url", &format!("{address}/elsewhere")],
        1,
        &["404", "flagcast check"],
    )
    .await;
}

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
async fn bash_completes_the_commands() {
    let script = format!(
        "source <({BINARY} completions bash); COMP_WORDS=(flagcast wa); COMP_CWORD=1; _flagcast flagcast wa flagcast; echo $COMPREPLY"
    );
    assert_eq!(Command::new("bash").args(["-c", &script]).output().unwrap().stdout, b"watch\n");
}
