//! Earlier releases' NATS permissions and stores, from `tests/released`, go on working.

mod mirrors;

use std::fs;

use serde_json::{Value, json};

use crate::{
    dialects::{FEATURE_SIGNALS, following},
    sources::{relaying, schema},
    support::{
        Backend, FlagApi, Nats, Node, Socket, TIMEOUT, Transport,
        client::stream_path,
        eventually,
        node::{ADMIN_TOKEN, Setup},
        postgres::Postgres,
        process::{repository, tool},
    },
    values::{config, set_banner},
};

pub fn webhook(receiver: &FlagApi) -> String {
    format!("\n[[webhooks]]\nname = 'audit'\nurl = '{}/audit'\n", receiver.url())
}

pub async fn nats_with_permissions(file: &str) -> Nats {
    let permissions = fs::read_to_string(repository(file)).unwrap();
    Nats::with_config(&format!(
        "authorization {{ users: [{{ user: admin }}, {{ user: node, password: pw, permissions {{ {permissions} }} }}] }}\n\
         no_auth_user: admin"
    ))
    .await
}

pub fn as_node(nats: &Nats, backend: Backend) -> Setup {
    Node::on(&nats.url().replace("://", "://node:pw@"), backend)
}

#[tokio::test]
async fn every_feature_works_under_the_released_permissions() {
    let (nats, postgres, api, upstream) = tokio::join!(
        nats_with_permissions("tests/released/permissions.conf"),
        Postgres::start(),
        FlagApi::start(),
        Node::embedded().start()
    );
    postgres.run(&schema()).await;
    set_banner(&api, 1, "old");
    let database = format!("\n[[sources]]\nkind = 'postgres'\nurl = '{}'\n", postgres.url());
    let lasting = [config(&api, "flagsmith"), database, relaying(upstream.port)].concat();
    let start = |backend| {
        let setup = as_node(&nats, backend).config(&(lasting.clone() + &webhook(&api)));
        setup.set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN).set("FLAGCAST_DRAIN", "0").start()
    };
    let (mut node, mut other) = tokio::join!(start(Backend::PerClient), start(Backend::Shared));
    node.until_status("/sse/environments/env/latest", 200).await;
    let mut stream = following(&node, FEATURE_SIGNALS).await;
    let mut socket = Socket::subscribed(&node, "key", json!({})).await;
    node.until_metric("client_consumers", 2).await;
    let mut hears = async |flag: &str| while stream.change().await.json()["flag_id"] != flag {};

    set_banner(&api, 2, "new");
    other.announce("env", 2, json!({ "flag_id": "posted" })).await;
    hears("posted").await;
    socket.until_config("banner", "new").await;
    nats.until_inbox().await;
    nats.request("flagcast.inbox.env", r#"{"updated_at": 2, "flag_id": "inbox"}"#).await;
    hears("inbox").await;
    postgres.run("INSERT INTO flags VALUES ('row', 'dark', 'env')").await;
    hears("row").await;
    upstream.publish("env", 1).await;
    hears("").await;
    eventually("the webhook has them, and all is acknowledged", async || {
        let queue = nats.api("STREAM.INFO.flagcast-webhooks", Value::Null).await;
        api.requests("/audit").iter().any(|request| request.json()["flag_id"] == "row")
            && queue["state"]["messages"] == 0
            && nats
                .consumers()
                .await
                .iter()
                .all(|consumer| crate::support::nats::pending(consumer) == 0)
    })
    .await;

    let mut viewer =
        Socket::try_open(&node, &format!("/stream/tail?token={ADMIN_TOKEN}")).await.unwrap();
    viewer.send(json!({ "type": "start", "overview": true })).await;
    while viewer.next().await.unwrap()["nodes"].as_array().is_none_or(|nodes| nodes.len() < 2) {}

    tokio::join!(node.reconfigure(&lasting), other.reconfigure(&lasting));
    eventually("a trial write is stored", async || {
        let query = json!({ "last_by_subj": "flagcast.change.=trial" }).to_string();
        nats.request("$JS.API.STREAM.MSG.GET.flagcast", query).await["error"].is_null()
    })
    .await;
    for node in [&mut node, &mut other] {
        node.process.signal(libc::SIGTERM);
        assert_eq!(node.process.exit_code(TIMEOUT).await, Some(0));
    }
    assert_eq!(nats.consumer_count().await, 0);
    // An evaluator tries to share its flags' names, and does without.
    let log = nats.servers[0].process().log();
    let is_refusal = |line: &&str| line.contains("Violation") && !line.contains("flagcast-mirror");
    assert_eq!(log.lines().find(is_refusal), None);
}

/// `epoch` leads the ids of the changes, and `queued_epoch` those in the webhook's queue.
async fn check_it_opens_whole(node: &Node, receiver: &FlagApi, epoch: u64, queued_epoch: u64) {
    for (key, sequence, time) in
        [("prod", 3, "1735229888.760123"), ("shop.eu%2F%C3%A9", 2, "100.0")]
    {
        let (id, event) = (format!("{epoch}-{sequence}"), node.subscribe(key).await.change().await);
        assert_eq!((&event.id, event.data), (&id, format!(r#"{{"updated_at": {time}}}"#)));
        let mut resumed =
            node.open(Transport::Http11, &stream_path(key), &[("last-event-id", &id)]).await;
        assert_eq!(resumed.events_until_heartbeat().await, []);
        let latest = format!("/sse/environments/{key}/latest");
        assert_eq!(node.get_with(&latest, ("if-none-match", &id)).await.status, 304);
    }

    let sent: Vec<_> =
        receiver.until_requests("/audit", 3).await.iter().map(|it| it.json()).collect();
    for (sequence, fields) in [
        (1, ["prod", "f1", "UPDATE", "o1"]),
        (2, ["shop.eu/é", "", "upsert", ""]),
        (3, ["prod", "", "upsert", ""]),
    ] {
        let body =
            sent.iter().find(|body| body["id"] == format!("{queued_epoch}-{sequence}")).unwrap();
        assert_eq!(["env_id", "flag_id", "action", "org_id"].map(|name| &body[name]), fields);
    }

    let mut stream = node.subscribe("prod").await;
    stream.change().await;
    let id = node.publish("prod", 1).await;
    let event = stream.change().await;
    assert_eq!((event.time(), event.id), (1735229888.760123, id));
}

#[tokio::test]
async fn an_embedded_file_of_the_first_release_opens_whole() {
    const EPOCH: u64 = 1_798_057_394_334;
    let receiver = FlagApi::start().await;
    let setup = Node::embedded().config(&webhook(&receiver)).set("FLAGCAST_HEARTBEAT", "1s");
    let file = tool("gzip").arg("-dc").arg(repository("tests/released/changes.redb.gz")).output();
    fs::write(setup.dir.path().join("changes.redb"), file.unwrap().stdout).unwrap();
    let node = setup.set("FLAGCAST_DATA_DIR", ".").start().await;
    check_it_opens_whole(&node, &receiver, EPOCH, EPOCH).await;
}

#[tokio::test]
async fn streams_of_the_first_release_open_whole() {
    let (nats, receiver) = tokio::join!(Nats::start(), FlagApi::start());
    let streams = fs::read(repository("tests/released/jetstream.json")).unwrap();
    for stream in serde_json::from_slice::<Vec<Value>>(&streams).unwrap() {
        let name = stream["config"]["name"].as_str().unwrap();
        nats.api(&format!("STREAM.CREATE.{name}"), stream["config"].clone()).await;
        for config in stream["consumers"].as_array().unwrap() {
            let what = format!("CONSUMER.CREATE.{name}.{}", config["name"].as_str().unwrap());
            nats.api(&what, json!({ "stream_name": name, "config": config })).await;
        }
        for message in stream["messages"].as_array().unwrap() {
            let body = message["body"].as_str().unwrap().to_owned();
            nats.request(message["subject"].as_str().unwrap(), body).await;
        }
    }
    let created: jiff::Timestamp =
        nats.stream().await["created"].as_str().unwrap().parse().unwrap();

    let setup = Node::on(&nats.url(), Backend::PerClient).config(&webhook(&receiver));
    let node = setup.set("FLAGCAST_HEARTBEAT", "1s").start().await;
    node.subscribe("waiting").await.reaches(300).await;
    receiver.until_requests("/audit", 4).await;
    check_it_opens_whole(&node, &receiver, created.as_millisecond() as u64, 1_798_057_398_334)
        .await;
}
