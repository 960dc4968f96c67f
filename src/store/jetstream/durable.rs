//! A pull consumer that all nodes share, so that each message goes to one of them.
//!
//! A node keeps saying that it is working on what it holds. Once it stops, by dying say, JetStream
//! gives the message to another.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
    time::Duration,
};

use async_nats::{
    Message, StatusCode, Subject, Subscriber,
    jetstream::{
        ErrorCode,
        consumer::{self, AckPolicy, pull::BatchConfig},
    },
};
use futures_util::StreamExt;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, sleep_until, timeout, timeout_at},
};
use tracing::{info, warn};

use super::{
    api::{Api, ApiError},
    connection::{Connection, RequestError},
    session::Session,
    shared::Shared,
    subjects::DeliveryInfo,
};
use crate::{
    change::Position,
    store::backlog::{Claim, Claimed, Outcome},
};

const ACK_WAIT: Duration = Duration::from_secs(8);
const REPORT_PROGRESS_EVERY: Duration = Duration::from_secs(2);
const PULL_EXPIRY: Duration = Duration::from_secs(1);
/// A pull that is neither filled nor expired by then was lost.
const PULL_OVERDUE: Duration = Duration::from_secs(3);
const HAND_BACK: &str = "-NAK";
const LARGEST_PULL: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

/// What sets one durable consumer apart from another.
pub trait DurableConsumer {
    type Work;

    /// What the log calls it.
    fn label(&self) -> String;

    /// Makes sure that the consumer exists, and returns `<stream>.<consumer>`.
    async fn prepare(&mut self, node: &Shared, session: &Session) -> Result<String, ApiError>;

    /// `None` for a message that is no work for anyone.
    fn read(
        &mut self,
        node: &Shared,
        message: Message,
        place: MessagePosition,
    ) -> Option<Self::Work>;
}

/// Where and when JetStream stored a message.
#[derive(Clone, Copy)]
pub struct MessagePosition {
    pub position: Position,
    /// In nanoseconds since 1970.
    pub stored_at: u64,
}

/// One that exists is left as it is. Returns `<stream>.<consumer>`.
pub async fn ensure(
    api: &Api,
    stream: &str,
    name: &str,
    config: consumer::Config,
) -> Result<String, ApiError> {
    let path = format!("{stream}.{name}");
    match api.call(&format!("CONSUMER.INFO.{path}"), Value::Null).await {
        Err(error) if error.is(ErrorCode::CONSUMER_NOT_FOUND) => {}
        found => return found.map(|IgnoredAny| path),
    }
    let (durable_name, ack_policy) = (Some(name.into()), AckPolicy::Explicit);
    let config = consumer::Config { durable_name, ack_policy, ack_wait: ACK_WAIT, ..config };
    let request = json!({ "stream_name": stream, "config": config, "action": "create" });
    match api.call(&format!("CONSUMER.CREATE.{path}"), request).await {
        Err(error) if error.is(ErrorCode::CONSUMER_ALREADY_EXISTS) => Ok(path),
        created => created.map(|IgnoredAny| path),
    }
}

/// Runs until nobody takes the work any more, and all that was taken is settled or handed back.
pub async fn run<D: DurableConsumer>(
    node: Arc<Shared>,
    consumer: D,
    work: mpsc::Sender<Claimed<D::Work>>,
) {
    let (claims, outcomes) = mpsc::unbounded_channel();
    let held = BTreeMap::new();
    let mut puller = Puller { node, consumer, work, held, claims, outcomes, pull: None };
    let work = puller.work.clone();
    tokio::select! {
        () = puller.keep_pulling() => {}
        () = work.closed() => {}
    }
    drop(work);
    puller.finish().await;
}

struct Puller<D: DurableConsumer> {
    node: Arc<Shared>,
    consumer: D,
    work: mpsc::Sender<Claimed<D::Work>>,
    held: HeldMessages,
    claims: mpsc::UnboundedSender<Outcome>,
    outcomes: mpsc::UnboundedReceiver<Outcome>,
    pull: Option<Pull>,
}

/// The subscription that pulls deliver to.
struct Pull {
    messages: Subscriber,
    /// How many messages the open pull may still bring.
    awaited: usize,
    last_message_at: Option<Instant>,
}

impl Pull {
    /// Returns where to acknowledge what came too late. A message that is on its way to a
    /// subscription that ends is lost for `ACK_WAIT`, so a busy pull is left to run out.
    async fn end(mut self) -> Vec<Subject> {
        let is_busy = self.last_message_at.is_some_and(|at| at.elapsed() < PULL_EXPIRY);
        let deadline = Instant::now() + if is_busy { 2 * PULL_EXPIRY } else { Duration::ZERO };
        let mut replies = Vec::new();
        while replies.len() < self.awaited
            && let Ok(Some(Message { reply: Some(reply), .. })) =
                timeout_at(deadline, self.messages.next()).await
        {
            replies.push(reply);
        }
        self.messages.unsubscribe().await.ok();
        replies
    }
}

/// What has been handed on, by stream sequence: when it was stored, and where to acknowledge it.
type HeldMessages = BTreeMap<u64, (u64, Subject)>;

impl<D: DurableConsumer> Puller<D> {
    async fn keep_pulling(&mut self) {
        let (mut pause, mut warned) = (FIRST_PAUSE, false);
        loop {
            self.pull = None;
            let session = self.node.wait_for_session().await;
            let prepared = async {
                let path = self.consumer.prepare(&self.node, &session).await?;
                Ok((path, session.api.connection.deliveries().await?))
            };
            match prepared.await {
                Ok((path, (inbox, messages))) => {
                    if std::mem::take(&mut warned) {
                        info!("{} works again", self.consumer.label());
                    }
                    pause = FIRST_PAUSE;
                    self.pull = Some(Pull { messages, awaited: 0, last_message_at: None });
                    self.pull(&session, &path, inbox).await;
                }
                // The supervisor reports that.
                Err(ApiError::Request(RequestError::Disconnected(_))) => {}
                Err(cause) => {
                    pause = (pause * 2).min(LONGEST_PAUSE);
                    if pause == LONGEST_PAUSE && !std::mem::replace(&mut warned, true) {
                        warn!(%cause, "{} is out of order", self.consumer.label());
                    }
                }
            }
            timeout(pause, self.node.session_ended(&session)).await.ok();
        }
    }

    /// Returns at any sign of a fault in the consumer.
    async fn pull(&mut self, session: &Session, path: &str, inbox: String) -> Option<()> {
        let connection = &session.api.connection;
        let next = format!("$JS.API.CONSUMER.MSG.NEXT.{path}");
        let mut progress_reports = tokio::time::interval(REPORT_PROGRESS_EVERY);
        progress_reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut overdue_at = Instant::now();
        loop {
            let Pull { messages, awaited, last_message_at } = self.pull.as_mut()?;
            tokio::select! {
                biased;
                () = self.node.session_ended(session) => return None,
                Some(outcome) = self.outcomes.recv(), if connection.is_open() => {
                    send_verdict(connection, &mut self.held, outcome).await;
                }
                _ = progress_reports.tick() => report_progress(connection, &self.held).await,
                message = messages.next(), if *awaited > 0 => match message? {
                    message if message.reply.is_some() => {
                        (*awaited, *last_message_at) = (*awaited - 1, Some(Instant::now()));
                        self.take(session, message);
                    }
                    message if message.status == Some(StatusCode::TIMEOUT) => *awaited = 0,
                    _ => return None,
                },
                () = sleep_until(overdue_at), if *awaited > 0 => return None,
                // Only this task sends, so the room that it sees is still there for what it pulls.
                Ok(()) = async { self.work.reserve().await.map(drop) }, if *awaited == 0 => {
                    *awaited = self.work.capacity().min(LARGEST_PULL);
                    overdue_at = Instant::now() + PULL_OVERDUE;
                    let request = json!(BatchConfig { batch: *awaited, expires: Some(PULL_EXPIRY), ..Default::default() });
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
        let DeliveryInfo { stream_sequence: sequence, stored_at, .. } =
            DeliveryInfo::parse(&reply)?;
        let earlier = self.held.insert(sequence, (stored_at, reply));
        // After an outage, JetStream sends again what we are still working on.
        if earlier.is_none_or(|(earlier, _)| earlier != stored_at) {
            let place = MessagePosition {
                position: Position { epoch: session.epoch, sequence },
                stored_at,
            };
            let claim = Claim::new(sequence, stored_at, &self.claims);
            match self.consumer.read(&self.node, message, place) {
                Some(work) => self.work.try_send(Claimed { work, claim }).ok()?,
                None => claim.settle(),
            }
        }
        Some(())
    }

    /// Otherwise another node would get the work only after `ACK_WAIT`.
    async fn finish(self) {
        let Self { node, work, mut held, claims, mut outcomes, pull, .. } = self;
        drop((work, claims));
        let Ok(session) = node.session() else { return };
        let connection = &session.api.connection;
        // First, or what is handed back would come straight here again.
        if let Some(pull) = pull {
            for reply in pull.end().await {
                connection.acknowledge(reply, HAND_BACK).await;
            }
        }
        loop {
            match timeout(REPORT_PROGRESS_EVERY, outcomes.recv()).await {
                Ok(Some(outcome)) => send_verdict(connection, &mut held, outcome).await,
                Ok(None) => return,
                Err(_) => report_progress(connection, &held).await,
            }
        }
    }
}

async fn send_verdict(connection: &Connection, held: &mut HeldMessages, outcome: Outcome) {
    if let Entry::Occupied(entry) = held.entry(outcome.sequence)
        && entry.get().0 == outcome.stored_at
    {
        let verdict = if outcome.is_settled { "" } else { HAND_BACK };
        connection.acknowledge(entry.remove().1, verdict).await;
    }
}

async fn report_progress(connection: &Connection, held: &HeldMessages) {
    for (_, reply) in held.values() {
        connection.acknowledge(reply.clone(), "+WPI").await;
    }
}
