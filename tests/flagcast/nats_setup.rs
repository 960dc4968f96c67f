//! A node's first contact with NATS: the stream, and each way to log in.

use std::fs;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures_util::future::join_all;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::support::{Backend, Nats, Node, certificates::Certificates, node::Setup};

async fn check_it_delivers(setup: Setup) -> Node {
    let node = setup.set("RUST_LOG", "trace").start().await;
    let mut stream = node.subscribe("prod").await;
    node.until_metric("client_consumers", 1).await;
    node.publish("prod", 100).await;
    stream.reaches(100).await;
    node
}

#[tokio::test]
async fn many_nodes_that_start_at_once_share_one_replicated_stream() {
    let nats = Nats::cluster().await;
    let setups =
        (0..6).map(|_| Node::on(&nats.url(), Backend::PerClient).set("REDIS_HOST", "left-over"));
    let nodes = join_all(setups.map(Setup::start)).await;
    nodes[0].process.logs(r#""store":"jetstream","delivery":"per-client""#).await;

    let mut streams = join_all(nodes.iter().map(|node| node.subscribe("prod"))).await;
    let id = nodes[0].publish("prod", 100).await;
    for stream in &mut streams {
        assert_eq!(stream.change().await.id, id);
    }
    assert_eq!(nats.stream().await["config"]["num_replicas"], 3);
}

#[tokio::test]
async fn namespaces_share_a_server_and_nothing_else() {
    let nats = Nats::start().await;
    let start = |namespace| {
        Node::on(&nats.url(), Backend::Shared).set("FLAGCAST_NAMESPACE", namespace).start()
    };
    let (blue, green) = tokio::join!(start("blue"), start("green"));
    let mut stream = green.subscribe("prod").await;
    blue.publish("prod", 200).await;
    green.publish("prod", 100).await;
    assert_eq!(stream.change().await.time(), 100.0);
}

#[tokio::test]
async fn an_existing_stream_is_used_as_it_is() {
    let nats = Nats::start().await;
    let config = json!({ "name": "flagcast", "subjects": ["flagcast.>", "more.*"], "max_msgs_per_subject": 500 });
    let before = nats.api("STREAM.CREATE.flagcast", config).await;

    let node = check_it_delivers(Node::on(&nats.url(), Backend::PerClient)).await;
    node.process.logs("max_consumers").await;
    assert_eq!(nats.stream().await["config"], before["config"]);
}

#[tokio::test]
async fn a_stream_that_will_not_do_is_named_and_left_alone() {
    let nats = Nats::start().await;
    let config = json!({ "name": "flagcast", "subjects": ["orders.*"], "retention": "workqueue", "max_age": 3_600_000_000_000_u64 });
    let before = nats.api("STREAM.CREATE.flagcast", config).await;

    let (code, log) = Node::on(&nats.url(), Backend::PerClient).refusal().await;
    assert_eq!(code, Some(1));
    for cause in ["flagcast.change.*", "retention", "max_age", "FLAGCAST_NAMESPACE"] {
        assert!(log.contains(cause), "{cause} is missing from {log}");
    }
    assert_eq!(nats.stream().await["config"], before["config"]);
}

#[tokio::test]
async fn a_server_without_jetstream_is_named_as_the_cause() {
    let nats = Nats::with_config("jetstream: false").await;
    let node = Node::on(&nats.url(), Backend::PerClient).launch().await;
    node.process.logs("start NATS with -js").await;
    assert_eq!(node.get("/health/readiness/").await.status, 503);
}

#[tokio::test]
async fn a_password_or_token_in_the_url_logs_in_and_is_never_logged() {
    for (config, good) in [
        (r#"authorization { user: app, password: "hunter2@/:," }"#, "app:hunter2%40%2F%3A%2C"),
        ("authorization { token: hunter2 }", "hunter2"),
    ] {
        let nats = Nats::with_config(config).await;
        let url = |login: &str| nats.url().replace("://", &format!("://{login}@"));
        let admitted = check_it_delivers(Node::on(&url(good), Backend::PerClient)).await;

        let refused = Node::on(&url(&format!("{good}x")), Backend::PerClient)
            .set("RUST_LOG", "trace")
            .launch()
            .await;
        refused.process.logs("authorization violation").await;
        for node in [admitted, refused] {
            let told = node.try_publish("prod", 1).await.body;
            assert!(!(node.process.log() + &told).contains("hunter2"));
        }
    }
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let claims = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": claims });
    let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[tokio::test]
async fn a_creds_file_logs_in() {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let (system, account) = (KeyPair::new_account(), KeyPair::new_account());
    let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1, "mem_storage": -1, "streams": -1, "consumer": -1 });
    let nats = Nats::with_config(&format!(
        "operator: {:?}\nsystem_account: {system_key}\nresolver: MEMORY\nresolver_preload {{ {system_key}: {:?}, {}: {:?} }}",
        jwt(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        jwt(&operator, &system, json!({ "type": "account", "version": 2 })),
        account.public_key(),
        jwt(&operator, &account, json!({ "type": "account", "version": 2, "limits": limits })),
        system_key = system.public_key(),
    ))
    .await;

    let user_jwt = jwt(
        &account,
        &user,
        json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 }),
    );
    let seed = user.seed().unwrap();
    let block =
        |what, text| format!("-----BEGIN {what}-----\r\n{text}\r\n------END {what}------\r\n\r\n");
    let setup = Node::on(&nats.url(), Backend::PerClient).set("NATS_CREDS", "user.creds");
    let creds = block("NATS USER JWT", &user_jwt) + &block("USER NKEY SEED", &seed);
    fs::write(setup.dir.path().join("user.creds"), creds).unwrap();

    let log = check_it_delivers(setup).await.process.log();
    assert!(!log.contains(&seed) && !log.contains(&user_jwt));
}

#[tokio::test]
async fn tls_works_both_ways_and_an_unknown_authority_is_refused() {
    let certificates = Certificates::new();
    let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| certificates.path(name));
    let nats = Nats::with_config(&format!(
        "tls {{ ca_file: {ca:?}, cert_file: {cert:?}, key_file: {key:?}, verify: true }}"
    ))
    .await;
    let setup =
        || Node::on(&nats.url(), Backend::PerClient).set("NATS_CERT", &cert).set("NATS_KEY", &key);
    check_it_delivers(setup().set("NATS_CA", &ca)).await;

    let stranger = Certificates::new();
    let node = setup().set("NATS_CA", stranger.path("ca.pem")).launch().await;
    node.process.logs("certificate").await;
    assert_eq!(node.get("/readyz").await.status, 503);
}
