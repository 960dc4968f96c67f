//! Limits and hand-made streams in NATS. The node fits them, or names the cause.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    nats_setup::check_it_delivers,
    released::{as_node, webhook},
    support::{Backend, FlagApi, Nats, Node, eventually, node::ADMIN_TOKEN},
};

const FAILED: &str = r#"webhook_tries_total{outcome="failed",webhook="audit"}"#;
const PERMISSION_ERRORS: &str = r#"nats_errors_total{kind="permission"}"#;

async fn with_account(limits: &str) -> Nats {
    Nats::with_config(&format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{ user: a }}] }} }}\nno_auth_user: a"
    ))
    .await
}

async fn denying(subjects: &str) -> Nats {
    let node = format!(
        "{{ user: node, password: pw, permissions {{ publish {{ deny: [{subjects}] }} }} }}"
    );
    Nats::with_config(&format!(
        "authorization {{ users: [{{ user: admin }}, {node}] }}\nno_auth_user: admin"
    ))
    .await
}

async fn create(nats: &Nats, name: &str, subject: &str, mut config: Value) {
    (config["name"], config["subjects"]) = (name.into(), json!([subject]));
    nats.api(&format!("STREAM.CREATE.{name}"), config).await;
}

async fn send_to_inbox(nats: &Nats, time: u64) {
    nats.request("flagcast.inbox.prod", json!({ "updated_at": time }).to_string()).await;
}

#[tokio::test]
async fn a_node_fits_the_limits_on_pulls_acks_and_idle_consumers() {
    let limits =
        "jetstream { limits { max_request_batch: 10, max_ack_pending: 20, duplicate_window: 5s } }";
    let (nats, receiver) = tokio::join!(Nats::with_config(limits), FlagApi::start());
    let consumer_limits = json!({ "inactive_threshold": 8_000_000_000_u64, "max_ack_pending": 20 });
    create(&nats, "flagcast", "flagcast.change.*", json!({ "consumer_limits": consumer_limits }))
        .await;
    let node =
        check_it_delivers(Node::on(&nats.url(), Backend::PerClient).config(&webhook(&receiver)))
            .await;
    join_all((0..50).map(|time| node.publish("prod", time))).await;
    receiver.until_requests("/audit", 51).await;
}

#[tokio::test]
async fn every_stream_gets_the_size_and_a_full_one_refuses_and_drops_nothing() {
    let (nats, receiver) = tokio::join!(
        with_account("max_bytes_required: true, disk_max_stream_bytes: 1MB"),
        FlagApi::start()
    );
    let setup =
        |size| Node::on(&nats.url(), Backend::Shared).set("FLAGCAST_STREAM_MAX_BYTES", size);
    setup("2MiB").launch().await.process.logs("lower FLAGCAST_STREAM_MAX_BYTES").await;
    let node = setup("64KiB").config(&webhook(&receiver)).start().await;
    let first = node.publish("quiet", 1).await;
    receiver.until_requests("/audit", 1).await;
    nats.until_inbox().await;

    let mut key = 0;
    while node.try_publish(&format!("{key:0100}"), 1).await.status == 200 {
        key += 1;
        assert!(key < 2000, "the stream has no size");
    }
    node.process.logs("the stream is full").await;
    assert_eq!(node.get("/sse/environments/quiet/latest").await.json()["id"], first);
}

#[tokio::test]
async fn too_few_streams_are_named() {
    let nats = with_account("max_streams: 1").await;
    let node = check_it_delivers(Node::on(&nats.url(), Backend::PerClient)).await;
    node.process.logs("raise the account's max_streams").await;
    assert_eq!(node.metric(r#"queues_down{queue="inbox"}"#).await, 1.0);
}

#[tokio::test]
async fn with_few_connections_every_node_keeps_its_main_one_also_after_a_restart() {
    let mut nats = Nats::with_config("max_connections: 2").await;
    let setup =
        || Node::on(&nats.url(), Backend::PerClient).set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN);
    let nodes = [check_it_delivers(setup()).await, check_it_delivers(setup()).await];
    nodes[0].process.logs("keeps to one connection").await;
    setup().launch().await.process.logs("raise its max_connections").await;

    nats.servers[0].kill();
    nodes[0].until_status("/readyz", 503).await;
    nats.servers[0].start().await;
    let mut stream = nodes[0].subscribe("prod").await;
    nodes[1].publish_with_retry("prod", 200).await;
    stream.reaches(200).await;
}

#[tokio::test]
async fn clients_give_up_their_consumers_for_a_webhooks() {
    let (nats, receiver) = tokio::join!(Nats::start(), FlagApi::start());
    create(&nats, "flagcast", "flagcast.change.*", json!({ "max_consumers": 4 })).await;
    let node = Node::on(&nats.url(), Backend::PerClient).config("# none").start().await;
    let _streams = join_all((0..8).map(|_| node.subscribe("prod"))).await;
    node.until_metric("client_consumers", 3).await;
    node.reconfigure(&webhook(&receiver)).await;
    node.until_metric("client_consumers", 2).await;
    node.publish("prod", 1).await;
    receiver.until_requests("/audit", 1).await;
}

#[tokio::test]
async fn what_a_full_webhook_queue_loses_is_counted() {
    const CHANGES: usize = 1600;
    let (nats, receiver) = tokio::join!(Nats::start(), FlagApi::start());
    let queue = json!({ "retention": "workqueue", "discard": "new", "max_msgs": 20 });
    create(&nats, "flagcast-webhooks", "flagcast.webhook.*", queue).await;
    receiver.on("/audit", |_| None);
    let config = webhook(&receiver) + "timeout = '1s'\nretries = 100";
    let node = Node::on(&nats.url(), Backend::Shared).config(&config).start().await;
    for time in 0..CHANGES {
        node.publish("prod", time).await;
    }
    node.process.logs("the webhook's queue refuses changes").await;
    assert_eq!(node.metric(r#"queues_down{queue="webhooks"}"#).await, 1.0);

    receiver.serve("/audit", Value::Null, &[]);
    let mut roomy = nats.api("STREAM.INFO.flagcast-webhooks", Value::Null).await["config"].take();
    roomy["max_msgs"] = json!(-1);
    nats.api("STREAM.UPDATE.flagcast-webhooks", roomy).await;
    eventually("each change is delivered or counted", async || {
        let delivered = node.metric(&FAILED.replace("failed", "delivered")).await;
        delivered + node.metric(FAILED).await == CHANGES as f64
    })
    .await;
    node.process.logs("changes are lost to this webhook").await;
}

#[tokio::test]
async fn without_the_permission_to_ack_an_inbox_message_is_taken_once_and_the_log_says_so() {
    let nats = denying(r#""$JS.ACK.flagcast-inbox.>", "$JS.ACK.*.*.flagcast-inbox.>""#).await;
    let node = as_node(&nats, Backend::Shared).start().await;
    nats.until_inbox().await;
    send_to_inbox(&nats, 1).await;
    node.process.logs("a permission is missing: allow publishing to $JS.ACK.").await;
    eventually("it has come again", async || {
        let consumer = nats.api("CONSUMER.INFO.flagcast-inbox.intake", Value::Null).await;
        consumer["delivered"]["consumer_seq"] == 2 && node.metric(PERMISSION_ERRORS).await >= 2.0
    })
    .await;
    assert_eq!(nats.changes_kept().await, 1);
}

#[tokio::test]
async fn a_frozen_server_is_not_taken_for_an_earlier_missing_permission() {
    let nats = denying(r#""$JS.API.STREAM.INFO.flagcast-inbox""#).await;
    let node = as_node(&nats, Backend::Shared).start().await;
    eventually("NATS has refused", async || node.metric(PERMISSION_ERRORS).await > 0.0).await;
    nats.servers[0].process().freeze().await;
    node.process.logs("the store is down").await;
    let log = node.process.log();
    let line = log.lines().find(|line| line.contains("the store is down")).unwrap();
    assert!(line.contains("frozen") && !line.contains("permission"), "{line}");
}

#[tokio::test]
async fn a_node_that_can_neither_consume_nor_read_is_not_ready() {
    let nats = denying(r#""$JS.API.CONSUMER.CREATE.>", "$JS.API.STREAM.MSG.GET.>""#).await;
    let node = as_node(&nats, Backend::Shared).launch().await;
    node.process.logs("cannot read the stream either").await;
    assert_eq!(node.get("/readyz").await.status, 503);
}

#[tokio::test]
async fn a_stream_on_the_whole_namespace_swallows_no_webhook_and_is_named() {
    let (nats, receiver) = tokio::join!(Nats::start(), FlagApi::start());
    create(&nats, "flagcast", "flagcast.>", json!({})).await;
    let node =
        check_it_delivers(Node::on(&nats.url(), Backend::PerClient).config(&webhook(&receiver)))
            .await;
    node.process.logs("it takes the subjects of the inbox").await;
    node.until_metric(r#"queues_down{queue="inbox"}"#, 1).await;

    let mut config = nats.stream().await["config"].take();
    config["subjects"] = json!(["flagcast.change.*"]);
    nats.api("STREAM.UPDATE.flagcast", config).await;
    receiver.until_requests("/audit", 1).await;
    node.until_metric(r#"queues_down{queue="inbox"}"#, 0).await;
}

#[tokio::test]
async fn an_inbox_that_keeps_its_messages_is_not_replayed() {
    let nats = Nats::start().await;
    create(&nats, "flagcast-inbox", "flagcast.inbox.>", json!({})).await;
    send_to_inbox(&nats, 1).await;
    let mut node = Node::on(&nats.url(), Backend::Shared).start().await;
    node.subscribe("prod").await.reaches(1).await;
    node.process.logs("unless its retention is workqueue").await;

    for time in [2, 3] {
        nats.api("CONSUMER.DELETE.flagcast-inbox.intake", Value::Null).await;
        if time == 3 {
            node.kill_and_restart().await;
        }
        send_to_inbox(&nats, time).await;
        node.subscribe("prod").await.reaches(time).await;
        assert_eq!(nats.changes_kept().await, time);
    }

    // Another node has listed itself since, and has not taken the message in.
    node.process.kill();
    nats.api("CONSUMER.DELETE.flagcast-inbox.intake", Value::Null).await;
    send_to_inbox(&nats, 4).await;
    nats.request("flagcast.change.=nodes", r#"{"nodes":{}}"#.to_owned()).await;
    let node = Node::on(&nats.url(), Backend::Shared).start().await;
    node.subscribe("prod").await.reaches(4).await;
    assert_eq!(nats.changes_kept().await, 4);
}
