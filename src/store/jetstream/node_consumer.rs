//! The node's own consumer, which brings it every change.
//!
//! It is never repaired. At any sign of a fault it ends, and the supervisor starts another from the
//! stream's end, after a resync.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_nats::{Message, Subject, Subscriber, jetstream::consumer};
use futures_util::StreamExt;
use tokio::{task::JoinHandle, time::Instant};

use super::{
    api::ApiError, connection::ACK, session::Session, shared::Shared, subjects::DeliveryInfo,
};
use crate::{
    change::Position,
    store::{ack_guard::AckGuard, events::StoreEvent, record},
    support::mailbox::Mailbox,
    telemetry::METRICS,
};

/// How long it outlives its node.
const REAPED_AFTER: Duration = Duration::from_secs(10);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long it may be silent, or lack a message that the stream has.
const TIMEOUT: Duration = Duration::from_secs(3);
const STALLED_AFTER: Duration = Duration::from_millis(750);
/// One acknowledgement covers all earlier messages, so a busy consumer sends few.
const ACK_AT_MOST_EVERY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Good,
    /// It may only be slow, so it is kept. Meanwhile the hub asks the store directly.
    Stalled,
    Lost,
}

struct Unacknowledged {
    reply: Subject,
    is_held: bool,
    is_change: bool,
}

pub struct NodeConsumer {
    session: Session,
    name: String,
    task: JoinHandle<&'static str>,
    /// The last stream sequence that it delivered.
    reached: Arc<AtomicU64>,
    /// The same, at the last check.
    reached_before: u64,
    /// A stream sequence that it should reach, and since when.
    owed: (u64, Instant),
}

impl NodeConsumer {
    pub async fn open(node: &Arc<Shared>, session: &Session, after: u64) -> Result<Self, ApiError> {
        let (deliver_subject, messages) = session.api.connection.deliveries().await?;
        let name = format!("{}-node-{:08x}", node.name, fastrand::u32(..));
        let config = consumer::Config {
            name: Some(name.clone()),
            deliver_subject: Some(deliver_subject),
            // So that a message comes again only if its ack was lost.
            ack_wait: 2 * node.config.longest_write,
            inactive_threshold: REAPED_AFTER,
            // No limit: a stalled client must not delay the next change.
            max_ack_pending: -1,
            idle_heartbeat: HEARTBEAT,
            ..Default::default()
        };
        session.api.create_consumer(config, after).await?;

        let reached = Arc::new(AtomicU64::new(after));
        let reader = Reader {
            node: Arc::clone(node),
            session: session.clone(),
            reached: Arc::clone(&reached),
            delivered: 0,
            unacknowledged: BTreeMap::new(),
            released: Mailbox::default(),
        };
        let task = tokio::spawn(reader.run(messages));
        let owed = (after, Instant::now());
        Ok(Self { session: session.clone(), name, task, reached, reached_before: after, owed })
    }

    /// Resolves with the reason when the consumer ends. Don't wait for it twice.
    pub async fn lost(&mut self) -> &'static str {
        (&mut self.task).await.unwrap_or("it failed")
    }

    pub fn reached(&self) -> u64 {
        self.reached.load(Ordering::Relaxed)
    }

    /// Heartbeats prove only that the consumer lives. This compares its position with the stream's.
    pub fn progress(&mut self, last_sequence: u64) -> Progress {
        let reached = self.reached();
        let has_moved = std::mem::replace(&mut self.reached_before, reached) != reached;
        let (sequence, since) = self.owed;
        if reached >= sequence {
            self.owed = (last_sequence, Instant::now());
            Progress::Good
        } else if since.elapsed() > TIMEOUT {
            Progress::Lost
        } else if since.elapsed() > STALLED_AFTER && !has_moved {
            Progress::Stalled
        } else {
            Progress::Good
        }
    }

    /// Returns once it can bring no more changes, with the work of deleting its consumer.
    pub async fn stop(self) -> impl Future<Output = ()> {
        if !self.task.is_finished() {
            self.task.abort();
            self.task.await.ok();
        }
        async move {
            // If this fails, NATS reaps it: nobody listens to it any more.
            self.session.api.delete_consumer(&self.name).await.ok();
        }
    }
}

struct Reader {
    node: Arc<Shared>,
    session: Session,
    reached: Arc<AtomicU64>,
    /// The consumer's own count of deliveries. A gap in it is a lost message.
    delivered: u64,
    /// By stream sequence.
    unacknowledged: BTreeMap<u64, Unacknowledged>,
    released: Mailbox<u64>,
}

impl Reader {
    async fn run(mut self, mut messages: Subscriber) -> &'static str {
        let released = self.released.clone();
        let mut silence = std::pin::pin!(tokio::time::sleep(TIMEOUT));
        let mut next_ack = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            tokio::select! {
                biased;
                sequences = async { next_ack.as_mut().await; released.receive().await } => {
                    self.acknowledge(sequences).await;
                    next_ack.as_mut().reset(Instant::now() + ACK_AT_MOST_EVERY);
                }
                message = messages.next() => {
                    let Some(message) = message else { return "its connection closed" };
                    if let Err(reason) = self.take(message).await {
                        return reason;
                    }
                    silence.as_mut().reset(Instant::now() + TIMEOUT);
                }
                () = &mut silence => return "its heartbeats stopped",
            }
        }
    }

    async fn take(&mut self, message: Message) -> Result<(), &'static str> {
        const GAP: &str = "a message was lost on its way";
        let Some(reply) = message.reply else {
            let sent =
                message.headers.as_ref().and_then(|headers| headers.get("Nats-Last-Consumer"));
            let sent = sent.and_then(|count| count.as_str().parse::<u64>().ok());
            return if sent == Some(self.delivered) { Ok(()) } else { Err(GAP) };
        };
        let envelope = DeliveryInfo::parse(&reply).ok_or("a message had no sequence")?;
        self.delivered += 1;
        if envelope.consumer_sequence != self.delivered {
            return Err(GAP);
        }

        let sequence = envelope.stream_sequence;
        let redelivered = self.reached.fetch_max(sequence, Ordering::Relaxed) >= sequence;
        if redelivered && self.unacknowledged.contains_key(&sequence) {
            return Ok(());
        }
        let key = self.node.subjects.key_in(&message.subject);
        let entry = Unacknowledged { reply, is_held: true, is_change: key.is_some() };
        self.unacknowledged.insert(sequence, entry);
        let guard = AckGuard::new(sequence, self.released.clone());
        let position = Position { epoch: self.session.epoch, sequence };
        if !redelivered
            && let Some(key) = key
            && let Some(stored) = record::decode(&message.payload, position)
        {
            *self.node.changed_at.lock() = Instant::now();
            self.node.heads.remember(&key, &stored);
            self.node
                .events
                .send(StoreEvent::Change { key, stored, guard: Some(guard) })
                .await
                .ok();
        }
        Ok(())
    }

    async fn acknowledge(&mut self, released: Vec<u64>) {
        for sequence in released {
            self.unacknowledged.entry(sequence).and_modify(|entry| entry.is_held = false);
        }
        let mut last = None;
        while let Some(first) =
            self.unacknowledged.first_entry().filter(|first| !first.get().is_held)
        {
            let Unacknowledged { reply, is_change, .. } = first.remove();
            last = Some(reply);
            METRICS.node_acks.inc_by(is_change.into());
        }
        if let Some(reply) = last {
            self.session.api.connection.acknowledge(reply, ACK).await;
        }
    }
}
