//! JetStream fails in every way that we know of, and no stream stays silent.

use std::{fs, time::Instant};

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::{
    Backend, Install, Item, Nats, Node, Stream, eventually, link::Link, seconds, within,
};

on_each!(per_client: PerClient, shared: Shared; [
    a_node_waits_for_nats_alive_and_not_ready,
    streams_are_held_through_a_restart_and_get_what_they_missed,
    a_frozen_server_gets_503_in_time,
    a_restart_with_an_empty_disk_starts_a_new_epoch,
    a_restart_that_lost_the_last_writes_hides_no_later_change,
    a_deleted_stream_is_made_anew,
    a_purged_stream_goes_on,
    deleted_consumers_are_replaced,
    a_new_leader_goes_on,
    any_one_server_of_three_may_die,
    a_link_that_swallows_packets_is_replaced,
    a_link_that_works_one_way_is_replaced,
    an_unreadable_message_blocks_nothing,
    a_node_that_gets_no_consumer_at_all_still_delivers,
    a_full_store_is_not_ready_until_it_has_room,
    a_killed_nodes_consumers_are_reaped,
    after_a_minute_without_the_store_streams_end_gradually,
]);

pub async fn all_reach(streams: &mut [Stream], time: u64) {
    join_all(streams.iter_mut().map(|stream| stream.reaches(time))).await;
}

/// An install with two streams that have heard a few changes, so that sequences have advanced.
async fn running(backend: Backend) -> (Install, [Stream; 2]) {
    let install = Install::start(backend).await;
    let mut streams = install.subscribe_both_ways("prod").await;
    for time in 1..=10 {
        install.publisher().publish("prod", time).await;
    }
    all_reach(&mut streams, 10).await;
    (install, streams)
}

/// The streams hear one change, and then the next, and their delivery records are kept again.
pub async fn check_recovery(
    publisher: &Node,
    node: &Node,
    streams: &mut [Stream],
    backend: Backend,
    time: u64,
) {
    publisher.publish_with_retry("prod", time).await;
    all_reach(streams, time).await;
    publisher.publish_with_retry("prod", time + 1).await;
    all_reach(streams, time + 1).await;
    if backend == Backend::PerClient {
        const ACKS: &str = r#"acks_total{consumer="client"}"#;
        let mut next = time + 2;
        within(seconds(40), "every client's change is acknowledged", async || {
            let before = node.metric(ACKS).await;
            publisher.publish_with_retry("prod", next).await;
            all_reach(streams, next).await;
            next += 1;
            let acks = node.metric(ACKS).await - before;
            acks == streams.len() as f64 && node.metric("streams_without_consumer").await == 0.0
        })
        .await;
    }
}

async fn check_503_in_time(node: &Node) {
    let asked_at = Instant::now();
    node.try_publish("refused", 1).await.assert_error(503, "store_unavailable", "again");
    assert!(asked_at.elapsed() < seconds(2), "the task processor has given up by now");
}

async fn a_node_waits_for_nats_alive_and_not_ready(backend: Backend) {
    let mut nats = Nats::stopped("");
    let node = Node::on(&nats.url(), backend).launch().await;
    node.process.logs(&format!("cannot connect to NATS at {}", nats.url())).await;
    for (probe, status) in
        [("/livez", 200), ("/health/liveness/", 200), ("/health/readiness/", 503), ("/readyz", 503)]
    {
        assert_eq!(node.get(probe).await.status, status, "{probe}");
    }
    check_503_in_time(&node).await;
    let mut streams = node.subscribe_both_ways("prod").await;

    nats.servers[0].start().await;
    node.until_status("/health/readiness/", 200).await;
    check_recovery(&node, &node, &mut streams, backend, 100).await;
}

async fn streams_are_held_through_a_restart_and_get_what_they_missed(backend: Backend) {
    let (mut install, mut streams) = running(backend).await;
    install.publisher().publish("quiet", 7).await;
    install.nats_server().kill();
    install.until_status("/readyz", 503).await;
    assert_eq!(install.get("/health/readiness/").await.status, 200);
    assert_eq!(install.metric("store_up").await, 0.0);
    check_503_in_time(&install).await;
    let mut newcomer = install.subscribe("quiet").await;

    // The change is made while this node can't be listening.
    install.process.freeze().await;
    install.nats_server().start().await;
    install.publisher().publish_with_retry("prod", 100).await;
    install.process.signal(libc::SIGCONT);
    all_reach(&mut streams, 100).await;
    newcomer.reaches(7).await;
    drop(newcomer);
    check_recovery(install.publisher(), &install, &mut streams, backend, 200).await;
}

async fn a_frozen_server_gets_503_in_time(backend: Backend) {
    let (mut install, mut streams) = running(backend).await;
    install.nats_server().process().freeze().await;
    join_all((0..5).map(|_| check_503_in_time(&install))).await;
    install.until_status("/health", 503).await;
    install.nats_server().process().signal(libc::SIGCONT);
    check_recovery(install.publisher(), &install, &mut streams, backend, 100).await;
}

async fn a_restart_with_an_empty_disk_starts_a_new_epoch(backend: Backend) {
    let (mut install, mut streams) = running(backend).await;
    let epoch = |id: &str| id.split_once('-').unwrap().0.to_owned();
    let old = install.publisher().publish("other", 1).await;
    install.nats_server().kill();
    fs::remove_dir_all(install.nats_server().store()).unwrap();
    install.nats_server().start().await;

    install.publisher().publish_with_retry("prod", 5).await;
    for stream in &mut streams {
        let event = stream.change().await;
        assert_ne!(epoch(&event.id), epoch(&old));
        assert_eq!(event.time(), 10.0, "the time on an open stream never goes back");
    }
    check_recovery(install.publisher(), &install, &mut streams, backend, 100).await;
}

/// As after a power loss: the epoch stays, and sequences are given out a second time.
async fn a_restart_that_lost_the_last_writes_hides_no_later_change(backend: Backend) {
    let (mut install, mut streams) = running(backend).await;
    install.nats_server().back_up();
    for time in 11..=30 {
        install.publisher().publish("prod", time).await;
    }
    all_reach(&mut streams, 30).await;

    install.nats_server().restore("jetstream");
    install.nats_server().start().await;
    check_recovery(install.publisher(), &install, &mut streams, backend, 100).await;
}

async fn a_deleted_stream_is_made_anew(backend: Backend) {
    let (install, mut streams) = running(backend).await;
    install.nats().api("STREAM.DELETE.flagcast", Value::Null).await;
    check_recovery(install.publisher(), &install, &mut streams, backend, 100).await;
}

async fn a_purged_stream_goes_on(backend: Backend) {
    let (install, mut streams) = running(backend).await;
    install.nats().api("STREAM.PURGE.flagcast", Value::Null).await;
    install.publisher().publish("prod", 100).await;
    check_recovery(install.publisher(), &install, &mut streams, backend, 200).await;
}

async fn deleted_consumers_are_replaced(backend: Backend) {
    let (install, mut streams) = running(backend).await;
    let clients = if backend == Backend::PerClient { 2 } else { 0 };
    install.nats().until_client_consumers(clients).await;
    for consumer in install.nats().consumers().await {
        let name = consumer["name"].as_str().unwrap();
        install.nats().api(&format!("CONSUMER.DELETE.flagcast.{name}"), Value::Null).await;
    }
    check_recovery(install.publisher(), &install, &mut streams, backend, 100).await;
    eventually("all consumers are back", async || {
        install.nats().consumer_count().await == 2 + clients as u64
    })
    .await;
}

async fn a_new_leader_goes_on(backend: Backend) {
    let nats = Nats::cluster().await;
    let setup = || Node::on(&nats.url(), backend).start();
    let (publisher, node) = tokio::join!(setup(), setup());
    let mut streams = node.subscribe_both_ways("prod").await;
    for time in [100, 1000] {
        nats.api("STREAM.LEADER.STEPDOWN.flagcast", Value::Null).await;
        check_recovery(&publisher, &node, &mut streams, backend, time).await;
    }
    assert!(!node.process.log().contains("made anew"), "the epoch outlasts its leader");
}

/// In turn, so that the leader dies, and the server of each connection and each consumer.
async fn any_one_server_of_three_may_die(backend: Backend) {
    let mut nats = Nats::cluster().await;
    // It is given one server, and must find the others by itself.
    let (publisher, node) = tokio::join!(
        Node::on(&nats.url(), backend).start(),
        Node::on(&nats.servers[0].url(), backend).start()
    );
    let mut streams = join_all((0..6).map(|_| node.subscribe("prod"))).await;
    for (victim, time) in [(0, 1000), (1, 2000), (2, 3000)] {
        nats.until_replicas_are_current().await;
        nats.servers[victim].kill();
        check_recovery(&publisher, &node, &mut streams, backend, time).await;
        assert_ne!(nats.leader().await, victim);
        nats.servers[victim].start().await;
    }
}

async fn check_a_bad_link(backend: Backend, spoil: fn(&Link)) {
    let nats = Nats::start().await;
    let link = Link::to(nats.servers[0].port).await;
    let publisher = Node::on(&nats.url(), backend).start().await;
    let node = Node::on(&format!("127.0.0.1:{}", link.port), backend).start().await;
    let mut streams = node.subscribe_both_ways("prod").await;
    publisher.publish("prod", 1).await;
    all_reach(&mut streams, 1).await;

    spoil(&link);
    link.heal();
    publisher.publish("prod", 100).await;
    check_503_in_time(&node).await;
    all_reach(&mut streams, 100).await;
    check_recovery(&node, &node, &mut streams, backend, 200).await;
}

async fn a_link_that_swallows_packets_is_replaced(backend: Backend) {
    check_a_bad_link(backend, Link::swallow).await;
}

async fn a_link_that_works_one_way_is_replaced(backend: Backend) {
    check_a_bad_link(backend, Link::swallow_upwards).await;
}

async fn an_unreadable_message_blocks_nothing(backend: Backend) {
    let (install, mut streams) = running(backend).await;
    for junk in [&b"\xff\x00 not json"[..], b"", br#"{"v":1}"#] {
        install.nats().request("flagcast.change.prod", junk).await;
    }
    install.until_metric("store_unreadable_total", 3).await;
    install.process.logs("can't be read").await;

    let latecomer = Node::on(&install.nats().url(), backend).start().await;
    latecomer.subscribe("prod").await.reaches(10).await;
    latecomer.publish("prod", 5).await;
    assert_eq!(latecomer.subscribe("prod").await.change().await.time(), 10.0);
    check_recovery(install.publisher(), &install, &mut streams, backend, 100).await;
    assert_eq!(install.metric("consumers_lost_total").await, 0.0);
}

async fn limited(limits: &str) -> Nats {
    Nats::with_config(&format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{ user: a }}] }} }}\nno_auth_user: a"
    ))
    .await
}

#[tokio::test]
async fn clients_that_are_refused_a_consumer_are_served_by_the_nodes_own() {
    let nats = limited("max_consumers: 3").await;
    let node = Node::on(&nats.url(), Backend::PerClient).start().await;
    let mut streams = join_all((0..5).map(|_| node.subscribe("prod"))).await;
    node.until_metric("streams_without_consumer", 3).await;
    node.publish("prod", 100).await;
    all_reach(&mut streams, 100).await;
    eventually("it has tried again", async || node.metric("consumers_refused_total").await > 4.0)
        .await;
    assert_eq!(node.process.log().matches("JetStream refuses consumers").count(), 1);

    streams.drain(..3);
    node.until_metric("streams_open", 2).await;
    check_recovery(&node, &node, &mut streams, Backend::PerClient, 200).await;
}

async fn a_node_that_gets_no_consumer_at_all_still_delivers(backend: Backend) {
    let nats = limited("max_consumers: 1").await;
    let publisher = Node::on(&nats.url(), backend).start().await;
    let node = Node::on(&nats.url(), backend).start().await;
    node.process.logs("polling for changes").await;
    let mut streams = node.subscribe_both_ways("prod").await;
    for time in [100, 200] {
        publisher.publish("prod", time).await;
        all_reach(&mut streams, time).await;
    }
}

async fn a_full_store_is_not_ready_until_it_has_room(backend: Backend) {
    let nats = Nats::start().await;
    // Room for the list of nodes, and two changes.
    let config = json!({ "name": "flagcast", "subjects": ["flagcast.change.*"], "max_msgs": 3, "discard": "new" });
    nats.api("STREAM.CREATE.flagcast", config).await;
    let node = Node::on(&nats.url(), backend).start().await;
    node.publish("prod", 1).await;
    node.publish("prod", 2).await;

    node.try_publish("prod", 3).await.assert_error(503, "store_unavailable", "maximum messages");
    node.until_status("/readyz", 503).await;
    node.subscribe("prod").await.reaches(2).await;
    nats.api("STREAM.PURGE.flagcast", Value::Null).await;
    node.until_healthy().await;
}

async fn a_killed_nodes_consumers_are_reaped(backend: Backend) {
    let (mut install, _streams) = running(backend).await;
    let connection = install.http2(0).await.unwrap();
    let _with_a_copy_in_hand = connection.subscribe("prod").await;
    install.nats().until_client_consumers(if backend == Backend::PerClient { 3 } else { 0 }).await;
    install.publisher().publish("prod", 100).await;
    install.process.kill();
    within(seconds(60), "only the other node's is left", async || {
        install.nats().consumer_count().await == 1
    })
    .await;
}

async fn after_a_minute_without_the_store_streams_end_gradually(backend: Backend) {
    let mut install = Install::with(backend, |node| node.set("FLAGCAST_DRAIN", "6s")).await;
    let mut streams: Vec<_> = join_all((0..10).map(|_| install.subscribe_both_ways("prod")))
        .await
        .into_iter()
        .flatten()
        .collect();
    let lost_at = Instant::now();
    install.nats_server().kill();

    assert_eq!(join_all(streams.iter_mut().map(Stream::ending)).await, vec![Item::End; 20]);
    let ends = || streams.iter().map(|stream| stream.heard_at - lost_at);
    assert!(ends().min().unwrap() >= seconds(60));
    assert!(ends().max().unwrap() - ends().min().unwrap() >= seconds(4));

    let mut newcomers = install.subscribe_both_ways("prod").await;
    install.nats_server().start().await;
    check_recovery(install.publisher(), &install, &mut newcomers, backend, 100).await;
}
