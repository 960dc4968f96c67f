//! What many mirrors cost NATS and the flag API, in messages and requests.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::{
    mirror::{FLAGS, get, value_of},
    support::{
        Backend, FlagApi, Nats, Node,
        documents::{document, feature},
        flag_api::{DOCUMENT, answer},
        node::Setup,
        seconds, within,
    },
};

/// The environment `n` has the server key `ser.n`. All have this banner.
async fn flagsmith(banner: &Arc<Mutex<&'static str>>) -> FlagApi {
    let (api, banner) = (FlagApi::start().await, Arc::clone(banner));
    api.on(DOCUMENT, move |request| {
        let mut document = document(1, &[feature("banner", true, json!(*banner.lock()))], &[]);
        document["api_key"] = request.headers["x-environment-key"].to_str().unwrap()[4..].into();
        Some(answer(200, &document, &[]))
    });
    api
}

async fn statuses(node: &Node) -> Vec<Value> {
    serde_json::from_value(node.get("/health/mirrors").await.json()["mirrors"].take()).unwrap()
}

/// Three nodes, once each has every copy.
async fn install(nats: &Nats, api: &FlagApi, mirrors: usize) -> Vec<Node> {
    let keys: Vec<_> = (0..mirrors).map(|number| format!("ser.{number}")).collect();
    let setup = |node: Setup| {
        node.set("FLAGCAST_FLAGSMITH_URL", api.url()).set("FLAGCAST_FLAGSMITH_KEYS", keys.join(","))
    };
    let nodes =
        join_all([(); 3].map(|()| setup(Node::on(&nats.url(), Backend::Shared)).start())).await;
    for node in &nodes {
        let has_all = async || statuses(node).await.iter().all(|it| it["has_copy"] == true);
        within(seconds(60), "every mirror has a copy", has_all).await;
    }
    nodes
}

/// All messages, and the writes among them, in ten seconds.
async fn idle_traffic(mirrors: usize) -> [usize; 2] {
    let (nats, api) = (Nats::start().await, flagsmith(&Arc::new("old".into())).await);
    let _nodes = install(&nats, &api, mirrors).await;
    within(seconds(30), "all are announced", async || nats.changes_kept().await >= mirrors as u64)
        .await;
    // Every first copy has then been polled again.
    api.until_requests(DOCUMENT, api.requests(DOCUMENT).len() + mirrors).await;
    let (mut traffic, mut counts) = (nats.client().await.subscribe(">").await.unwrap(), [0; 2]);
    let count = async {
        while let Some(message) = traffic.next().await {
            counts[0] += 1;
            counts[1] += usize::from(message.subject.starts_with("flagcast.mirror."));
        }
    };
    timeout(seconds(10), count).await.unwrap_err();
    counts
}

#[tokio::test(flavor = "multi_thread")]
async fn many_idle_mirrors_cost_nats_no_more_than_one() {
    let (one, many) = tokio::join!(idle_traffic(1), idle_traffic(128));
    println!("messages and writes in 10 s: {one:?} for one mirror, {many:?} for 128");
    // The two counts begin at different moments between two renewals.
    assert!(many[0] <= 2 * one[0] && many[1] <= one[1] + 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_flag_api_gives_every_mirror_a_copy_and_keeps_a_short_queue() {
    let (nats, api) = (Nats::start().await, flagsmith(&Arc::new("old".into())).await);
    let (worker, queue) =
        (Arc::new(tokio::sync::Mutex::new(())), Arc::new([0, 0].map(AtomicUsize::new)));
    let counts = Arc::clone(&queue);
    api.delay(move |_| {
        let (worker, counts) = (Arc::clone(&worker), Arc::clone(&counts));
        async move {
            let [waiting, most] = &*counts;
            most.fetch_max(waiting.fetch_add(1, SeqCst) + 1, SeqCst);
            let _turn = worker.lock().await;
            sleep(seconds(1) / 15).await;
            waiting.fetch_sub(1, SeqCst);
        }
    });
    let start = Instant::now();
    let nodes = install(&nats, &api, 256).await;
    let (copied_at, before) = (Instant::now(), api.requests(DOCUMENT).len());
    api.until_requests(DOCUMENT, before + 75).await;
    let rate = 75.0 / copied_at.elapsed().as_secs_f64();
    let most = queue[1].load(SeqCst);
    println!(
        "all copies after {:.1?}, then {rate:.1} a second; at most {most} at once",
        copied_at - start
    );
    assert!(most <= 6 && rate < 10.0);
    for node in &nodes {
        assert!(statuses(node).await.iter().all(|it| it["fault"].is_null()));
        assert_eq!(node.metric(r#"mirror_fetches_total{outcome="failed"}"#).await, 0.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_environments_in_use_are_polled_each_second() {
    let banner = Arc::new(Mutex::new("old"));
    let (nats, api) = (Nats::start().await, flagsmith(&banner).await);
    let nodes = install(&nats, &api, 30).await;
    let mut streams = [nodes[1].subscribe("0").await, nodes[2].subscribe("1").await];
    join_all(streams.iter_mut().map(|stream| stream.change())).await;
    let start = Instant::now();
    let polls = api.until_requests(DOCUMENT, 150).await;
    let is_counted = |at: Instant| (start + seconds(3)..start + seconds(23)).contains(&at);
    let rate = polls.iter().filter(|poll| is_counted(poll.at)).count() as f64 / 20.0;

    *banner.lock() = "new";
    let edited_at = Instant::now();
    join_all(streams.iter_mut().map(|stream| stream.change())).await;
    let heard_after = edited_at.elapsed();
    println!("{rate} requests a second; an edit was heard after {heard_after:.2?}");
    assert!(rate <= 5.0 && heard_after < Duration::from_secs(2));
    *banner.lock() = "newer";
    for (node, idle) in nodes.iter().zip(["7", "8", "9"]) {
        assert_eq!(value_of("banner", &get(node, FLAGS, idle).await.json()), "newer");
    }
}
