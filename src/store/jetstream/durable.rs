//! A pull consumer that all nodes share, so that each message goes to one of them.
//!
//! A node keeps saying that it is working on what it holds. Once it stops, by dying say, JetStream
//! gives the message to another.

use std::{
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use async_nats::{
    Message, StatusCode, Subject, Subscriber,
    jetstream::{
        ErrorCode,
        consumer::{self, AckPolicy, DeliverPolicy, pull::BatchConfig},
    },
};
use futures_util::StreamExt;
use prometheus::IntGauge;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, sleep_until, timeout, timeout_at},
};
use tracing::{info, warn};

use super::{
    api::{Api, ApiError, batch_limit_in},
    connection::{ACK, RequestError},
    held_messages::{Arrival, HAND_BACK, HeldMessages},
    session::Session,
    shared::Shared,
    subjects::DeliveryInfo,
};
use crate::{
    change::{Position, Time},
    store::backlog::{Claim, Claimed, Outcome},
    support::backoff::Backoff,
    telemetry::GaugeGuard,
};

const ACK_WAIT: Duration = Duration::from_secs(8);
const REPORT_PROGRESS_EVERY: Duration = Duration::from_secs(2);
const PULL_EXPIRY: Duration = Duration::from_secs(1);
/// A pull that is neither filled nor expired by then was lost.
const PULL_OVERDUE: Duration = Duration::from_secs(3);
const LARGEST_PULL: usize = 256;
const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(2));
/// An election can take this long.
const OUT_OF_ORDER_AFTER: Duration = Duration::from_secs(6);

/// What sets one durable consumer apart from another.
pub trait DurableConsumer {
    type Work;

    /// What the log calls it.
    fn label(&self) -> String;

    fn down_gauge(&self) -> &'static IntGauge;

    /// Makes sure that the consumer exists, and returns `<stream>.<consumer>`. What was stored before
    /// `taken_until`, in nanoseconds since 1970, has probably been dealt with.
    async fn prepare(
        &mut self,
        node: &Shared,
        session: &Session,
        taken_until: u64,
    ) -> Result<String, ApiError>;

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
    /// The consumer's count of deliveries, unless it has delivered this message before.
    pub first_delivery: Option<u64>,
}

/// In nanoseconds since 1970.
pub fn after_time(nanos: u64) -> DeliverPolicy {
    let start_time = UNIX_EPOCH + Duration::from_nanos(nanos + 1);
    DeliverPolicy::ByStartTime { start_time: start_time.into() }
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
    match api.create_within_limits(stream, name, config).await {
        Err(error) if error.is(ErrorCode::CONSUMER_ALREADY_EXISTS) => Ok(path),
        created => created.map(|()| path),
    }
}

/// Runs until nobody takes the work any more, and all that was taken is settled or handed back.
pub async fn run<D: DurableConsumer>(
    node: Arc<Shared>,
    consumer: D,
    work: mpsc::Sender<Claimed<D::Work>>,
) {
    let (claims, outcomes) = mpsc::unbounded_channel();
    let (held, pull, down) = Default::default();
    let mut puller = Puller {
        node,
        consumer,
        work,
        held,
        claims,
        outcomes,
        pull,
        taken_until: 0,
        max_batch: LARGEST_PULL,
        down,
    };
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
    taken_until: u64,
    max_batch: usize,
    down: Option<GaugeGuard>,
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

impl<D: DurableConsumer> Puller<D> {
    async fn keep_pulling(&mut self) {
        let (mut failures, mut failing_since) = (0_u32, None);
        loop {
            self.pull = None;
            let session = self.node.wait_for_session().await;
            let taken_until = self.taken_until.max(session.last_run_at);
            let prepared = async {
                let path = self.consumer.prepare(&self.node, &session, taken_until).await?;
                Ok((path, session.api.connection.deliveries().await?))
            };
            let cause = match prepared.await {
                Ok((path, (inbox, messages))) => {
                    self.pull = Some(Pull { messages, awaited: 0, last_message_at: None });
                    self.pull(&session, &path, inbox, &mut failing_since).await
                }
                // The supervisor reports that.
                Err(ApiError::Request(RequestError::Disconnected)) => None,
                Err(cause) => {
                    self.node.make_room_if_needed(&cause);
                    Some(cause.to_string())
                }
            };
            failures = if failing_since.is_some() { failures.saturating_add(1) } else { 1 };
            if let Some(cause) = cause
                && failing_since.get_or_insert_with(Instant::now).elapsed() >= OUT_OF_ORDER_AFTER
                && self.down.is_none()
            {
                warn!(cause, "{} is out of order", self.consumer.label());
                self.down = Some(GaugeGuard::new(self.consumer.down_gauge()));
            }
            timeout(RETRY.after(failures), self.node.session_ended(&session)).await.ok();
        }
    }

    /// Returns at any sign of a fault, with its cause if it is the consumer's.
    async fn pull(
        &mut self,
        session: &Session,
        path: &str,
        inbox: String,
        failing_since: &mut Option<Instant>,
    ) -> Option<String> {
        let connection = &session.api.connection;
        let next = session.api.subject(format_args!("CONSUMER.MSG.NEXT.{path}"));
        let mut progress_reports = tokio::time::interval(REPORT_PROGRESS_EVERY);
        progress_reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut overdue_at = Instant::now();
        loop {
            let Pull { messages, awaited, .. } = self.pull.as_mut()?;
            tokio::select! {
                biased;
                () = self.node.session_ended(session) => return None,
                Some(outcome) = self.outcomes.recv(), if connection.is_open() => {
                    self.held.send_verdict(connection, outcome).await;
                }
                _ = progress_reports.tick() => self.held.report_progress(connection).await,
                message = messages.next(), if *awaited > 0 => {
                    if let Err(status) = self.on_reply(session, message?).await {
                        return Some(status);
                    }
                    *failing_since = None;
                    if self.down.take().is_some() {
                        info!("{} works again", self.consumer.label());
                    }
                }
                () = sleep_until(overdue_at), if *awaited > 0 => {
                    return connection.is_open().then(|| "its pulls get no answer".into());
                }
                // Only this task sends, so the room that it sees is still there for what it pulls.
                Ok(()) = async { self.work.reserve().await.map(drop) }, if *awaited == 0 => {
                    *awaited = self.work.capacity().min(self.max_batch);
                    overdue_at = Instant::now() + PULL_OVERDUE;
                    let request = json!(BatchConfig { batch: *awaited, expires: Some(PULL_EXPIRY), ..Default::default() });
                    connection.publish_with_reply(next.clone(), inbox.clone(), request.to_string().into()).await;
                }
            }
        }
    }

    async fn on_reply(&mut self, session: &Session, message: Message) -> Result<(), String> {
        let Some(pull) = &mut self.pull else { return Ok(()) };
        if message.reply.is_some() {
            (pull.awaited, pull.last_message_at) = (pull.awaited - 1, Some(Instant::now()));
            self.take(session, message).await;
            return Ok(());
        }
        pull.awaited = 0;
        if message.status != Some(StatusCode::TIMEOUT) {
            let status = || {
                format!(
                    "a pull got the status {:?}",
                    message.description.as_deref().unwrap_or("no responders")
                )
            };
            self.max_batch = batch_limit_in(&message).ok_or_else(status)?;
        } else if self.held.is_empty() {
            // Another node may hold a message from just before.
            let idle_since = Time::now().as_micros() * 1000 - 2 * PULL_EXPIRY.as_nanos() as u64;
            self.taken_until = self.taken_until.max(idle_since);
        }
        Ok(())
    }

    async fn take(&mut self, session: &Session, message: Message) -> Option<()> {
        let reply = message.reply.clone()?;
        let DeliveryInfo {
            stream_sequence: sequence,
            consumer_sequence,
            is_redelivery,
            stored_at,
            ..
        } = DeliveryInfo::parse(&reply)?;
        self.taken_until = self.taken_until.max(stored_at);
        match self.held.insert(sequence, stored_at, reply.clone()) {
            Arrival::Held => {}
            Arrival::Settled => session.api.connection.acknowledge(reply, ACK).await,
            Arrival::New => {
                let position = Position { epoch: session.epoch, sequence };
                let first_delivery = (!is_redelivery).then_some(consumer_sequence);
                let claim = Claim::new(sequence, stored_at, &self.claims);
                match self.consumer.read(
                    &self.node,
                    message,
                    MessagePosition { position, stored_at, first_delivery },
                ) {
                    Some(work) => self.work.try_send(Claimed { work, claim }).ok()?,
                    None => claim.settle(),
                }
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
                Ok(Some(outcome)) => held.send_verdict(connection, outcome).await,
                Ok(None) => return,
                Err(_) => held.report_progress(connection).await,
            }
        }
    }
}
