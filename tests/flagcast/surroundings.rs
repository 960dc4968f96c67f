//! What supervisors, hooks, shells and hosts do to a node. It goes on, or drains cleanly.

use std::{fs, os::unix::fs::OpenOptionsExt};

use bytes::Bytes;
use http::Request;

use crate::support::{
    Item, Node, Stream, TIMEOUT,
    client::{Client, Http2},
    eventually,
    node::Setup,
    process::{Process, free_port, tool, until_listening},
};

/// A node whose log goes to `log` in its folder, and that logs a line for each change to `name`.
async fn logging_to_file(
    prepare: impl FnOnce(&std::path::Path),
    limit: &str,
) -> (Process, Client, Setup) {
    let port = free_port();
    let setup = Node::embedded().config("environments.env.name = 'name'");
    let setup = setup.set("LISTEN_ADDR", format!("127.0.0.1:{port}")).set("FLAGCAST_DRAIN", "0");
    let redirect = format!(r#"{limit} exec "$@" 2>>log"#);
    let setup = setup.under(&["sh", "-c", &redirect, "sh"]);
    prepare(&setup.dir.path().join("log"));
    let process = setup.spawn();
    until_listening(port).await;
    (process, Client::plain(port), setup)
}

async fn check_it_delivers_and_exits(mut process: Process, node: &Client) {
    let mut stream = node.subscribe("name").await;
    let mut time = 0;
    eventually("lines are dropped", async || {
        for _ in 0..200 {
            time += 1;
            tokio::time::timeout(TIMEOUT, node.publish("name", time)).await.expect("it hangs");
        }
        node.metric("log_lines_dropped_total").await > 0.0
    })
    .await;
    stream.reaches(time).await;
    process.signal(libc::SIGTERM);
    assert_eq!(stream.ending().await, Item::End);
    assert_eq!(process.exit_code(TIMEOUT).await, Some(0));
}

#[tokio::test]
async fn a_log_reader_that_stalls_or_leaves_costs_only_log_lines() {
    for leaves in [false, true] {
        let mut reader = None;
        let make_pipe = |path: &std::path::Path| {
            assert!(tool("mkfifo").arg(path).status().unwrap().success());
            reader = fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok();
        };
        let (process, node, _folder) = logging_to_file(make_pipe, "").await;
        reader.take_if(|_| leaves);
        check_it_delivers_and_exits(process, &node).await;
    }
}

#[tokio::test]
async fn a_log_file_at_its_size_limit_costs_only_log_lines() {
    let fill = |path: &std::path::Path| fs::File::create(path).unwrap().set_len(1 << 30).unwrap();
    let (process, node, _folder) = logging_to_file(fill, "ulimit -f 100000;").await;
    check_it_delivers_and_exits(process, &node).await;
}

#[tokio::test]
async fn signals_that_ask_for_no_stop_are_ignored() {
    let node = Node::embedded().start().await;
    let mut stream = node.subscribe("prod").await;
    let signals = [libc::SIGHUP, libc::SIGUSR1, libc::SIGUSR2, libc::SIGPIPE, libc::SIGALRM];
    for (time, signal) in (1..).zip(signals) {
        node.process.signal(signal);
        node.publish("prod", time).await;
        stream.reaches(time).await;
    }
    assert_eq!(node.get("/health/readiness/").await.status, 200);
}

#[tokio::test]
async fn every_signal_that_asks_for_a_stop_drains() {
    for signal in [libc::SIGQUIT, libc::SIGXCPU] {
        let mut node = Node::embedded().set("FLAGCAST_DRAIN", "100ms").start().await;
        let mut stream = node.subscribe("prod").await;
        node.process.signal(signal);
        assert_eq!(stream.ending().await, Item::End);
        assert_eq!(node.process.exit_code(TIMEOUT).await, Some(0));
    }
}

/// `timeout` and init processes signal the child, and then its whole group.
#[tokio::test]
async fn a_signal_that_arrives_twice_does_not_cut_the_drain_short() {
    let node = Node::embedded().set("FLAGCAST_DRAIN", "1h").start().await;
    let mut stream = node.subscribe("prod").await;
    node.process.signal(libc::SIGTERM);
    node.process.logs("draining").await;
    node.process.signal(libc::SIGTERM);
    for time in 1..=20 {
        node.publish("prod", time).await;
        stream.reaches(time).await;
    }
}

#[tokio::test]
async fn a_draining_node_sends_proxies_away_and_still_takes_new_connections() {
    let node = Node::embedded().set("FLAGCAST_DRAIN", "1h").start().await;
    let probe = || Request::get("/livez").body(Bytes::new()).unwrap();
    let (busy, idle) =
        (node.http2(Http2::OPEN).await.unwrap(), node.http2(Http2::OPEN).await.unwrap());
    let mut old = Stream::from(busy.subscribe("prod").await);
    idle.request(probe()).await.unwrap();

    node.process.signal(libc::SIGTERM);
    for connection in [&busy, &idle] {
        eventually("it has had a GOAWAY", async || connection.request(probe()).await.is_err())
            .await;
    }
    assert_eq!(node.get("/livez").await.headers["connection"], "close");
    let newcomer = node.http2(Http2::OPEN).await.unwrap();
    let mut new = Stream::from(newcomer.subscribe("prod").await);
    node.publish("prod", 1).await;
    tokio::join!(old.reaches(1), new.reaches(1));
    assert_eq!(newcomer.request(probe()).await.unwrap().status(), 200);
}
