//! A backlog has two stages, because the stream of changes keeps only 64 a subject. One consumer
//! copies each change to a queue as it comes. Another hands the queue out, as slowly as it must.

use std::{sync::Arc, time::Duration};

use async_nats::Message;
use futures_util::future::join_all;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::{
    JetStream, Node, Session,
    api::{ApiError, nanos},
    durable::{self, Duty, Place},
    queue, stream,
};
use crate::{
    change::{ChangeId, EnvironmentKey, Position},
    store::{
        Parcel,
        backlog::{self, Claimed},
        record,
    },
};

/// For a backlog that was taken out of the config while no node ran.
const FORGOTTEN_AFTER: Duration = Duration::from_hours(7 * 24);
const MOST_COPIES_IN_FLIGHT: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(250);

impl JetStream {
    pub fn backlog(&self, name: &str, parcels: mpsc::Sender<Claimed<Parcel>>) {
        let (node, names) = (Arc::clone(&self.node), Names::new(&self.node, name));
        let start = if self.epoch().is_some() { Start::Now } else { Start::FirstSight };
        self.spawn(async move {
            let (found, to_copy) = mpsc::channel(backlog::MOST_HELD);
            let copying = async {
                tokio::select! {
                    () = copy_all(&node, &names, to_copy) => {}
                    () = durable::run(Arc::clone(&node), Queue(&names), parcels) => {}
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
    fn new(node: &Node, backlog: &str) -> Self {
        let namespace = &node.config.namespace;
        Self {
            backlog: backlog.to_owned(),
            consumer: format!("webhook-{backlog}"),
            queue: format!("{namespace}-webhooks"),
            subject: format!("{namespace}.webhook.{backlog}"),
        }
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

struct Uncopied {
    /// Differs for each change, and is the same on every node.
    message_id: String,
    /// `<epoch>-<sequence> <encoded key> <record>`
    body: Vec<u8>,
}

impl Duty for Changes<'_> {
    type Work = Uncopied;

    fn label(&self) -> String {
        format!("the consumer {}", self.names.consumer)
    }

    async fn prepare(&mut self, _: &Node, session: &Session) -> Result<String, ApiError> {
        let (api, name) = (&session.api, &self.names.consumer);
        let last = stream::find(api).await?.last_message().sequence;
        let mut config = match self.start {
            Start::FirstSight => self.start_after(session, session.first_seen_at),
            Start::Now => self.start_after(session, last),
            Start::After(position) => {
                self.start_after(session, position.sequence_in(session.epoch).min(last))
            }
            Start::AfterTime(nanos) => {
                let time = jiff::Timestamp::from_nanosecond(i128::from(nanos) + 1);
                let time = time.map_err(|_| ApiError::Unreadable)?.to_string();
                json!({ "deliver_policy": "by_start_time", "opt_start_time": time })
            }
        };
        config["max_ack_pending"] = (-1).into();
        config["inactive_threshold"] = nanos(FORGOTTEN_AFTER).into();
        durable::ensure(api, &api.stream, name, config).await
    }

    fn read(&mut self, node: &Node, message: Message, place: Place) -> Option<Uncopied> {
        self.start = Start::AfterTime(place.stored_at);
        let key = node.subjects.key_in(&message.subject)?;
        let id = record::decode(&message.payload, place.position)?.id();
        let head = format!("{} {} ", place.position.unstamped_id(), key.encoded());
        let body = [head.as_bytes(), &message.payload].concat();
        Some(Uncopied { message_id: format!("{}-{id}", self.names.backlog), body })
    }
}

impl Changes<'_> {
    fn start_after(&mut self, session: &Session, sequence: u64) -> Value {
        self.start = Start::After(Position { epoch: session.epoch, sequence });
        json!({ "deliver_policy": "by_start_sequence", "opt_start_seq": sequence + 1 })
    }
}

async fn copy_all(node: &Node, names: &Names, mut copies: mpsc::Receiver<Claimed<Uncopied>>) {
    let mut batch = Vec::new();
    while copies.recv_many(&mut batch, MOST_COPIES_IN_FLIGHT).await > 0 {
        join_all(batch.drain(..).map(|change| copy(node, names, change))).await;
    }
}

/// The second stage makes the queue, and logs why if it can't.
async fn copy(node: &Node, names: &Names, Claimed { work, claim }: Claimed<Uncopied>) {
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

impl Duty for Queue<'_> {
    type Work = Parcel;

    fn label(&self) -> String {
        format!("the queue of {} in {}", self.0.consumer, self.0.queue)
    }

    async fn prepare(&mut self, node: &Node, session: &Session) -> Result<String, ApiError> {
        let Names { consumer, queue, subject, .. } = self.0;
        let config = json!({
            "description": "flagcast: changes that a webhook has yet to be sent",
            "subjects": [format!("{}.webhook.*", node.config.namespace)],
            "max_msgs_per_subject": backlog::LONGEST,
            "discard_new_per_subject": true,
            "max_age": nanos(FORGOTTEN_AFTER),
        });
        queue::ensure(&session.api, node, queue, config).await?;
        let config = json!({
            "filter_subject": subject,
            "max_ack_pending": -1,
            "inactive_threshold": nanos(FORGOTTEN_AFTER),
        });
        durable::ensure(&session.api, queue, consumer, config).await
    }

    fn read(&mut self, _: &Node, message: Message, _: Place) -> Option<Parcel> {
        let (id, rest) = str::from_utf8(&message.payload).ok()?.split_once(' ')?;
        let (key, record) = rest.split_once(' ')?;
        let stored =
            record::decode(record.as_bytes(), Position::from_unstamped_id(ChangeId::parse(id)?))?;
        Some(Parcel { key: EnvironmentKey::decode(key).ok()?, stored })
    }
}
