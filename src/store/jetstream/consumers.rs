//! Carries out what the [`Ledger`] wants: a consumer for each client, and an acknowledgement for
//! each write.
//!
//! All of a node's consumers deliver to one subject, and the reply subject tells whose copy each
//! is. They have a connection of their own, so that 10,000 copies never queue before a publish.

use std::{collections::HashMap, sync::Arc, time::Duration};

use async_nats::{Message, Subject, Subscriber};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use serde_json::json;
use tokio::{
    sync::watch,
    task::coop::unconstrained,
    time::{Instant, MissedTickBehavior, sleep_until},
};
use tracing::{info, warn};

use super::{
    Node,
    api::{Api, ApiError, ConsumerSpec},
    closed,
    connection::Connection,
    ledger::{ConsumerId, Creation, Ledger},
    pace::{MOST_IN_FLIGHT, Pace},
    subjects::Envelope,
};
use crate::{
    change::{Epoch, Position},
    store::{ClientId, Condition, Entry, News, record},
    telemetry::METRICS,
};

const TICK: Duration = Duration::from_secs(1);
const DELETE_TRIES: u8 = 5;
/// A consumer whose copy is dropped here is taken for lost, and replaced.
const COPY_BACKLOG: usize = 1 << 17;
const COPIES_PER_TURN: usize = 2048;
/// A large fan-out's acknowledgements wait this long after the first are earned. Sent at once, they
/// would take the processor from the writes that are left, and from a NATS on the same host.
const ACKS_STAND_BACK: Duration = Duration::from_millis(50);
const LARGE_FAN_OUT: usize = 1000;

pub async fn run(node: Arc<Node>, mut closing: watch::Receiver<bool>) -> Result<(), String> {
    let mut ledger = Ledger::new();
    loop {
        let term = tokio::select! {
            term = Term::begin(&node) => term,
            never = keep_books(&node, &mut ledger) => match never {},
            () = closed(&mut closing) => return Ok(()),
        };
        if term.serve(&mut ledger, &mut closing).await == Ending::Closed {
            return Ok(());
        }
    }
}

/// Clients come and go while NATS is away, too.
async fn keep_books(node: &Node, ledger: &mut Ledger<Subject>) -> std::convert::Infallible {
    ledger.start_over(Epoch::default());
    loop {
        publish_counts(ledger);
        node.entries.receive().await.into_iter().for_each(|entry| ledger.record(entry));
    }
}

fn publish_counts(ledger: &Ledger<Subject>) {
    let (with, without) = ledger.counts();
    METRICS.client_consumers.set(with as i64);
    METRICS.streams_without_consumer.set(without as i64);
}

/// Lasts as long as one session, and its own connection. Each term has its own deliver subject,
/// so NATS reaps whatever consumers an earlier one left.
struct Term {
    node: Arc<Node>,
    api: Arc<Api>,
    session_number: u64,
    epoch: Epoch,
    deliver_subject: String,
    copies: Subscriber,
    /// The last message that was read, and whether it could be.
    last_read: (u64, bool),
    creating: FuturesUnordered<BoxFuture<'static, (ConsumerId, Result<(), ApiError>)>>,
    pace: Pace,
    acks_due: Option<Instant>,
    warned: bool,
    deleting: FuturesUnordered<BoxFuture<'static, (ConsumerId, bool)>>,
    failed_deletes: HashMap<ConsumerId, u8>,
}

#[derive(PartialEq)]
enum Ending {
    Outlived,
    Closed,
}

impl Term {
    async fn begin(node: &Arc<Node>) -> Self {
        let name = format!("flagcast {} clients", node.name);
        loop {
            let mut health = node.health.subscribe();
            // By then the node has its own consumer, which must get a place before any client's.
            health.wait_for(|health| !matches!(health.condition, Condition::Down(_))).await.ok();
            if let Ok(session) = node.session()
                && let address = session.api.connection.address()
                && let Ok(connection) =
                    Connection::open(&node.config, address, &name, COPY_BACKLOG).await
                && let Ok((deliver_subject, copies)) = connection.deliveries().await
            {
                return Self {
                    node: Arc::clone(node),
                    api: Arc::new(Api { connection, stream: node.config.namespace.clone() }),
                    session_number: session.number,
                    epoch: session.epoch,
                    deliver_subject,
                    copies,
                    last_read: (0, true),
                    creating: FuturesUnordered::new(),
                    pace: Pace::new(Instant::now()),
                    acks_due: None,
                    warned: false,
                    deleting: FuturesUnordered::new(),
                    failed_deletes: HashMap::new(),
                };
            }
            tokio::time::sleep(TICK).await;
        }
    }

    async fn serve(
        mut self,
        ledger: &mut Ledger<Subject>,
        closing: &mut watch::Receiver<bool>,
    ) -> Ending {
        ledger.start_over(self.epoch);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_closing = false;
        loop {
            // Copies come by the ten thousand. On tokio's budget of 128 a turn, they would pile up.
            unconstrained(self.act(ledger)).await;
            let wake_at =
                self.pace.waits_until(Instant::now()).into_iter().chain(self.acks_due).min();
            if is_closing && self.creating.is_empty() && self.deleting.is_empty() {
                return Ending::Closed;
            }
            tokio::select! {
                entries = self.node.entries.receive(), if !is_closing => {
                    let arrivals = entries.iter().filter(|entry| matches!(entry, Entry::Opened { .. }));
                    self.pace.clients_arrived(arrivals.count(), Instant::now());
                    entries.into_iter().for_each(|entry| ledger.record(entry));
                }
                Some(copy) = self.copies.next() => {
                    unconstrained(self.take_copies(copy, ledger)).await;
                }
                () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => {}
                Some((id, outcome)) = self.creating.next() => self.on_created(id, outcome, ledger),
                Some((id, deleted)) = self.deleting.next() => self.on_deleted(id, deleted, ledger),
                _ = ticks.tick() => {
                    if !self.is_current() {
                        return Ending::Outlived;
                    }
                    self.tick(ledger);
                }
                () = closed(closing), if !is_closing => {
                    is_closing = true;
                    ledger.close_all();
                }
            }
        }
    }

    fn is_current(&self) -> bool {
        self.api.connection.is_open()
            && self.node.session().is_ok_and(|session| session.number == self.session_number)
    }

    fn tick(&mut self, ledger: &mut Ledger<Subject>) {
        self.pace.try_again();
        let lost = ledger.tick();
        if lost > 0 {
            METRICS.consumers_lost.inc_by(lost as u64);
            info!(count = lost, "replacing clients' consumers that went silent");
        }
        if self.warned && ledger.counts().1 == 0 {
            self.warned = false;
            info!("every client has its own consumer again");
        }
    }

    async fn act(&mut self, ledger: &mut Ledger<Subject>) {
        self.acknowledge(ledger).await;
        while self.creating.len() < self.pace.allowance(Instant::now())
            && let Some(creation) = ledger.next_creation()
        {
            self.create(creation);
        }
        while self.deleting.len() < MOST_IN_FLIGHT
            && let Some(id) = ledger.unwanted.pop_front()
        {
            self.delete(id);
        }
        publish_counts(ledger);
    }

    async fn acknowledge(&mut self, ledger: &mut Ledger<Subject>) {
        let now = Instant::now();
        if ledger.earned.len() >= LARGE_FAN_OUT
            && now < *self.acks_due.get_or_insert(now + ACKS_STAND_BACK)
        {
            return;
        }
        self.acks_due = None;
        METRICS.client_acks.inc_by(ledger.earned.len() as u64);
        for reply in std::mem::take(&mut ledger.earned) {
            self.api.connection.acknowledge(reply, "").await;
        }
    }

    async fn take_copies(&mut self, first: Message, ledger: &mut Ledger<Subject>) {
        self.take_copy(first, ledger).await;
        for _ in 1..COPIES_PER_TURN {
            let Some(copy) = self.copies.next().now_or_never().flatten() else { break };
            self.take_copy(copy, ledger).await;
        }
    }

    async fn take_copy(&mut self, copy: Message, ledger: &mut Ledger<Subject>) -> Option<()> {
        let reply = copy.reply?;
        let envelope = Envelope::parse(&reply)?;
        let (id, sequence) = (parse_name(envelope.consumer)?, envelope.stream_sequence);
        if !ledger.copy_arrived(id, sequence, reply) {
            return None;
        }
        // Whichever consumer brings a change first, all clients get it then.
        if self.last_read.0 != sequence && self.is_current() {
            let stored = record::decode(&copy.payload, Position { epoch: self.epoch, sequence });
            self.last_read = (sequence, stored.is_some());
            if let (Some(key), Some(stored)) = (self.node.subjects.key_in(&copy.subject), stored) {
                self.node.news.send(News::Change { key, stored, hold: None }).await.ok();
            }
        }
        if !self.last_read.1 {
            self.api.connection.acknowledge(ledger.withdraw_copy(id)?, "+TERM").await;
        }
        None
    }

    fn create(&self, Creation { id, key, after_sequence }: Creation) {
        let spec = ConsumerSpec {
            name: self.name(id),
            deliver_subject: self.deliver_subject.clone(),
            after_sequence,
            longest_write: self.node.config.longest_write,
            own_settings: json!({
                "filter_subject": self.node.subjects.of(&key),
                "ack_policy": "explicit",
                "max_ack_pending": 1,
            }),
        };
        let api = Arc::clone(&self.api);
        self.creating.push(async move { (id, api.create_consumer(spec).await) }.boxed());
    }

    fn on_created(
        &mut self,
        id: ConsumerId,
        outcome: Result<(), ApiError>,
        ledger: &mut Ledger<Subject>,
    ) {
        match outcome {
            Ok(()) => {
                ledger.created(id);
                self.pace.succeeded();
            }
            Err(cause) => {
                ledger.creation_failed(id, !matches!(cause, ApiError::Refused(_)));
                self.pace.failed();
                if !std::mem::replace(&mut self.warned, true) {
                    warn!(%cause, "JetStream refuses consumers; the node's own serves those clients meanwhile");
                }
            }
        }
    }

    fn delete(&self, id: ConsumerId) {
        let (api, name) = (Arc::clone(&self.api), self.name(id));
        self.deleting.push(Box::pin(async move {
            let deleted = api.delete_consumer(&name).await.is_ok();
            if !deleted {
                // Keep the place, so that the tries aren't all spent in one short election.
                tokio::time::sleep(TICK).await;
            }
            (id, deleted)
        }));
    }

    fn on_deleted(&mut self, id: ConsumerId, deleted: bool, ledger: &mut Ledger<Subject>) {
        let failures = self.failed_deletes.remove(&id).unwrap_or(0) + 1;
        if !deleted && failures < DELETE_TRIES {
            self.failed_deletes.insert(id, failures);
            ledger.unwanted.push_back(id);
        }
    }

    fn name(&self, id: ConsumerId) -> String {
        format!("{}-{}-{}", self.node.name, id.client.0, id.attempt)
    }
}

fn parse_name(name: &str) -> Option<ConsumerId> {
    let mut parts = name.rsplit('-');
    let attempt = parts.next()?.parse().ok()?;
    Some(ConsumerId { client: ClientId(parts.next()?.parse().ok()?), attempt })
}
