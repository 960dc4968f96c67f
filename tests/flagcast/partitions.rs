//! NATS looks well, and is not: a server is cut off, frozen or slow, or the store takes no writes.
//! The chaos run holds recovery to its 5 s.

use std::{fs, io::Write};

use crate::{
    store_faults::{all_reach, check_recovery},
    support::{Backend, Nats, Node, eventually, link::Link, seconds, within},
};

on_each!(per_client: PerClient, shared: Shared; [
    a_node_leaves_a_follower_that_is_cut_off_though_it_was_given_only_that_one,
    a_node_leaves_a_leader_that_is_cut_off_though_it_was_given_only_that_one,
]);

/// The publisher keeps to a server of the majority.
async fn check_a_partition(backend: Backend, cuts_off_leader: bool) {
    let nats = Nats::partitionable_cluster("").await;
    drop(Node::on(&nats.url(), backend).start().await);
    nats.until_replicas_are_current().await;
    let victim = (nats.leader().await + usize::from(!cuts_off_leader)) % 3;
    let start = |server: usize| Node::on(&nats.servers[server % 3].url(), backend).start();
    let (node, publisher) = tokio::join!(start(victim), start(victim + 1));
    let mut streams = node.subscribe_both_ways("prod").await;
    publisher.publish_with_retry("prod", 1).await;
    all_reach(&mut streams, 1).await;

    nats.isolate(victim);
    check_recovery(&publisher, &node, &mut streams, backend, 100).await;
    node.publish_with_retry("prod", 1000).await;
    node.until_healthy().await;
}

async fn a_node_leaves_a_follower_that_is_cut_off_though_it_was_given_only_that_one(
    backend: Backend,
) {
    check_a_partition(backend, false).await;
}

async fn a_node_leaves_a_leader_that_is_cut_off_though_it_was_given_only_that_one(
    backend: Backend,
) {
    check_a_partition(backend, true).await;
}

#[tokio::test]
async fn a_node_behind_a_load_balancer_connects_again_until_it_has_a_server_with_a_quorum() {
    let nats = Nats::partitionable_cluster("no_advertise: true").await;
    let publisher = Node::on(&nats.servers[1].url(), Backend::Shared).start().await;
    nats.until_replicas_are_current().await;
    let balancer = Link::to_any([0, 0, 2].map(|server| nats.servers[server].port).into()).await;
    let node = Node::on(&format!("127.0.0.1:{}", balancer.port), Backend::Shared).start().await;
    let mut stream = node.subscribe("prod").await;

    nats.isolate(0);
    publisher.publish_with_retry("prod", 100).await;
    stream.reaches(100).await;
}

async fn until_not_ready(node: &Node, cause: &str) {
    within(seconds(10), "it is not ready", async || node.get("/readyz").await.status == 503).await;
    node.process.logs(cause).await;
    assert_eq!(node.metric("store_up").await, 0.0);
}

#[tokio::test]
async fn without_a_quorum_an_idle_node_is_not_ready_and_recovers_by_itself() {
    let mut nats = Nats::cluster().await;
    drop(Node::on(&nats.url(), Backend::Shared).start().await);
    nats.until_replicas_are_current().await;
    let survivor = nats.leader().await;
    let node = Node::on(&nats.servers[survivor].url(), Backend::Shared).start().await;

    let others = [(survivor + 1) % 3, (survivor + 2) % 3];
    others.iter().for_each(|other| nats.servers[*other].kill());
    until_not_ready(&node, "no quorum").await;
    nats.servers[others[0]].start().await;
    within(seconds(40), "it is ready", async || node.get("/readyz").await.status == 200).await;
    node.publish_with_retry("prod", 1).await;
}

#[tokio::test]
async fn with_a_full_disk_a_node_that_nobody_publishes_to_is_not_ready() {
    let mut nats = Nats::stopped("");
    let disk = nats.servers[0].start_on_small_disk().await;
    let setup = || Node::on(&nats.url(), Backend::Shared).start();
    let (idle, publisher) = tokio::join!(setup(), setup());
    fs::File::create(disk.join("ballast")).unwrap().write_all(&vec![1; 4 << 20]).unwrap_err();
    eventually("a change is refused", async || {
        publisher.try_publish(&"k".repeat(200), 1).await.status == 503
    })
    .await;
    for node in [&idle, &publisher] {
        until_not_ready(node, "its disk may be full").await;
    }

    // NATS takes no more writes until it is restarted.
    nats.servers[0].kill();
    nats.servers[0].start().await;
    idle.until_healthy().await;
    publisher.until_healthy().await;
}

#[tokio::test]
async fn a_node_that_may_not_publish_says_so_before_the_first_change() {
    let user = r#"{ user: a, permissions: { publish: { deny: "flagcast.change.*" } } }"#;
    let nats =
        Nats::with_config(&format!("authorization {{ users: [{user}] }}\nno_auth_user: a")).await;
    let node = Node::on(&nats.url(), Backend::Shared).launch().await;
    node.process.logs("the store refuses changes").await;
    node.process.logs("a permission is missing").await;
    assert_eq!(node.get("/readyz").await.status, 503);
    node.until_status("/health/readiness/", 200).await;
}

#[tokio::test]
async fn a_slow_nats_sets_off_no_reconnects() {
    let nats = Nats::start().await;
    let link = Link::to(nats.servers[0].port).await;
    let publisher = Node::on(&nats.url(), Backend::Shared).start().await;
    let node = Node::on(&format!("127.0.0.1:{}", link.port), Backend::PerClient).start().await;
    let mut stream = node.subscribe("prod").await;
    node.until_metric("client_consumers", 1).await;

    // First slower than a node's suspicion, and then slower than a request's timeout.
    let mut time = 0;
    for millis in [1200, 2200] {
        link.delay(seconds(1) * millis / 1000);
        for _ in 0..6 {
            time += 1;
            publisher.publish_with_retry("prod", time).await;
            stream.reaches(time).await;
        }
    }
    assert_eq!(node.metric("store_reconnects_total").await, 0.0);
    // Five are opened at the start: the main one, and two each for acks and for the tail.
    assert!(link.connections() <= 14, "{} connections", link.connections());
    link.delay(seconds(0));
    node.until_healthy().await;
}
