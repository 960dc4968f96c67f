//! A backlog has two stages, because the stream of changes keeps only 64 a subject. One consumer
//! copies each change to a queue as it comes. Another hands the queue out, as slowly as it must.

use std::{sync::Arc, time::Duration};

use async_nats::{
    Message,
    jetstream::{
        consumer::{self, DeliverPolicy},
        stream,
    },
};
use futures_util::future::join_all;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    JetStream,
    api::ApiError,
    change_stream,
    durable::{self, DurableConsumer, MessagePosition},
    queue,
    session::Session,
    shared::Shared,
};
use crate::{
    change::{ChangeId, EnvironmentKey, Position},
    store::{
        backlog::{self, Claimed, QueuedChange},
        record,
    },
};

/// For a backlog that was taken out of the config while no node ran.
const FORGOTTEN_AFTER: Duration = Duration::from_hours(7 * 24);
const MAX_COPIES_IN_FLIGHT: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(250);

impl JetStream {
    pub fn backlog(&self, name: &str, changes: mpsc::Sender<Claimed<QueuedChange>>) {
        let (node, names) = (Arc::clone(&self.node), Names::new(&self.node, name));
        let start = if self.epoch().is_some() { Start::Now } else { Start::FirstSight };
        self.spawn(async move {
            let (found, to_copy) = mpsc::channel(backlog::MAX_HELD);
            let copying = async {
                tokio::select! {
                    () = copy_all(&node, &names, to_copy) => {}
                    () = durable::run(Arc::clone(&node), Queue(&names), changes) => {}
                }
            };
            let changes = Changes { names: &names, start };
            tokio::join!(durable::run(Arc::clone(&node), changes, found), copying);
        });
    }

    pub async fn forget_backlog(&self, name: &str) {
        let Ok(Session { api, .. }) = self.node.session() else { return };
        let Names { consumer, queue, subject, .. } = Names::new(&self.node, name);
        api.delete_consumer(&consumer).await.ok();
        api.call::<IgnoredAny>(&format!("CONSUMER.DELETE.{queue}.{consumer}"), json!(null))
            .await
            .ok();
        api.call::<IgnoredAny>(&format!("STREAM.PURGE.{queue}"), json!({ "filter": subject }))
            .await
            .ok();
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
    /// `<epoch>-<sequence> <encoded key> <record>`
    body: Vec<u8>,
}

impl DurableConsumer for Changes<'_> {
    type Work = PendingCopy;

    fn label(&self) -> String {
        format!("the consumer {}", self.names.consumer)
    }

    async fn prepare(&mut self, _: &Shared, session: &Session) -> Result<String, ApiError> {
        let (api, name) = (&session.api, &self.names.consumer);
        let last = change_stream::find(api).await?.last_message().sequence;
        let deliver_policy = match self.start {
            Start::FirstSight => self.start_after(session, session.first_seen_at),
            Start::Now => self.start_after(session, last),
            Start::After(position) => {
                self.start_after(session, position.sequence_in(session.epoch).min(last))
            }
            Start::AfterTime(nanos) => {
                let start_time = std::time::UNIX_EPOCH + Duration::from_nanos(nanos + 1);
                DeliverPolicy::ByStartTime { start_time: start_time.into() }
            }
        };
        let config = consumer::Config { deliver_policy, ..consumer_defaults() };
        durable::ensure(api, &api.stream, name, config).await
    }

    fn read(
        &mut self,
        node: &Shared,
        message: Message,
        place: MessagePosition,
    ) -> Option<PendingCopy> {
        self.start = Start::AfterTime(place.stored_at);
        let key = node.subjects.key_in(&message.subject)?;
        let id = record::decode(&message.payload, place.position)?.id();
        let head = format!("{} {} ", place.position.unstamped_id(), key.encoded());
        let body = [head.as_bytes(), &message.payload].concat();
        Some(PendingCopy { message_id: format!("{}-{id}", self.names.backlog), body })
    }
}

impl Changes<'_> {
    fn start_after(&mut self, session: &Session, sequence: u64) -> DeliverPolicy {
        self.start = Start::After(Position { epoch: session.epoch, sequence });
        DeliverPolicy::ByStartSequence { start_sequence: sequence + 1 }
    }
}

async fn copy_all(node: &Shared, names: &Names, mut copies: mpsc::Receiver<Claimed<PendingCopy>>) {
    let mut batch = Vec::new();
    while copies.recv_many(&mut batch, MAX_COPIES_IN_FLIGHT).await > 0 {
        join_all(batch.drain(..).map(|change| copy(node, names, change))).await;
    }
}

/// The second stage makes the queue, and logs why if it can't.
async fn copy(node: &Shared, names: &Names, Claimed { work, claim }: Claimed<PendingCopy>) {
    loop {
        let (api, id) = (node.wait_for_session().await.api, work.message_id.clone());
        match api.publish_once(names.subject.clone(), id, work.body.clone().into()).await {
            Ok(()) => break,
            Err(error) if error.is_subject_full() => break backlog::overflowed(&names.backlog),
            Err(_) => tokio::time::sleep(RETRY_EVERY).await,
        }
    }
    claim.settle();
}

/// The second stage.
struct Queue<'a>(&'a Names);

impl DurableConsumer for Queue<'_> {
    type Work = QueuedChange;

    fn label(&self) -> String {
        format!("the queue of {} in {}", self.0.consumer, self.0.queue)
    }

    async fn prepare(&mut self, node: &Shared, session: &Session) -> Result<String, ApiError> {
        let Names { consumer, queue, subject, .. } = self.0;
        let config = stream::Config {
            name: queue.clone(),
            description: Some("flagcast: changes that a webhook has yet to be sent".into()),
            subjects: vec![format!("{}.webhook.*", node.config.namespace)],
            max_messages_per_subject: backlog::MAX_LENGTH as i64,
            discard_new_per_subject: true,
            max_age: FORGOTTEN_AFTER,
            ..Default::default()
        };
        queue::ensure(&session.api, node, config).await?;
        let config = consumer::Config { filter_subject: subject.clone(), ..consumer_defaults() };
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
