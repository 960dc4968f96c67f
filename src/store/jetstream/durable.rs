//! A pull consumer that all nodes share, so that each message goes to one of them.
//!
//! A node keeps saying that it is working on what it holds. Once it stops, by dying say, JetStream
//! gives the message to another.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_nats::{Message, StatusCode, Subject, Subscriber};
use futures_util::StreamExt;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, sleep_until},
};
use tracing::{info, warn};

use super::{
    Node, Session,
    api::{Api, ApiError, code, nanos},
    connection::RequestError,
    subjects::Envelope,
};
use crate::{change::Position, mailbox::Mailbox, store::backlog::Claim};

const ACK_WAIT: Duration = Duration::from_secs(8);
const REASSURE_EVERY: Duration = Duration::from_secs(2);
const PULL_LASTS: Duration = Duration::from_secs(2);
/// A pull that is neither filled nor expired by then was lost.
const PULL_OVERDUE: Duration = Duration::from_secs(4);
const LARGEST_PULL: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

/// What sets one durable consumer apart from another.
pub trait Duty {
    type Work;

    /// What the log calls it.
    fn label(&self) -> String;

    /// Makes sure that the consumer exists, and returns `<stream>.<consumer>`.
    async fn prepare(&mut self, node: &Node, session: &Session) -> Result<String, ApiError>;

    /// `None` for a message that is no work for anyone.
    fn read(
        &mut self,
        node: &Node,
        message: Message,
        at: Position,
        claim: Claim,
    ) -> Option<Self::Work>;
}

/// One that exists is left as it is. Returns `<stream>.<consumer>`.
pub async fn ensure(
    api: &Api,
    stream: &str,
    name: &str,
    mut config: Value,
) -> Result<String, ApiError> {
    let path = format!("{stream}.{name}");
    match api.call(&format!("CONSUMER.INFO.{path}"), Value::Null).await {
        Err(error) if error.is(code::CONSUMER_NOT_FOUND) => {}
        found => return found.map(|IgnoredAny| path),
    }
    config["durable_name"] = name.into();
    config["ack_policy"] = "explicit".into();
    config["ack_wait"] = nanos(ACK_WAIT).into();
    let request = json!({ "stream_name": stream, "config": config, "action": "create" });
    match api.call(&format!("CONSUMER.CREATE.{path}"), request).await {
        Err(error) if error.is(code::CONSUMER_EXISTS) => Ok(path),
        created => created.map(|IgnoredAny| path),
    }
}

/// Runs until nobody takes the work any more.
pub async fn run<D: Duty>(node: Arc<Node>, duty: D, work: mpsc::Sender<D::Work>) {
    let mut puller =
        Puller { node, duty, work, held: BTreeMap::new(), settled: Mailbox::default() };
    let work = puller.work.clone();
    tokio::select! {
        () = puller.keep_pulling() => {}
        () = work.closed() => {}
    }
}

struct Puller<D: Duty> {
    node: Arc<Node>,
    duty: D,
    work: mpsc::Sender<D::Work>,
    /// Where to acknowledge what has been handed on, by stream sequence.
    held: BTreeMap<u64, Subject>,
    settled: Mailbox<u64>,
}

impl<D: Duty> Puller<D> {
    async fn keep_pulling(&mut self) {
        let (mut pause, mut warned, mut epoch) = (FIRST_PAUSE, false, None);
        loop {
            let session = self.node.wait_for_session().await;
            if epoch.replace(session.epoch) != Some(session.epoch) {
                (self.held, self.settled) = Default::default();
            }
            let prepared = async {
                let path = self.duty.prepare(&self.node, &session).await?;
                Ok((path, session.api.connection.deliveries().await?))
            };
            match prepared.await {
                Ok((path, (inbox, messages))) => {
                    if std::mem::take(&mut warned) {
                        info!("{} works again", self.duty.label());
                    }
                    pause = FIRST_PAUSE;
                    self.pull(&session, &path, inbox, messages).await;
                }
                // The supervisor reports that.
                Err(ApiError::Request(RequestError::Disconnected(_))) => {}
                Err(cause) => {
                    pause = (pause * 2).min(LONGEST_PAUSE);
                    if pause == LONGEST_PAUSE && !std::mem::replace(&mut warned, true) {
                        warn!(%cause, "{} is out of order", self.duty.label());
                    }
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Returns at the first doubt about the consumer.
    async fn pull(
        &mut self,
        session: &Session,
        path: &str,
        inbox: String,
        mut messages: Subscriber,
    ) {
        let connection = &session.api.connection;
        let (link, next) = (connection.link(), format!("$JS.API.CONSUMER.MSG.NEXT.{path}"));
        let mut reassurances = tokio::time::interval(REASSURE_EVERY);
        reassurances.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut awaited, mut overdue_at) = (0, Instant::now());
        loop {
            tokio::select! {
                biased;
                sequences = self.settled.receive() => {
                    for reply in sequences.iter().filter_map(|sequence| self.held.remove(sequence)) {
                        connection.acknowledge(reply, "").await;
                    }
                }
                _ = reassurances.tick() => {
                    let is_current = self.node.session().is_ok_and(|now| now.epoch == session.epoch);
                    if !is_current || !connection.is_on(link) {
                        return;
                    }
                    for reply in self.held.values() {
                        connection.acknowledge(reply.clone(), "+WPI").await;
                    }
                }
                message = messages.next(), if awaited > 0 => match message {
                    Some(message) if message.reply.is_some() => {
                        awaited -= 1;
                        self.take(session, message);
                    }
                    Some(message) if message.status == Some(StatusCode::TIMEOUT) => awaited = 0,
                    _ => return,
                },
                () = sleep_until(overdue_at), if awaited > 0 => return,
                // Only this task sends, so the room that it sees is still there for what it pulls.
                Ok(()) = async { self.work.reserve().await.map(drop) }, if awaited == 0 => {
                    awaited = self.work.capacity().min(LARGEST_PULL);
                    overdue_at = Instant::now() + PULL_OVERDUE;
                    let request = json!({ "batch": awaited, "expires": nanos(PULL_LASTS) });
                    let sent = connection.client().publish_with_reply(
                        next.clone(),
                        inbox.clone(),
                        request.to_string().into(),
                    );
                    sent.await.ok();
                }
            }
        }
    }

    fn take(&mut self, session: &Session, message: Message) -> Option<()> {
        let reply = message.reply.clone()?;
        let sequence = Envelope::parse(&reply)?.stream_sequence;
        // After an outage, JetStream sends again what we are still working on.
        if self.held.insert(sequence, reply).is_none() {
            let claim = Claim { sequence, settled: self.settled.clone() };
            let position = Position { epoch: session.epoch, sequence };
            match self.duty.read(&self.node, message, position, claim) {
                Some(work) => self.work.try_send(work).ok()?,
                None => self.settled.post(sequence),
            }
        }
        Some(())
    }
}
