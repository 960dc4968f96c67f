//! A backlog has two stages, because the stream of changes keeps only 64 a subject. One consumer
//! copies each change to a queue as it comes. Another hands the queue out, as slowly as it must.

use std::{sync::Arc, time::Duration};

use async_nats::Message;
use futures_util::future::join_all;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    JetStream, Node, Session,
    api::{ApiError, nanos},
    durable::{self, Duty},
    queue, stream,
};
use crate::{
    change::{EnvironmentKey, Position},
    store::{
        Parcel,
        backlog::{self, Claim},
        record,
    },
};

/// For a backlog that was taken out of the config while no node ran.
const FORGOTTEN_AFTER: Duration = Duration::from_hours(7 * 24);
const MOST_COPIES_IN_FLIGHT: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(250);

impl JetStream {
    pub fn backlog(&self, name: &str, parcels: mpsc::Sender<Parcel>) {
        let (node, names) = (Arc::clone(&self.node), Names::new(&self.node, name));
        let start = if self.epoch().is_some() { Start::Now } else { Start::FirstSight };
        tokio::spawn(async move {
            let (found, to_copy) = mpsc::channel(backlog::MOST_HELD);
            tokio::select! {
                () = durable::run(Arc::clone(&node), Changes { names: &names, start }, found) => {}
                () = copy_all(&node, &names, to_copy) => {}
                () = durable::run(Arc::clone(&node), Queue(&names), parcels) => {}
            }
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
}

struct Uncopied {
    of: Position,
    /// `<id> <encoded key> <record>`
    body: Vec<u8>,
    claim: Claim,
}

impl Duty for Changes<'_> {
    type Work = Uncopied;

    fn label(&self) -> String {
        format!("the consumer {}", self.names.consumer)
    }

    async fn prepare(&mut self, node: &Node, session: &Session) -> Result<String, ApiError> {
        let sequence = match self.start {
            Start::FirstSight => session.first_seen_at,
            Start::Now => stream::find_or_create(&session.api, node).await?.last_sequence(),
            Start::After(position) => position.sequence_in(session.epoch),
        };
        self.start = Start::After(Position { epoch: session.epoch, sequence });
        let config = json!({
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": sequence + 1,
            "max_ack_pending": -1,
            "inactive_threshold": nanos(FORGOTTEN_AFTER),
        });
        durable::ensure(&session.api, &session.api.stream, &self.names.consumer, config).await
    }

    fn read(
        &mut self,
        node: &Node,
        message: Message,
        at: Position,
        claim: Claim,
    ) -> Option<Uncopied> {
        self.start = Start::After(at);
        let head = format!("{at} {} ", node.subjects.key_in(&message.subject)?.encoded());
        Some(Uncopied { of: at, body: [head.as_bytes(), &message.payload].concat(), claim })
    }
}

async fn copy_all(node: &Node, names: &Names, mut copies: mpsc::Receiver<Uncopied>) {
    let mut batch = Vec::new();
    while copies.recv_many(&mut batch, MOST_COPIES_IN_FLIGHT).await > 0 {
        join_all(batch.drain(..).map(|change| copy(node, names, change))).await;
    }
}

/// The second stage makes the queue, and logs why if it can't.
async fn copy(node: &Node, names: &Names, Uncopied { of, body, claim }: Uncopied) {
    loop {
        let (api, id) = (node.wait_for_session().await.api, format!("{}-{of}", names.backlog));
        match api.publish_once(names.subject.clone(), id, body.clone().into()).await {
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

    fn read(&mut self, _: &Node, message: Message, _: Position, claim: Claim) -> Option<Parcel> {
        let (id, rest) = str::from_utf8(&message.payload).ok()?.split_once(' ')?;
        let (key, record) = rest.split_once(' ')?;
        let stored = record::decode(record.as_bytes(), Position::parse(id)?)?;
        Some(Parcel { key: EnvironmentKey::decode(key).ok()?, stored, claim })
    }
}
