//! Carries out what the [`DeliveryRecords`] want: a pull consumer for each client, and after each write
//! a pull and an acknowledgement.
//!
//! Push consumers would have NATS make every copy at the moment that a change is stored, and so delay
//! the writes. The pulls have a connection of their own, so that they never queue before a publish.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use async_nats::{Message, StatusCode, Subject, Subscriber, jetstream::consumer};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::{
    sync::watch,
    task::coop::unconstrained,
    time::{Instant, MissedTickBehavior, sleep_until},
};
use tracing::{info, warn};

use super::{
    creation_rate::{CreationRate, MAX_IN_FLIGHT},
    delivery_records::{ConsumerId, Creation, DeliveryRecords, Pull},
    pull_rate::PullRate,
};
use crate::{
    store::{
        events::{ClientId, DeliveryEvent},
        health::Condition,
        jetstream::{
            api::{Api, ApiError, batch_limit_in},
            connection::{ACK, RequestError},
            shared::{Shared, closed},
            side_connection::SideConnection,
            subjects::DeliveryInfo,
        },
    },
    telemetry::METRICS,
};

const TICK: Duration = Duration::from_secs(1);
const DELETE_TRIES: u8 = 5;
/// A consumer whose reply is dropped here is taken for lost, and replaced.
const REPLY_BACKLOG: usize = 1 << 17;
/// The stream keeps no more of an environment's changes.
const MAX_BATCH: u8 = 64;
/// After its last pull. NATS may add `ACK_WAIT` twice, and a killed node's must be gone within a minute.
const REAPED_AFTER: Duration = Duration::from_secs(40);
const ACK_WAIT: Duration = Duration::from_secs(5);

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

/// Lasts as long as one session, and its own connection.
struct ConsumerSession {
    node: Arc<Shared>,
    api: Arc<Api>,
    side: SideConnection,
    reply_prefix: String,
    /// To pulls: copies, and statuses.
    replies: Subscriber,
    pull_rate: PullRate,
    max_batch: u8,
    creating: FuturesUnordered<BoxFuture<'static, (ConsumerId, Result<(), ApiError>)>>,
    rate: CreationRate,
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
        loop {
            let mut health = node.health.subscribe();
            // By then the node has its own consumer, which must get a place before any client's.
            health.wait_for(|health| !matches!(health.condition, Condition::Down(_))).await.ok();
            if let Some(side) = SideConnection::open(node, "clients", REPLY_BACKLOG).await
                && let Ok((reply_prefix, replies)) = side.api.connection.replies().await
            {
                return Self {
                    node: Arc::clone(node),
                    api: Arc::clone(&side.api),
                    side,
                    reply_prefix,
                    replies,
                    pull_rate: PullRate::new(Instant::now()),
                    max_batch: MAX_BATCH,
                    creating: FuturesUnordered::new(),
                    rate: CreationRate::new(Instant::now()),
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
        records.begin_session(self.side.session().epoch);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_closing = false;
        loop {
            // Copies come by the ten thousand. On tokio's budget of 128 a turn, they would pile up.
            let pull_at = unconstrained(self.act(records)).await;
            let wake_at = self.rate.waits_until(Instant::now()).into_iter().chain(pull_at).min();
            if is_closing && self.creating.is_empty() && self.deleting.is_empty() {
                return SessionEnd::Closed;
            }
            tokio::select! {
                entries = self.node.delivery_events.receive(), if !is_closing => {
                    let arrivals = entries.iter().filter(|entry| matches!(entry, DeliveryEvent::Opened { .. }));
                    self.rate.clients_arrived(arrivals.count(), Instant::now());
                    entries.into_iter().for_each(|entry| records.record(entry));
                }
                Some(reply) = self.replies.next() => self.take_replies(reply, records),
                () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => {}
                Some((id, outcome)) = self.creating.next() => self.on_created(id, outcome, records),
                Some((id, deleted)) = self.deleting.next() => self.on_deleted(id, deleted, records),
                _ = ticks.tick() => {
                    if !self.side.is_current(&self.node) {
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

    fn tick(&mut self, records: &mut DeliveryRecords<Subject>) {
        if self.node.needs_consumer_room.swap(false, Ordering::Relaxed) {
            records.give_up_consumer();
            self.rate.leave_room(Instant::now());
        }
        self.rate.try_again();
        self.pull_rate.forget_unanswered(Instant::now());
        records.tick();
        let lost = std::mem::take(&mut records.lost);
        if lost > 0 {
            METRICS.consumers_lost.inc_by(lost as u64);
            info!(count = lost, "replacing clients' consumers that are gone");
        }
        if self.warned && records.counts().1 == 0 {
            self.warned = false;
            info!("every client has its own consumer again");
        }
    }

    /// Returns when to try the pulls that are left.
    async fn act(&mut self, records: &mut DeliveryRecords<Subject>) -> Option<Instant> {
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
        self.pull(records).await
    }

    async fn acknowledge(&mut self, records: &mut DeliveryRecords<Subject>) {
        METRICS.client_acks.inc_by(records.ready_acks.len() as u64);
        for reply in std::mem::take(&mut records.ready_acks) {
            self.api.connection.acknowledge(reply, ACK).await;
        }
    }

    async fn pull(&mut self, records: &mut DeliveryRecords<Subject>) -> Option<Instant> {
        if !records.has_pulls_due() {
            return None;
        }
        let (now, changed_at) = (Instant::now(), *self.node.changed_at.lock());
        if let Some(until) = self.pull_rate.pauses_until(changed_at, records.counts().0, now) {
            return Some(until);
        }
        let (allowed, again_at) = self.pull_rate.allowance(records.pulls_in_flight(), now);
        for _ in 0..allowed {
            let Pull { id, batch } = records.next_pull(self.max_batch)?;
            let subject = self.api.subject(format_args!(
                "CONSUMER.MSG.NEXT.{}.{}",
                self.api.stream,
                self.name(id)
            ));
            let reply = format!("{}.{}-{}", self.reply_prefix, id.client.0, id.attempt);
            let body = format!(r#"{{"batch":{batch},"no_wait":true}}"#);
            self.pull_rate.sent(id, now);
            self.api.connection.publish_with_reply(subject, reply, body.into()).await;
        }
        Some(again_at)
    }

    fn take_replies(&mut self, first: Message, records: &mut DeliveryRecords<Subject>) {
        let (mut next, now) = (Some(first), Instant::now());
        while let Some(reply) = next {
            if let Some(id) = self.take_reply(reply, records) {
                self.pull_rate.answered(id, now);
            }
            next = self.replies.next().now_or_never().flatten();
        }
    }

    /// Returns whose it is.
    fn take_reply(
        &mut self,
        message: Message,
        records: &mut DeliveryRecords<Subject>,
    ) -> Option<ConsumerId> {
        let Some(status) = message.status else {
            let ack = message.reply?;
            let DeliveryInfo { consumer, stream_sequence, .. } = DeliveryInfo::parse(&ack)?;
            let id = parse_name(consumer)?;
            records.copy_arrived(id, stream_sequence, ack);
            return Some(id);
        };
        let id = parse_name(&message.subject)?;
        if status == StatusCode::NO_RESPONDERS {
            records.consumer_gone(id);
        } else {
            records.pull_ended(id);
            let limit = batch_limit_in(&message).and_then(|limit| limit.try_into().ok());
            self.max_batch = limit.unwrap_or(self.max_batch);
        }
        Some(id)
    }

    fn create(&self, Creation { id, key, after_sequence }: Creation) {
        let config = consumer::Config {
            name: Some(self.name(id)),
            filter_subject: self.node.subjects.of(&key),
            ack_wait: ACK_WAIT,
            inactive_threshold: REAPED_AFTER,
            ..Default::default()
        };
        let api = Arc::clone(&self.api);
        let creating = async move { api.create_consumer(config, after_sequence).await };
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
                records.creation_failed(
                    id,
                    !matches!(
                        cause,
                        ApiError::Refused(_) | ApiError::Request(RequestError::Forbidden(_))
                    ),
                );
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

/// From a consumer's name, or from the reply subject of its pull.
fn parse_name(name: &str) -> Option<ConsumerId> {
    let mut parts = name.rsplit(['-', '.']);
    let attempt = parts.next()?.parse().ok()?;
    Some(ConsumerId { client: ClientId(parts.next()?.parse().ok()?), attempt })
}
