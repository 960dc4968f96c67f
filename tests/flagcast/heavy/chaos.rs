//! Three nodes and three NATS servers are killed, frozen, cut off and restored at random, under
//! publishers, mirrored flag APIs that fail too, and reconnecting clients.
//!
//! `CHAOS_SEED` picks the faults, from those that `CHAOS_FAULTS` lists if it is set. `CHAOS_SECONDS`
//! and `CHAOS_CLIENTS` size the run.

mod clients;
mod faults;
mod mirrored;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use faults::{Cluster, Fault};
use futures_util::future::join_all;
use mirrored::MirroredApi;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::history::{Accepted, ClientHistory, History, RECOVERY};
use crate::support::{
    Backend, FlagApi, Nats, Node,
    client::{Answer, Client, change},
    documents::{document, feature},
    eventually,
    flag_api::{DOCUMENT, answer},
    process::free_port,
    seconds,
};

/// Publishers pause for this long at most. In the slow ones, no later change hides a lost one.
const PAUSES_MILLIS: [u64; 5] = [50, 50, 50, 2000, 60_000];
/// The mirrored environments come after these.
const PUBLISHED: usize = PAUSES_MILLIS.len();
const ENVIRONMENTS: usize = PUBLISHED + 2;

struct Run {
    started: Instant,
    nodes: [Client; 3],
    /// What the flag API has, by environment.
    revisions: Arc<[AtomicU64; PUBLISHED]>,
    mirrored: [MirroredApi; 2],
    history: Mutex<History>,
    /// By logged-in client, as of its last answer.
    in_segment: Mutex<BTreeMap<usize, bool>>,
    /// Of refetches.
    refusals: Mutex<Vec<Answer>>,
    publishing: AtomicBool,
}

/// Each environment's key is its number, and so are its client key and its server key.
fn config(api: &FlagApi, mirrored: &[MirroredApi]) -> String {
    let environment = |key| {
        let evaluator =
            format!("kind = 'flagsmith', url = '{}', key = '{key}', refresh = '1h'", api.url());
        format!("environments.{key} = {{ keys = ['{key}'], evaluator = {{ {evaluator} }} }}\n")
    };
    (0..PUBLISHED).map(environment).chain(mirrored.iter().map(MirroredApi::config)).collect()
}

fn serve_revisions(api: &FlagApi, revisions: Arc<[AtomicU64; PUBLISHED]>) {
    api.on(DOCUMENT, move |request| {
        let key: usize = request.headers["x-environment-key"].to_str().unwrap().parse().unwrap();
        let revision = revisions[key].load(Relaxed);
        Some(answer(
            200,
            &document(revision, &[feature("revision", true, json!(revision))], &[]),
            &[],
        ))
    });
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_accepted_change_is_covered_at_every_client() {
    let (seed, clients) = (setting("CHAOS_SEED", 1), setting("CHAOS_CLIENTS", 84) as usize);
    let mut rng = Rng::with_seed(seed);
    rlimit::increase_nofile_limit(16_384).unwrap();
    let (nats, api) = tokio::join!(Nats::partitionable_cluster(""), FlagApi::start());
    let revisions = Arc::default();
    serve_revisions(&api, Arc::clone(&revisions));
    let mirrored = MirroredApi::start_both().await;
    let nodes =
        join_all([Backend::PerClient, Backend::Shared, Backend::PerClient].map(|backend| {
            let setup = Node::on(&nats.url(), backend).config(&config(&api, &mirrored));
            let setup = setup.set("LISTEN_ADDR", format!("127.0.0.1:{}", free_port()));
            setup.set("FLAGCAST_HEARTBEAT", "1s").set("FLAGCAST_DRAIN", "2s").start()
        }))
        .await;
    // While a new cluster elects its leader the nodes poll for themselves, as during a fault.
    for node in &nodes {
        eventually("the node shares both copies", async || {
            let statuses = node.get("/health/mirrors").await.json();
            let is_shared = |it: &Value| it["has_copy"] == true && it["without_store"] == false;
            statuses["mirrors"].as_array().unwrap().iter().all(is_shared)
        })
        .await;
    }

    let histories = (0..clients)
        .map(|client| ClientHistory { environment: client % ENVIRONMENTS, heard: Vec::new() });
    let run = Arc::new(Run {
        started: Instant::now(),
        nodes: [0, 1, 2].map(|index| Client::plain(nodes[index].port)),
        revisions,
        mirrored,
        history: Mutex::new(History { clients: histories.collect(), ..History::default() }),
        in_segment: Mutex::default(),
        refusals: Mutex::default(),
        publishing: AtomicBool::new(true),
    });
    for client in 0..clients {
        tokio::spawn(clients::listen(Arc::clone(&run), client, rng.fork()));
    }
    let mut publishers: Vec<_> = (0..PUBLISHED)
        .map(|environment| tokio::spawn(publish(Arc::clone(&run), environment, rng.fork())))
        .collect();
    publishers
        .extend([0, 1].map(|api| tokio::spawn(mirrored::edit(Arc::clone(&run), api, rng.fork()))));

    let statuses = nodes[0].get("/health/mirrors").await.json();
    let mirror_ids = [0, 1].map(|index| statuses["mirrors"][index]["mirror"].clone());
    let (mut cluster, mut faults) =
        (Cluster { nats, nodes, mirror_ids, ended_spans: Vec::new() }, 0);
    while run.started.elapsed() < seconds(setting("CHAOS_SECONDS", 60)) {
        // Each kind once in a round, so that a short run has them all.
        let mut round = Fault::chosen();
        rng.shuffle(&mut round);
        for fault in round {
            // Now and then the calm outlasts the promised recovery, so that the checker can bite.
            let calm = if rng.u8(..5) == 0 { 8000 } else { rng.u64(500..3000) };
            sleep(Duration::from_millis(calm)).await;
            cluster.inject(fault, &run, &mut rng).await;
            faults += 1;
        }
    }
    cluster.nodes[0].publish_with_retry("other", 1).await;
    sleep(RECOVERY).await;
    run.publishing.store(false, Relaxed);
    join_all(publishers).await;
    cluster.read_logs(&run);
    let deadline = Instant::now() + 2 * RECOVERY;
    while run.history.lock().check().is_err() && Instant::now() < deadline {
        sleep(seconds(1)).await;
    }

    cluster.read_logs(&run);
    let mut history = run.history.lock().clone();
    let waits = history.check().unwrap();
    let (changes, edits, deliveries) =
        (history.accepted.len(), history.edits.len(), history.deliveries());
    println!(
        "seed {seed}: {faults} faults, {changes} changes, {edits} mirrored edits, {deliveries} \
         deliveries, none missed; longest wait {:.1?}, or {:.1?} with the faults",
        waits.unexcused, waits.with_faults
    );
    let logged_in = (0..clients).filter(|client| clients::is_logged_in(*client));
    assert_eq!(*run.in_segment.lock(), logged_in.map(|client| (client, true)).collect());
    for refusal in run.refusals.lock().iter() {
        refusal.assert_error(503, "no_copy", "has no copy");
    }
    assert!(faults >= 3 && changes >= 100 && edits >= 20, "too little happened to prove anything");

    let last = history.accepted.iter().rfind(|change| change.environment == 0).unwrap();
    history.clients[0].heard.retain(|event| !event.covers(last));
    assert!(
        history.check().unwrap_err().contains("client 0 missed"),
        "the checker must notice a removed change"
    );
}

/// Gives up after 2 s, as the task processor does. Only a 200 goes into the history.
async fn publish(run: Arc<Run>, environment: usize, mut rng: Rng) {
    let mut next_at = Instant::now();
    while run.publishing.load(Relaxed) {
        sleep(Duration::from_millis(10)).await;
        if Instant::now() < next_at {
            continue;
        }
        let revision = run.revisions[environment].fetch_add(1, Relaxed) + 1;
        // One change in ten comes late, with an older time. It must take nothing back.
        let time = if rng.u8(..10) == 0 { revision / 2 } else { revision };
        // One in five names no flag.
        let flag = if rng.u8(..5) == 0 { String::new() } else { revision.to_string() };
        let body = json!({ "updated_at": time, "flag_key": flag }).to_string();
        let request = change(&environment.to_string(), body);
        let answer = timeout(seconds(2), run.nodes[rng.usize(..3)].try_send(request)).await;
        if let Ok(Ok(answer)) = answer
            && answer.status == 200
        {
            let id = answer.json()["id"].as_str().unwrap().to_owned();
            let accepted = &mut run.history.lock().accepted;
            accepted.push(Accepted { environment, id, revision, time, at: run.started.elapsed() });
            next_at = Instant::now() + Duration::from_millis(rng.u64(..PAUSES_MILLIS[environment]));
        }
    }
}
