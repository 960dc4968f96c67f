//! Settings: what stops a node from starting, and what it picks up while it runs.

use std::{fs, process::Command, sync::Arc};

use crate::support::{
    Node, TOKEN,
    certificates::Certificates,
    client::Client,
    eventually,
    node::{BINARY, ports_in},
};

#[tokio::test]
async fn no_token_is_a_refusal() {
    let (code, log) = Node::embedded().set("SSE_AUTHENTICATION_TOKEN", "").refusal().await;
    assert_eq!(code, Some(2));
    assert!(log.contains("SSE_AUTHENTICATION_TOKEN: is required"), "{log}");
}

#[tokio::test]
async fn redis_without_nats_is_a_refusal_that_says_how_to_migrate() {
    let (code, log) = Node::embedded().set("REDIS_HOST", "redis").refusal().await;
    assert_eq!(code, Some(2));
    assert!(log.contains("REDIS_HOST") && log.contains("set NATS_URL"), "{log}");
}

#[tokio::test]
async fn all_bad_settings_are_reported_together() {
    let bad = [
        ("LISTEN_ADDR", ":eighty"),
        ("NATS_URL", "http://user:hunter2@nats"),
        ("NATS_CA", "/nowhere"),
        ("NATS_CERT", "/nowhere"),
        ("NATS_CREDS", "/dev/zero"),
        ("FLAGCAST_NAMESPACE", "a.b"),
        ("FLAGCAST_STREAM_REPLICAS", "9"),
        ("FLAGCAST_DELIVERY", "pigeon"),
        ("FLAGCAST_HEARTBEAT", "0"),
        ("FLAGCAST_DRAIN", "soon"),
        ("FLAGCAST_MAX_STREAMS", "-1"),
        ("FLAGCAST_LOG_FORMAT", "xml"),
    ];
    let (code, log) = bad
        .iter()
        .fold(Node::embedded(), |node, (name, value)| node.set(name, value))
        .refusal()
        .await;
    assert_eq!(code, Some(2));
    for (name, _) in bad {
        assert!(log.contains(&format!("{name}: ")), "{name} is missing from {log}");
    }
    assert!(!log.contains("hunter2"));
}

#[tokio::test]
async fn empty_variables_count_as_unset_and_the_log_names_the_store() {
    let empty = ["NATS_URL", "REDIS_HOST", "FLAGCAST_HEARTBEAT", "FLAGCAST_TLS_CERT", "RUST_LOG"];
    let node = empty.iter().fold(Node::embedded(), |node, name| node.set(name, "")).start().await;
    node.process.logs(r#""store":"embedded""#).await;
    assert!(node.setup.dir.path().join("flagcast-data/changes.redb").exists());
}

#[tokio::test]
async fn it_listens_on_each_address_and_says_when_one_is_taken() {
    let node = Node::embedded().set("LISTEN_ADDR", "127.0.0.1:0, localhost:0").start().await;
    let ports = ports_in(&node.process.log());
    assert_eq!(Client::plain(ports[1]).get("/livez").await.status, 200);

    let (code, log) =
        Node::embedded().set("LISTEN_ADDR", format!("127.0.0.1:{}", node.port)).refusal().await;
    assert_eq!(code, Some(1));
    assert!(log.contains("set LISTEN_ADDR"), "{log}");
}

#[test]
fn help_names_the_variables_but_no_secret() {
    let run = |arguments: &[&str]| {
        let mut command = Command::new(BINARY);
        command
            .args(arguments)
            .env("SSE_AUTHENTICATION_TOKEN", TOKEN)
            .env("NATS_URL", format!("nats://{TOKEN}@nats"));
        String::from_utf8(command.output().unwrap().stdout).unwrap()
    };
    let help = run(&["serve", "--help"]);
    assert!(
        help.contains("SSE_AUTHENTICATION_TOKEN")
            && help.contains("--nats-url")
            && !help.contains(TOKEN)
    );
    assert_eq!(run(&["--version"]), format!("flagcast {}\n", env!("CARGO_PKG_VERSION")));
}

#[tokio::test]
async fn a_renewed_token_file_is_picked_up_and_a_broken_one_is_not() {
    let setup = Node::embedded()
        .set("SSE_AUTHENTICATION_TOKEN", "")
        .set("SSE_AUTHENTICATION_TOKEN_FILE", "token");
    let file = setup.dir.path().join("token");
    fs::write(&file, "first\n").unwrap();
    let node = setup.start().await;
    assert_eq!(node.try_publish("prod", 1).await.status, 401);

    // As PowerShell saves it.
    let utf16: Vec<u8> =
        format!("\u{feff}{TOKEN}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(&file, utf16).unwrap();
    node.publish_with_retry("prod", 1).await;

    fs::write(&file, "").unwrap();
    node.process.logs("keeping the old publisher token").await;
    node.publish("prod", 2).await;
}

#[tokio::test]
async fn a_renewed_certificate_is_picked_up_and_open_streams_go_on() {
    let certificates = Arc::new(Certificates::new());
    let node = Node::embedded().tls(&certificates).start().await;
    let mut stream = node.subscribe("prod").await;

    let renewed = certificates.renew();
    eventually("the new certificate is served", async || {
        let tls = node.tls(node.tcp().await.unwrap(), "h2").await.unwrap();
        tls.get_ref().1.peer_certificates().unwrap()[0] == renewed
    })
    .await;
    node.publish("prod", 100).await;
    stream.reaches(100).await;
}
