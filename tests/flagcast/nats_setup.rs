//! A node's first contact with NATS: the stream, and each way to log in.

use std::fs;

use futures_util::future::join_all;
use serde_json::json;

use crate::{
    released::webhook,
    support::{
        Backend, FlagApi, Nats, Node,
        certificates::Certificates,
        eventually,
        node::Setup,
        operator::{Operator, jetstream_limits},
        process::free_port,
    },
};

pub async fn check_it_delivers(setup: Setup) -> Node {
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

fn with_creds(nats: &Nats, creds: &str) -> Setup {
    let setup = Node::on(&nats.url(), Backend::PerClient).set("NATS_CREDS", "user.creds");
    fs::write(setup.dir.path().join("user.creds"), creds).unwrap();
    setup
}

#[tokio::test]
async fn a_creds_file_logs_in_and_a_renewed_one_takes_over() {
    let operator = Operator::unlimited();
    let nats = Nats::with_config(&operator.config).await;
    let user = operator.user(jiff::Timestamp::now().as_second() + 6);
    let node = check_it_delivers(with_creds(&nats, &user.creds())).await;
    node.process.logs("NATS_CREDS").await;
    node.until_status("/readyz", 503).await;

    fs::write(node.setup.dir.path().join("user.creds"), operator.user(0).creds()).unwrap();
    node.until_healthy().await;
    let log = node.process.log();
    assert!(!log.contains(&user.seed) && !log.contains(&user.jwt));
}

#[tokio::test]
async fn each_login_of_the_nats_command_works() {
    let (operator, key) = (Operator::unlimited(), nkeys::KeyPair::new_user());
    let (user, seed) = (operator.user(0), key.seed().unwrap());
    let by_nkey = format!("authorization {{ users: [{{ nkey: {} }}] }}", key.public_key());
    for (config, variables) in [
        (
            "authorization { user: app, password: hunter2 }",
            vec![("NATS_USER", "app"), ("NATS_PASSWORD", "hunter2")],
        ),
        ("authorization { token: hunter2 }", vec![("NATS_USER", "hunter2")]),
        ("authorization { token: hunter2 }", vec![("NATS_TOKEN", "hunter2")]),
        (&by_nkey, vec![("NATS_NKEY", "user.nk")]),
        (&operator.config, vec![("NATS_JWT", &user.jwt), ("NATS_SEED", &user.seed)]),
    ] {
        let nats = Nats::with_config(config).await;
        let setup = Node::on(&nats.url(), Backend::PerClient);
        fs::write(setup.dir.path().join("user.nk"), format!("{seed}\n")).unwrap();
        let setup = variables.iter().fold(setup, |setup, (name, value)| setup.set(name, value));
        let log = check_it_delivers(setup).await.process.log();
        assert!(
            ["hunter2", &seed, &user.seed, "is no setting"].iter().all(|it| !log.contains(it)),
            "{log}"
        );
    }
}

#[tokio::test]
async fn a_hosted_account_with_one_tier_and_sized_streams_works() {
    let mut tier = jetstream_limits();
    tier["max_bytes_required"] = true.into();
    let operator = Operator::with_limits(json!({ "tiered_limits": { "R3": tier } }));
    let (nats, receiver) = tokio::join!(Nats::cluster_of(3, &operator.config), FlagApi::start());
    let setup = with_creds(&nats, &operator.user(0).creds()).config(&webhook(&receiver));
    setup.clone().launch().await.process.logs("set FLAGCAST_STREAM_MAX_BYTES").await;

    let node = check_it_delivers(setup.set("FLAGCAST_STREAM_MAX_BYTES", "8 MiB")).await;
    let _stream = node.subscribe("other").await;
    eventually("a client's copy is acknowledged", async || {
        node.publish("other", 1).await;
        node.metric(r#"acks_total{consumer="client"}"#).await > 0.0
    })
    .await;
    receiver.until_requests("/audit", 1).await;
}

fn tls_config(certificates: &Certificates, more: &str) -> String {
    let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| certificates.path(name));
    format!("tls {{ ca_file: {ca:?}, cert_file: {cert:?}, key_file: {key:?}, {more} }}")
}

#[tokio::test]
async fn each_way_to_use_tls_works() {
    let (certificates, port) = (Certificates::new(), free_port());
    let ca = certificates.path("ca.pem");
    let setup = |url: &str| Node::on(url, Backend::PerClient).set("NATS_CA", &ca);
    let nats = Nats::with_config(&tls_config(&certificates, "handshake_first: true")).await;
    setup(&nats.url()).launch().await.process.logs("NATS_TLS_FIRST=true").await;
    check_it_delivers(setup(&nats.url()).set("NATS_TLS_FIRST", "true")).await;

    let websocket =
        format!("websocket {{ listen: 127.0.0.1:{port}, {} }}", tls_config(&certificates, ""));
    let _nats = Nats::with_config(&websocket).await;
    check_it_delivers(setup(&format!("wss://127.0.0.1:{port}"))).await;

    certificates.self_sign("-addext subjectAltName=IP:127.0.0.1");
    let nats = Nats::with_config(&tls_config(&certificates, "")).await;
    check_it_delivers(setup(&nats.url())).await;
}

#[tokio::test]
async fn an_expired_certificate_is_named_on_either_side_and_a_renewed_one_is_read() {
    let certificates = Certificates::new();
    let mut nats = Nats::with_config(&tls_config(&certificates, "verify: true")).await;
    certificates.issue_until(2001);
    let files = [("NATS_CA", "ca.pem"), ("NATS_CERT", "cert.pem"), ("NATS_KEY", "key.pem")];
    let setup = Node::on(&nats.url(), Backend::Shared);
    let node = files
        .iter()
        .fold(setup, |it, (name, file)| it.set(name, certificates.path(file)))
        .launch()
        .await;
    node.process.logs("the certificate in NATS_CERT has expired").await;
    certificates.renew();
    node.until_healthy().await;

    certificates.issue_until(2001);
    nats.servers[0].kill();
    nats.servers[0].start().await;
    node.process.logs("its certificate has expired; renew it on the server").await;
}

#[tokio::test]
async fn tls_works_both_ways_and_an_unknown_authority_is_refused() {
    let certificates = Certificates::new();
    let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| certificates.path(name));
    let nats = Nats::with_config(&tls_config(&certificates, "verify: true")).await;
    let setup =
        || Node::on(&nats.url(), Backend::PerClient).set("NATS_CERT", &cert).set("NATS_KEY", &key);
    check_it_delivers(setup().set("NATS_CA", &ca)).await;

    let stranger = Certificates::new();
    let node = setup().set("NATS_CA", stranger.path("ca.pem")).launch().await;
    node.process.logs("unknown CA; name that CA's PEM file in NATS_CA").await;
    assert_eq!(node.get("/readyz").await.status, 503);
}
