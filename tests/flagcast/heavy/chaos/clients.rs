//! The clients of a chaos run, of every kind.
//!
//! Half of them leave only when their stream ends or its heartbeats stop, so a stream that is open
//! and silent is never healed by luck. The others also leave at random.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use fastrand::Rng;
use futures_util::StreamExt;
use http::Request;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::{ENVIRONMENTS, PUBLISHED, Run};
use crate::{
    heavy::history::{Content, Heard},
    mirror::{FLAGS, IDENTITIES, time_of, value_of},
    support::{Item, Socket, Stream, Transport, client::stream_path, seconds},
};

const THREE_HEARTBEATS: Duration = Duration::from_secs(3);

struct Connection<'a> {
    run: &'a Run,
    node: usize,
    opened_at: Instant,
    client: usize,
    number: u32,
    leaves_at: Option<Instant>,
}

/// Some of those that refetch from a mirror. Only Flagsmith knows their plan.
pub fn is_logged_in(client: usize) -> bool {
    client % ENVIRONMENTS >= PUBLISHED && [0, 2].contains(&(client / (2 * ENVIRONMENTS) % 6))
}

pub async fn listen(run: Arc<Run>, client: usize, mut rng: Rng) {
    let key = client % ENVIRONMENTS;
    let path = match client / (2 * ENVIRONMENTS) % 6 {
        0..4 if key >= PUBLISHED => Some(stream_path(&key.to_string())),
        1 => Some(format!("/api/v1/flags/events?api_key={key}")),
        2 => Some(format!("/v1/stream/{key}?api_key={key}")),
        3 => Some(format!("/ofrep/v1/environments/{key}/events")),
        4 => None,
        _ => Some(stream_path(&key.to_string())),
    };
    if is_logged_in(client) {
        run.mirrored[key - PUBLISHED].stored.set(&client.to_string(), "plan", "pro");
    }
    let (mut last_id, mut answer_time) = (String::new(), 0.0);
    for number in 0.. {
        sleep(Duration::from_millis(rng.u64(..300))).await;
        let stay = client.is_multiple_of(2).then(|| Duration::from_millis(rng.u64(..20_000)));
        let (node, opened_at) = (rng.usize(..3), Instant::now());
        let leaves_at = stay.map(|stay| opened_at + stay);
        let connection = Connection { run: &run, node, opened_at, client, number, leaves_at };
        let transport = [Transport::Http10, Transport::Http11, Transport::Http2][rng.usize(..3)];
        match &path {
            Some(path) if key >= PUBLISHED => {
                connection.read_and_refetch(path, transport, &mut answer_time, &mut rng).await
            }
            Some(path) => connection.read_events(path, transport, &mut last_id).await,
            None => connection.read_values(key).await,
        };
    }
}

impl Connection<'_> {
    fn stays(&self) -> bool {
        self.leaves_at.is_none_or(|at| Instant::now() < at)
    }

    fn record(&self, content: Content, node: usize, during: Range<Instant>) {
        let [asked_at, at] = [during.start, during.end].map(|at| at - self.run.started);
        let heard = Heard { connection: self.number, content, node, asked_at, at };
        self.run.history.lock().clients[self.client].heard.push(heard);
    }

    async fn read_events(
        &self,
        path: &str,
        transport: Transport,
        last_id: &mut String,
    ) -> Option<()> {
        let resume = [("Last-Event-ID", last_id.as_str())];
        let opening = Stream::open(&self.run.nodes[self.node], transport, path, &resume);
        let mut stream = timeout(seconds(2), opening).await.ok()?.ok()?;
        assert_eq!(stream.status, 200);
        while self.stays() {
            match timeout(THREE_HEARTBEATS, stream.listen()).await.ok()? {
                Item::Event(event) if !event.id.is_empty() => {
                    let data = event.json();
                    let flag = data["flagKey"].as_str().or(data["flag_id"].as_str());
                    let time = data["updated_at"].as_f64().or(data["lastModified"].as_f64());
                    last_id.clone_from(&event.id);
                    let (time, revision) =
                        (time.map(|time| time as u64), flag.and_then(|flag| flag.parse().ok()));
                    let event = Content::Event { id: event.id, time, revision };
                    self.record(event, self.node, self.opened_at..stream.heard_at);
                }
                Item::Retry(_) | Item::Comment(_) | Item::Event(_) => {}
                Item::End | Item::Broken => return None,
            }
        }
        None
    }

    /// As Flagsmith's SDKs do, it refetches only after an event that is newer than its last answer.
    async fn read_and_refetch(
        &self,
        path: &str,
        transport: Transport,
        answer_time: &mut f64,
        rng: &mut Rng,
    ) -> Option<()> {
        let opening = Stream::open(&self.run.nodes[self.node], transport, path, &[]);
        let mut stream = timeout(seconds(2), opening).await.ok()?.ok()?;
        while self.stays() {
            match timeout(THREE_HEARTBEATS, stream.listen()).await.ok()? {
                Item::Event(event) if event.time() > *answer_time => {
                    while self.refetch(rng.usize(..3), answer_time).await.is_none() {
                        sleep(Duration::from_millis(50)).await;
                    }
                }
                Item::Retry(_) | Item::Comment(_) | Item::Event(_) => {}
                Item::End | Item::Broken => return None,
            }
        }
        None
    }

    async fn refetch(&self, node: usize, answer_time: &mut f64) -> Option<()> {
        let (client, is_logged_in) = (self.client, is_logged_in(self.client));
        let path =
            if is_logged_in { format!("{IDENTITIES}?identifier={client}") } else { FLAGS.into() };
        let request = Request::get(path).header("x-environment-key", client % ENVIRONMENTS);
        let asked_at = Instant::now();
        let sent = self.run.nodes[node].try_send(request.body(Bytes::new()).unwrap());
        let answer = timeout(seconds(1), sent).await.ok()?.ok()?;
        if answer.status != 200 {
            self.run.refusals.lock().push(answer);
            return None;
        }
        let flags = if is_logged_in { answer.json()["flags"].take() } else { answer.json() };
        if is_logged_in {
            let is_guess = answer.headers["flagcast-traits"] == "guessed";
            let is_in_segment = value_of("banner", &flags) == "for pro";
            assert!(is_in_segment || is_guess, "client {client} lost its segment: {answer:?}");
            self.run.in_segment.lock().insert(client, is_in_segment);
        }
        let revision = value_of("revision", &flags).as_u64().unwrap();
        *answer_time = time_of(&answer);
        self.record(Content::Value(revision), node, asked_at..Instant::now());
        Some(())
    }

    async fn read_values(&self, key: usize) -> Option<()> {
        let path = format!("/stream/flags?token={key}");
        let mut socket = timeout(seconds(2), Socket::try_open(&self.run.nodes[self.node], &path))
            .await
            .ok()?
            .ok()?;
        socket.try_send(json!({ "type": "subscribe" })).await.ok()?;
        let mut last_at = self.opened_at;
        while self.stays() {
            let message = timeout(THREE_HEARTBEATS, socket.stream.next()).await.ok()??.ok()?;
            let message: Value = serde_json::from_slice(&message.into_data()).unwrap_or_default();
            let revision =
                message["configs"]["revision"].as_u64().or(message["changes"][0]["value"].as_u64());
            if let Some(revision) = revision {
                let (since, now) =
                    (std::mem::replace(&mut last_at, Instant::now()), Instant::now());
                self.record(Content::Value(revision), self.node, since..now);
            }
        }
        None
    }
}
