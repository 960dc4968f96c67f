//! Carries out what the [`DeliveryRecords`] wants: a consumer for each client, and an acknowledgement for
//! each write.
//!
//! All of a node's consumers deliver to one subject, and the reply subject tells whose copy each
//! is. They have a connection of their own, so that 10,000 copies never queue before a publish.

use std::{collections::HashMap, sync::Arc, time::Duration};

use async_nats::{
    Message, Subject, Subscriber,
    jetstream::consumer::{self, AckPolicy},
};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::{
    sync::watch,
    task::coop::unconstrained,
    time::{Instant, MissedTickBehavior, sleep_until},
};
use tracing::{info, warn};

use super::{
    api::{Api, ApiError},
    connection::{ACK, Connection},
    creation_rate::{CreationRate, MAX_IN_FLIGHT},
    delivery_records::{ConsumerId, Creation, DeliveryRecords},
    shared::{Shared, closed},
    subjects::DeliveryInfo,
};
use crate::{
    change::{Epoch, Position},
    store::{
        events::{ClientId, DeliveryEvent, StoreEvent},
        health::Condition,
        record,
    },
    telemetry::METRICS,
};

const TICK: Duration = Duration::from_secs(1);
const DELETE_TRIES: u8 = 5;
/// A consumer whose copy is dropped here is taken for lost, and replaced.
const COPY_BACKLOG: usize = 1 << 17;
const COPIES_PER_TURN: usize = 2048;
/// A large fan-out's acknowledgements wait this long after the first are earned. Sent at once, they
/// would take the processor from the writes that are left, and from a NATS on the same host.
const ACK_DELAY: Duration = Duration::from_millis(50);
const LARGE_FAN_OUT: usize = 1000;

pub async fn run(node: Arc<Shared>, mut closing: watch::Receiver<bool>) -> Result<(), String> {
    let mut records = DeliveryRecords::new();
    loop {
        let consumer_session = tokio::select! {
            consumer_session = ConsumerSession::begin(&node) => consumer_session,
            never = record_without_nats(&node, &mut records) => match never {},
            () = closed(&mut closing) => return Ok(()),
        };
        if consumer_session.serve(&mut records, &mut closing).await == SessionEnd::Closed {
            return Ok(());
        }
    }
}

/// Clients come and go while NATS is away, too.
async fn record_without_nats(
    node: &Shared,
    records: &mut DeliveryRecords<Subject>,
) -> std::convert::Infallible {
    records.reset(Epoch::default());
    loop {
        publish_counts(records);
        node.delivery_events.receive().await.into_iter().for_each(|entry| records.record(entry));
    }
}

fn publish_counts(records: &DeliveryRecords<Subject>) {
    let (with, without) = records.counts();
    METRICS.client_consumers.set(with as i64);
    METRICS.streams_without_consumer.set(without as i64);
}

/// Lasts as long as one session, and its own connection. Each one has its own deliver subject,
/// so NATS reaps whatever consumers an earlier one left.
struct ConsumerSession {
    node: Arc<Shared>,
    api: Arc<Api>,
    session_number: u64,
    epoch: Epoch,
    deliver_subject: String,
    copies: Subscriber,
    /// The last message that was read, and whether it could be.
    last_read: (u64, bool),
    creating: FuturesUnordered<BoxFuture<'static, (ConsumerId, Result<(), ApiError>)>>,
    rate: CreationRate,
    acks_due: Option<Instant>,
    warned: bool,
    deleting: FuturesUnordered<BoxFuture<'static, (ConsumerId, bool)>>,
    failed_deletes: HashMap<ConsumerId, u8>,
}

#[derive(PartialEq)]
enum SessionEnd {
    Replaced,
    Closed,
}

impl ConsumerSession {
    async fn begin(node: &Arc<Shared>) -> Self {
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
                    rate: CreationRate::new(Instant::now()),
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
        records: &mut DeliveryRecords<Subject>,
        closing: &mut watch::Receiver<bool>,
    ) -> SessionEnd {
        records.reset(self.epoch);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_closing = false;
        loop {
            // Copies come by the ten thousand. On tokio's budget of 128 a turn, they would pile up.
            unconstrained(self.act(records)).await;
            let wake_at =
                self.rate.waits_until(Instant::now()).into_iter().chain(self.acks_due).min();
            if is_closing && self.creating.is_empty() && self.deleting.is_empty() {
                return SessionEnd::Closed;
            }
            tokio::select! {
                entries = self.node.delivery_events.receive(), if !is_closing => {
                    let arrivals = entries.iter().filter(|entry| matches!(entry, DeliveryEvent::Opened { .. }));
                    self.rate.clients_arrived(arrivals.count(), Instant::now());
                    entries.into_iter().for_each(|entry| records.record(entry));
                }
                Some(copy) = self.copies.next() => {
                    unconstrained(self.take_copies(copy, records)).await;
                }
                () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => {}
                Some((id, outcome)) = self.creating.next() => self.on_created(id, outcome, records),
                Some((id, deleted)) = self.deleting.next() => self.on_deleted(id, deleted, records),
                _ = ticks.tick() => {
                    if !self.is_current() {
                        return SessionEnd::Replaced;
                    }
                    self.tick(records);
                }
                () = closed(closing), if !is_closing => {
                    is_closing = true;
                    records.close_all();
                }
            }
        }
    }

    fn is_current(&self) -> bool {
        self.api.connection.is_open()
            && self.node.session().is_ok_and(|session| session.number == self.session_number)
    }

    fn tick(&mut self, records: &mut DeliveryRecords<Subject>) {
        self.rate.try_again();
        let lost = records.tick();
        if lost > 0 {
            METRICS.consumers_lost.inc_by(lost as u64);
            info!(count = lost, "replacing clients' consumers that went silent");
        }
        if self.warned && records.counts().1 == 0 {
            self.warned = false;
            info!("every client has its own consumer again");
        }
    }

    async fn act(&mut self, records: &mut DeliveryRecords<Subject>) {
        self.acknowledge(records).await;
        while self.creating.len() < self.rate.allowance(Instant::now())
            && let Some(creation) = records.next_creation()
        {
            self.create(creation);
        }
        while self.deleting.len() < MAX_IN_FLIGHT
            && let Some(id) = records.to_delete.pop_front()
        {
            self.delete(id);
        }
        publish_counts(records);
    }

    async fn acknowledge(&mut self, records: &mut DeliveryRecords<Subject>) {
        let now = Instant::now();
        if records.ready_acks.len() >= LARGE_FAN_OUT
            && now < *self.acks_due.get_or_insert(now + ACK_DELAY)
        {
            return;
        }
        self.acks_due = None;
        METRICS.client_acks.inc_by(records.ready_acks.len() as u64);
        for reply in std::mem::take(&mut records.ready_acks) {
            self.api.connection.acknowledge(reply, ACK).await;
        }
    }

    async fn take_copies(&mut self, first: Message, records: &mut DeliveryRecords<Subject>) {
        self.take_copy(first, records).await;
        for _ in 1..COPIES_PER_TURN {
            let Some(copy) = self.copies.next().now_or_never().flatten() else { break };
            self.take_copy(copy, records).await;
        }
    }

    async fn take_copy(
        &mut self,
        copy: Message,
        records: &mut DeliveryRecords<Subject>,
    ) -> Option<()> {
        let reply = copy.reply?;
        let envelope = DeliveryInfo::parse(&reply)?;
        let (id, sequence) = (parse_name(envelope.consumer)?, envelope.stream_sequence);
        if !records.copy_arrived(id, sequence, reply) {
            return None;
        }
        // Whichever consumer brings a change first, all clients get it then.
        if self.last_read.0 != sequence && self.is_current() {
            let stored = record::decode(&copy.payload, Position { epoch: self.epoch, sequence });
            self.last_read = (sequence, stored.is_some());
            if let (Some(key), Some(stored)) = (self.node.subjects.key_in(&copy.subject), stored) {
                self.node.events.send(StoreEvent::Change { key, stored, guard: None }).await.ok();
            }
        }
        if !self.last_read.1 {
            self.api.connection.acknowledge(records.withdraw_copy(id)?, "+TERM").await;
        }
        None
    }

    fn create(&self, Creation { id, key, after_sequence }: Creation) {
        let config = consumer::Config {
            name: Some(self.name(id)),
            deliver_subject: Some(self.deliver_subject.clone()),
            filter_subject: self.node.subjects.of(&key),
            ack_policy: AckPolicy::Explicit,
            max_ack_pending: 1,
            ..Default::default()
        };
        let (api, longest_write) = (Arc::clone(&self.api), self.node.config.longest_write);
        let creating =
            async move { api.create_consumer(config, after_sequence, longest_write).await };
        self.creating.push(creating.map(move |outcome| (id, outcome)).boxed());
    }

    fn on_created(
        &mut self,
        id: ConsumerId,
        outcome: Result<(), ApiError>,
        records: &mut DeliveryRecords<Subject>,
    ) {
        match outcome {
            Ok(()) => {
                records.created(id);
                self.rate.succeeded();
            }
            Err(cause) => {
                records.creation_failed(id, !matches!(cause, ApiError::Refused(_)));
                self.rate.failed();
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

    fn on_deleted(
        &mut self,
        id: ConsumerId,
        deleted: bool,
        records: &mut DeliveryRecords<Subject>,
    ) {
        let failures = self.failed_deletes.remove(&id).unwrap_or(0) + 1;
        if !deleted && failures < DELETE_TRIES {
            self.failed_deletes.insert(id, failures);
            records.to_delete.push_back(id);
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
