//! A backlog has two stages, because the stream of changes keeps only 64 a subject. One consumer
//! copies each change to a queue as it comes. Another hands the queue out, as slowly as it must.

use std::{sync::Arc, time::Duration};

use async_nats::{
    Message,
    jetstream::{
        ErrorCode,
        consumer::{self, DeliverPolicy},
        stream,
    },
};
use futures_util::future::join_all;
use prometheus::IntGauge;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    JetStream,
    api::ApiError,
    change_stream,
    connection::RequestError,
    durable::{self, DurableConsumer, MessagePosition},
    queue::Queue,
    session::Session,
    shared::Shared,
};
use crate::{
    change::{ChangeId, EnvironmentKey, Position},
    store::{
        backlog::{self, Claimed, QueuedChange},
        record,
    },
    telemetry::{GaugeGuard, METRICS},
};

/// For a backlog that was taken out of the config while no node ran.
const FORGOTTEN_AFTER: Duration = Duration::from_hours(7 * 24);
const MAX_COPIES_IN_FLIGHT: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(250);
/// A queue that is being made refuses for a moment.
const REFUSALS_BEFORE_WARNING: u32 = 8;
const EVICTED: &str = "the stream dropped them before they were in the webhook's queue";

impl JetStream {
    pub fn backlog(&self, name: &str, changes: mpsc::Sender<Claimed<QueuedChange>>) {
        let (node, names) = (Arc::clone(&self.node), Names::new(&self.node, name));
        let start = if self.epoch().is_some() { Start::Now } else { Start::FirstSight };
        self.spawn(async move {
            let (found, to_copy) = mpsc::channel(backlog::MAX_HELD);
            let copying = async {
                tokio::select! {
                    () = copy_all(&node, &names, to_copy) => {}
                    () = durable::run(Arc::clone(&node), Queued { names: &names, queue: Queue::default() }, changes) => {}
                }
            };
            let changes = Changes { names: &names, start, skipped: None };
            tokio::join!(durable::run(Arc::clone(&node), changes, found), copying);
        });
    }

    pub async fn forget_backlog(&self, name: &str) {
        let Ok(Session { api, .. }) = self.node.session() else { return };
        let Names { consumer, queue, subject, .. } = Names::new(&self.node, name);
        let outcomes = [
            api.delete_consumer(&consumer).await,
            api.call(&format!("CONSUMER.DELETE.{queue}.{consumer}"), json!(null))
                .await
                .map(|IgnoredAny| ()),
            api.call(&format!("STREAM.PURGE.{queue}"), json!({ "filter": subject }))
                .await
                .map(|IgnoredAny| ()),
        ];
        let is_gone = |error: &ApiError| {
            error.is(ErrorCode::CONSUMER_NOT_FOUND) || error.is(ErrorCode::STREAM_NOT_FOUND)
        };
        if let Some(cause) = outcomes.into_iter().filter_map(Result::err).find(|it| !is_gone(it)) {
            tracing::warn!(webhook = name, %cause, "a removed webhook's queue stays in NATS for a week");
        }
    }
}

struct Names {
    backlog: String,
    /// The same in both stages.
    consumer: String,
    queue: String,
    subject: String,
}

impl Names {
    fn new(node: &Shared, backlog: &str) -> Self {
        let namespace = &node.config.namespace;
        Self {
            backlog: backlog.to_owned(),
            consumer: format!("webhook-{backlog}"),
            queue: format!("{namespace}-webhooks"),
            subject: format!("{namespace}.webhook.{backlog}"),
        }
    }
}

fn consumer_defaults() -> consumer::Config {
    consumer::Config {
        max_ack_pending: -1,
        inactive_threshold: FORGOTTEN_AFTER,
        ..Default::default()
    }
}

/// The first stage.
struct Changes<'a> {
    names: &'a Names,
    start: Start,
    /// How far the stream's sequence was ahead of the consumer's, at the last message.
    skipped: Option<i128>,
}

/// Where the consumer is to start, should this node have to create it.
#[derive(Clone, Copy)]
enum Start {
    /// The node takes changes from the moment that it sees the stream.
    FirstSight,
    Now,
    After(Position),
    /// In nanoseconds since 1970. Unlike a sequence, this still holds after a restore.
    AfterTime(u64),
}

struct PendingCopy {
    /// Differs for each change, and is the same on every node.
    message_id: String,
    /// After each it needs a new id.
    refusals: u32,
    /// `<epoch>-<sequence> <encoded key> <record>`
    body: Vec<u8>,
}

impl DurableConsumer for Changes<'_> {
    type Work = PendingCopy;

    fn down_gauge(&self) -> &'static IntGauge {
        &METRICS.webhook_queues_down
    }

    fn label(&self) -> String {
        format!("the consumer {}", self.names.consumer)
    }

    async fn prepare(&mut self, _: &Shared, session: &Session, _: u64) -> Result<String, ApiError> {
        let (api, name) = (&session.api, &self.names.consumer);
        let last = change_stream::find(api).await?.last_message().sequence;
        let deliver_policy = match self.start {
            Start::FirstSight => self.start_after(session, session.first_seen_at),
            Start::Now => self.start_after(session, last),
            Start::After(position) => {
                self.start_after(session, position.sequence_in(session.epoch).min(last))
            }
            Start::AfterTime(nanos) => durable::after_time(nanos),
        };
        let config = consumer::Config { deliver_policy, ..consumer_defaults() };
        // A new consumer counts anew.
        self.skipped = None;
        durable::ensure(api, &api.stream, name, config).await
    }

    fn read(
        &mut self,
        node: &Shared,
        message: Message,
        place: MessagePosition,
    ) -> Option<PendingCopy> {
        self.start = Start::AfterTime(place.stored_at);
        self.count_evicted(place);
        let key = node.subjects.key_in(&message.subject)?;
        let id = record::decode(&message.payload, place.position)?.id();
        let head = format!("{} {} ", place.position.unstamped_id(), key.encoded());
        let body = [head.as_bytes(), &message.payload].concat();
        Some(PendingCopy { message_id: format!("{}-{id}", self.names.backlog), refusals: 0, body })
    }
}

impl Changes<'_> {
    /// The consumer passes over a message that the stream has dropped, and so falls behind in its count.
    fn count_evicted(&mut self, place: MessagePosition) {
        if let Some(delivery) = place.first_delivery {
            let skipped = i128::from(place.position.sequence) - i128::from(delivery);
            let before = self.skipped.replace(skipped);
            if let Some(count @ 1..) = before.and_then(|it| u64::try_from(skipped - it).ok()) {
                backlog::report_lost(&self.names.backlog, count, EVICTED);
            }
        }
    }

    fn start_after(&mut self, session: &Session, sequence: u64) -> DeliverPolicy {
        self.start = Start::After(Position { epoch: session.epoch, sequence });
        DeliverPolicy::ByStartSequence { start_sequence: sequence + 1 }
    }
}

async fn copy_all(node: &Shared, names: &Names, mut copies: mpsc::Receiver<Claimed<PendingCopy>>) {
    let (mut batch, mut refusals, mut down) = (Vec::new(), 0, None);
    while !batch.is_empty() || copies.recv_many(&mut batch, MAX_COPIES_IN_FLIGHT).await > 0 {
        let outcomes = join_all(batch.iter().map(|change| copy(node, names, &change.work))).await;
        let mut refusal = None;
        for (mut change, outcome) in std::mem::take(&mut batch).into_iter().zip(outcomes) {
            match outcome {
                Ok(()) => change.claim.settle(),
                Err(cause) => {
                    change.work.refusals += u32::from(!matches!(cause, ApiError::Request(_)));
                    batch.push(change);
                    refusal = Some(cause);
                }
            }
        }
        match refusal {
            None => (refusals, down) = (0, None),
            // The supervisor reports that.
            Some(ApiError::Request(RequestError::Disconnected | RequestError::TimedOut)) => {}
            Some(_) if refusals < REFUSALS_BEFORE_WARNING => refusals += 1,
            Some(cause) if down.is_none() => {
                tracing::warn!(webhook = names.backlog, %cause, "the webhook's queue refuses changes");
                down = Some(GaugeGuard::new(&METRICS.webhook_queues_down));
            }
            Some(_) => {}
        }
        if !batch.is_empty() {
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }
}

async fn copy(node: &Shared, names: &Names, change: &PendingCopy) -> Result<(), ApiError> {
    let api = node.wait_for_session().await.api;
    let id = match change.refusals {
        0 => change.message_id.clone(),
        refusals => format!("{}-{refusals}", change.message_id),
    };
    match api
        .publish_once(&names.queue, names.subject.clone(), id, change.body.clone().into())
        .await
    {
        Err(error) if error.is_subject_full() => {
            backlog::overflowed(&names.backlog);
            Ok(())
        }
        outcome => outcome,
    }
}

/// The second stage.
struct Queued<'a> {
    names: &'a Names,
    queue: Queue,
}

impl DurableConsumer for Queued<'_> {
    type Work = QueuedChange;

    fn down_gauge(&self) -> &'static IntGauge {
        &METRICS.webhook_queues_down
    }

    fn label(&self) -> String {
        format!("the queue of {} in {}", self.names.consumer, self.names.queue)
    }

    async fn prepare(
        &mut self,
        node: &Shared,
        session: &Session,
        taken_until: u64,
    ) -> Result<String, ApiError> {
        let Names { consumer, queue, subject, .. } = self.names;
        let config = stream::Config {
            name: queue.clone(),
            description: Some("flagcast: changes that a webhook has yet to be sent".into()),
            subjects: vec![format!("{}.webhook.*", node.config.namespace)],
            max_messages_per_subject: backlog::MAX_LENGTH as i64,
            discard_new_per_subject: true,
            max_age: FORGOTTEN_AFTER,
            ..Default::default()
        };
        let deliver_policy = self.queue.ensure(&session.api, node, config, taken_until).await?;
        let config = consumer::Config {
            deliver_policy,
            filter_subject: subject.clone(),
            ..consumer_defaults()
        };
        durable::ensure(&session.api, queue, consumer, config).await
    }

    fn read(&mut self, _: &Shared, message: Message, _: MessagePosition) -> Option<QueuedChange> {
        let (id, rest) = str::from_utf8(&message.payload).ok()?.split_once(' ')?;
        let (key, record) = rest.split_once(' ')?;
        let stored =
            record::decode(record.as_bytes(), Position::from_unstamped_id(ChangeId::parse(id)?))?;
        Some(QueuedChange { key: EnvironmentKey::decode(key).ok()?, stored })
    }
}
