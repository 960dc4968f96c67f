//! Thousands of clients, and what they leave behind.

use futures_util::{StreamExt, future::join_all, stream};

use crate::support::{Backend, Install, Node, Stream, client::Http2, seconds, within};

on_each!(per_client: PerClient, shared: Shared; [
    made_up_keys_leave_nothing_behind,
    a_storm_of_reconnects_leaves_nothing_behind_and_holds_up_no_change,
]);

async fn check_nothing_is_left(install: &Install, open_files: usize) {
    for gauge in ["streams_open", "environments", "client_consumers", "streams_without_consumer"] {
        install.until_metric(gauge, 0).await;
    }
    within(seconds(15), "only the nodes have consumers", async || {
        install.nats().consumer_count().await == 2
    })
    .await;
    within(seconds(15), "its sockets are closed", async || {
        install.process.open_files() <= open_files + 1
    })
    .await;
}

async fn resident_bytes(node: &Node) -> f64 {
    let page = node.get("/metrics").await.body;
    page.lines()
        .find_map(|line| line.strip_prefix("process_resident_memory_bytes "))
        .unwrap()
        .parse()
        .unwrap()
}

#[tokio::test]
async fn thousands_of_clients_on_one_connection_each_get_a_consumer_on_a_stock_server() {
    let install = Install::start(Backend::PerClient).await;
    let connection = install.http2(Http2::OPEN).await.unwrap();
    let mut streams =
        join_all((0..2500).map(async |_| Stream::from(connection.subscribe("prod").await))).await;
    install.until_metric("client_consumers", 2500).await;
    assert_eq!(install.nats().consumer_count().await, 2500 + 2);

    install.publisher().publish("prod", 100).await;
    join_all(streams.iter_mut().map(|stream| stream.reaches(100))).await;
    install.until_metric(r#"acks_total{consumer="client"}"#, 2500).await;
}

async fn made_up_keys_leave_nothing_behind(backend: Backend) {
    let install = Install::start(backend).await;
    let open_files = install.process.open_files();
    let mut resident = Vec::new();
    for batch in 0..100 {
        let connection = install.http2(Http2::OPEN).await.unwrap();
        let _streams = join_all(
            (0..1000)
                .map(async |index| connection.subscribe(&format!("{batch:0>150}-{index}")).await),
        )
        .await;
        resident.push(resident_bytes(&install).await);
    }
    check_nothing_is_left(&install, open_files).await;
    assert_eq!(install.nats().changes_kept().await, 0);
    // The last 80,000 keys alone are 12 MB.
    assert!(
        resident[99] - resident[19] < 8e6,
        "it grew from {} to {} bytes",
        resident[19],
        resident[99]
    );
}

async fn a_storm_of_reconnects_leaves_nothing_behind_and_holds_up_no_change(backend: Backend) {
    rlimit::increase_nofile_limit(8192).unwrap();
    let install = Install::start(backend).await;
    let open_files = install.process.open_files();
    install.publish("prod", 1).await;

    let storm = stream::iter(0..10_000).for_each_concurrent(2000, async |_| {
        install.subscribe("prod").await.change().await;
    });
    let publishing = async {
        for time in 2.. {
            install.publish("prod", time).await;
            tokio::time::sleep(seconds(1) / 20).await;
        }
    };
    tokio::select! {
        () = storm => {}
        () = publishing => {}
    }
    check_nothing_is_left(&install, open_files).await;
}
