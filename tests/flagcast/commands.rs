//! `publish`, `watch`, `validate` and `completions`.

use std::process::Command;

use serde_json::Value;

use crate::support::{
    Node, TOKEN, eventually,
    link::Link,
    node::BINARY,
    process::{Process, free_port},
    seconds,
};

pub fn spawn(arguments: &[&str]) -> Process {
    Process::spawn(
        Command::new(BINARY).args(arguments).env_clear().env("SSE_AUTHENTICATION_TOKEN", TOKEN),
    )
}

/// Runs a command to its end, and returns what it printed.
pub async fn expect(arguments: &[&str], code: i32, phrases: &[&str]) -> String {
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
    expect(&["publish", "prod", "--url", &format!("{url}/api/v1/")], 1, &["not its root"]).await;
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

#[tokio::test]
async fn validate_finds_what_serve_would_and_touches_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (config, data) = (folder.path().join("flagcast.toml"), folder.path().join("data"));
    let peer = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = peer.local_addr().unwrap().to_string();
    let validate = |text: &str, variables: &[(&str, &str)]| {
        std::fs::write(&config, text).unwrap();
        let mut command = Command::new(BINARY);
        command.arg("validate").env_clear().envs(variables.iter().copied());
        command.env("FLAGCAST_CONFIG", &config).env("FLAGCAST_DATA_DIR", &data);
        let output = command
            .env("LISTEN_ADDR", &address)
            .env("SSE_AUTHENTICATION_TOKEN", TOKEN)
            .output()
            .unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        (output.status.code(), out, errors)
    };
    let source = format!("[[sources]]\nkind = 'postgres'\nurl = 'postgres://me@{address}/flags'");
    let mirror =
        [("FLAGCAST_FLAGSMITH_URL", &*address), ("FLAGCAST_FLAGSMITH_KEYS", "ser.abcdefghij")];
    for variables in [&mirror[..], &[("NATS_URL", &address)]] {
        let (code, out, errors) = validate(&source, variables);
        assert_eq!((code, &*out), (Some(0), "The settings are valid.\n"), "{errors}");
    }
    assert!(validate(&source, &mirror).2.contains("warning: the URL of 127.0.0.1"));

    let (code, out, errors) = validate("\n[enviroments.a]", &[("FLAGCAST_HEARTBEAT", "soon")]);
    assert_eq!((code, &*out), (Some(2), ""));
    assert!(errors.contains("FLAGCAST_HEARTBEAT") && errors.contains("line 2"), "{errors}");
    peer.set_nonblocking(true).unwrap();
    assert!(peer.accept().is_err() && !data.exists());
}

#[tokio::test]
async fn bash_completes_the_commands() {
    let script = format!(
        "source <({BINARY} completions bash); COMP_WORDS=(flagcast wa); COMP_CWORD=1; _flagcast flagcast wa flagcast; echo $COMPREPLY"
    );
    assert_eq!(Command::new("bash").args(["-c", &script]).output().unwrap().stdout, b"watch\n");
}
