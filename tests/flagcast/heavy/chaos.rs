//! Three nodes and three NATS servers are killed, frozen and restarted at random, under publishers
//! and reconnecting clients. `CHAOS_SEED` picks the faults; `CHAOS_SECONDS` and `CHAOS_CLIENTS`
//! size the run.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::history::{Accepted, ClientHistory, Heard, History, RECOVERY};
use crate::support::{
    Backend, Item, Nats, Node, Stream, Transport,
    client::{Client, change, stream_path},
    process::free_port,
    seconds,
};

/// Publishers pause for this long at most. In the slow ones, no later change hides a lost one.
const PAUSES_MILLIS: [u64; 5] = [50, 50, 50, 2000, 60_000];
const HEARTBEAT: Duration = Duration::from_secs(1);

struct Run {
    started: Instant,
    nodes: [Client; 3],
    history: Mutex<History>,
    publishing: AtomicBool,
}

/// Each environment's key is its number, and so is its client key.
fn config() -> String {
    (0..PAUSES_MILLIS.len()).map(|key| format!("environments.{key}.keys = ['{key}']\n")).collect()
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_accepted_change_is_covered_at_every_client() {
    let (seed, clients) = (setting("CHAOS_SEED", 1), setting("CHAOS_CLIENTS", 60) as usize);
    let mut rng = Rng::with_seed(seed);
    rlimit::increase_nofile_limit(16_384).unwrap();
    let mut nats = Nats::cluster().await;
    let mut nodes =
        join_all([Backend::PerClient, Backend::Shared, Backend::PerClient].map(|backend| {
            let setup = Node::on(&nats.url(), backend)
                .set("LISTEN_ADDR", format!("127.0.0.1:{}", free_port()));
            setup
                .config(&config())
                .set("FLAGCAST_HEARTBEAT", "1s")
                .set("FLAGCAST_DRAIN", "2s")
                .start()
        }))
        .await;

    let environments = (0..clients).map(|client| client % PAUSES_MILLIS.len());
    let histories =
        environments.map(|environment| ClientHistory { environment, heard: Vec::new() }).collect();
    let run = Arc::new(Run {
        started: Instant::now(),
        nodes: [0, 1, 2].map(|index| Client::plain(nodes[index].port)),
        history: Mutex::new(History { clients: histories, ..History::default() }),
        publishing: AtomicBool::new(true),
    });
    for client in 0..clients {
        tokio::spawn(listen(Arc::clone(&run), client, rng.fork()));
    }
    let publishers: Vec<_> = (0..PAUSES_MILLIS.len())
        .map(|environment| tokio::spawn(publish(Arc::clone(&run), environment, rng.fork())))
        .collect();

    while run.started.elapsed() < seconds(setting("CHAOS_SECONDS", 60)) {
        // Now and then the calm outlasts the promised recovery, so that the checker can bite.
        sleep(if rng.u8(..12) == 0 {
            RECOVERY + seconds(5)
        } else {
            Duration::from_millis(rng.u64(500..4000))
        })
        .await;
        let start = run.started.elapsed();
        strike(&mut nats, &mut nodes, &mut rng).await;
        run.history.lock().faults.push((start, run.started.elapsed()));
    }
    run.publishing.store(false, Relaxed);
    join_all(publishers).await;
    let deadline = Instant::now() + RECOVERY;
    while run.history.lock().check().is_err() && Instant::now() < deadline {
        sleep(seconds(1)).await;
    }

    let mut history = run.history.lock().clone();
    let longest = history.check().unwrap();
    let (faults, changes, deliveries) =
        (history.faults.len(), history.accepted.len(), history.deliveries());
    println!(
        "seed {seed}: {faults} faults, {changes} changes, {deliveries} deliveries, none missed; longest wait {longest:.1?}"
    );
    assert!(faults >= 3 && changes >= 100, "too little happened to prove anything");

    let last = history.accepted.iter().rfind(|change| change.environment == 0).unwrap().sequence;
    history.clients[0].heard.retain(|event| event.sequence < last);
    assert!(
        history.check().unwrap_err().contains("client 0 missed"),
        "the checker must notice a removed change"
    );
}

async fn strike(nats: &mut Nats, nodes: &mut [Node], rng: &mut Rng) {
    let (victim, span) = (rng.usize(..3), Duration::from_millis(rng.u64(200..8000)));
    let node = &mut nodes[victim];
    match rng.u8(..8) {
        kind @ 0..=2 => {
            // Sometimes two, which costs the cluster its quorum.
            let victims = &[victim, (victim + 1) % 3][..if kind == 0 { 2 } else { 1 }];
            victims.iter().for_each(|victim| nats.servers[*victim].kill());
            sleep(span).await;
            for victim in victims {
                nats.servers[*victim].start().await;
            }
        }
        kind @ 3..=5 => {
            let process = if kind == 5 { &node.process } else { nats.servers[victim].process() };
            process.freeze().await;
            sleep(span).await;
            process.signal(libc::SIGCONT);
        }
        kind => {
            node.process.signal(if kind == 6 { libc::SIGKILL } else { libc::SIGTERM });
            node.process.exit_code(RECOVERY).await;
            sleep(span / 4).await;
            *node = node.setup.clone().launch().await;
        }
    }
}

/// Gives up after 2 s, as the task processor does. Only a 200 goes into the history.
async fn publish(run: Arc<Run>, environment: usize, mut rng: Rng) {
    let (mut time, mut next_at) = (0, Instant::now());
    while run.publishing.load(Relaxed) {
        sleep(Duration::from_millis(10)).await;
        if Instant::now() < next_at {
            continue;
        }
        time += 1;
        // One change in ten comes late, with an older time. It must take nothing back.
        let sent = if rng.u8(..10) == 0 { time / 2 } else { time };
        // One in five names no flag.
        let flag = if rng.u8(..5) == 0 { String::new() } else { time.to_string() };
        let body = json!({ "updated_at": sent, "flag_key": flag }).to_string();
        let request = change(&environment.to_string(), body);
        let answer = timeout(seconds(2), run.nodes[rng.usize(..3)].try_send(request)).await;
        if let Ok(Ok(answer)) = answer
            && answer.status == 200
        {
            let sequence = sequence(answer.json()["id"].as_str().unwrap());
            run.history.lock().accepted.push(Accepted {
                environment,
                time: sent,
                sequence,
                at: run.started.elapsed(),
            });
            next_at = Instant::now() + Duration::from_millis(rng.u64(..PAUSES_MILLIS[environment]));
        }
    }
}

/// Half of the clients leave only when their stream ends or its heartbeats stop, so a stream that
/// is open and silent is never healed by luck. The others also leave at random.
async fn listen(run: Arc<Run>, client: usize, mut rng: Rng) {
    let key = client % PAUSES_MILLIS.len();
    let path = match client / (2 * PAUSES_MILLIS.len()) % 5 {
        1 => format!("/api/v1/flags/events?api_key={key}"),
        2 => format!("/v1/stream/{key}?api_key={key}"),
        3 => format!("/ofrep/v1/environments/{key}/events"),
        _ => stream_path(&key.to_string()),
    };
    let mut last_id = String::new();
    for number in 0.. {
        sleep(Duration::from_millis(rng.u64(..300))).await;
        let transport = [Transport::Http10, Transport::Http11, Transport::Http2][rng.usize(..3)];
        let resume = [("Last-Event-ID", last_id.as_str())];
        let opening = Stream::open(&run.nodes[rng.usize(..3)], transport, &path, &resume);
        let Ok(Ok(mut stream)) = timeout(seconds(2), opening).await else { continue };
        assert_eq!(stream.status, 200);

        let leaves_at = client
            .is_multiple_of(2)
            .then(|| Instant::now() + Duration::from_millis(rng.u64(..20_000)));
        while leaves_at.is_none_or(|at| Instant::now() < at) {
            match timeout(3 * HEARTBEAT, stream.listen()).await {
                Ok(Item::Event(event)) if !event.id.is_empty() => {
                    let data = event.json();
                    let flag = data["flagKey"].as_str().or(data["flag_id"].as_str());
                    let heard = Heard {
                        stream: number,
                        time: data["updated_at"]
                            .as_f64()
                            .or(data["lastModified"].as_f64())
                            .map(|time| time as u64),
                        sequence: sequence(&event.id),
                        names_a_flag: flag.is_some_and(|flag| !flag.is_empty()),
                        at: stream.heard_at - run.started,
                    };
                    run.history.lock().clients[client].heard.push(heard);
                    last_id = event.id;
                }
                Ok(Item::Retry(_) | Item::Comment(_) | Item::Event(_)) => {}
                _ => break,
            }
        }
    }
}

fn sequence(id: &str) -> u64 {
    id.split_once('-').unwrap().1.parse().unwrap()
}
