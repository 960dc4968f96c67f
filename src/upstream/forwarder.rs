//! Sends one mirror's requests to its flag API, each in its turn, and knows whether that is down.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::room::{Lane, Place, Priority, Turn};
use crate::{
    flag_system::UpstreamKind,
    outbound::{Client, ClientError, Url},
    telemetry::METRICS,
};

const MAX_ANSWER_BYTES: usize = 8 << 20;
const TURN_TIMEOUT: Duration = Duration::from_secs(10);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// One failure may be that request's own.
const FAILURES_UNTIL_DOWN: u32 = 2;
/// After a failure, beyond the time that it took.
const DOWN_FOR: Duration = Duration::from_secs(2);

/// Clients get these texts, so they leave out the cause, which may name an address.
#[derive(Debug, thiserror::Error)]
pub enum ForwardError {
    #[error("16,384 requests are already waiting for the flag API")]
    TooMany,
    #[error("the flag API had no room for this request within 10 s")]
    NoTurn,
    #[error("the flag API gave no answer")]
    Failed,
}

pub struct Forwarder {
    kind: UpstreamKind,
    host: String,
    client: Client,
    lane: Arc<Lane>,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    failures_in_a_row: u32,
    /// It stays set until an answer comes.
    down_until: Option<Instant>,
}

impl Forwarder {
    pub fn new(kind: UpstreamKind, url: &Url, client: Client) -> Self {
        Self {
            kind,
            host: url.host().into(),
            client: client.for_forwarding(),
            lane: Lane::new(url.host()),
            health: Mutex::default(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.health.lock().down_until.is_some_and(|until| Instant::now() < until)
    }

    /// `None` if too many wait.
    pub fn place(&self, priority: Priority) -> Option<Place> {
        self.lane.queue(priority)
    }

    pub async fn turn(&self, priority: Priority) -> Result<Turn, ForwardError> {
        let place = self.place(priority).ok_or(ForwardError::TooMany)?;
        timeout(TURN_TIMEOUT, place).await.ok().and_then(Result::ok).ok_or(ForwardError::NoTurn)
    }

    /// For a client that can do without the answer. While the API is down, one at a time tries it.
    pub fn place_if_room(&self) -> Option<Place> {
        self.lane.queue_if_room(self.is_down())
    }

    /// Waits for a turn. The request keeps it until its answer, also if the caller goes away.
    pub async fn forward(
        self: &Arc<Self>,
        priority: Priority,
        request: Request<Bytes>,
    ) -> Result<Response<Bytes>, ForwardError> {
        let turn = self.turn(priority).await.inspect_err(|_| METRICS.forwards_refused.inc())?;
        let forwarder = Arc::clone(self);
        let answer = tokio::spawn(async move { forwarder.send(turn, request, |_| true).await });
        answer.await.unwrap_or(Err(ForwardError::Failed))
    }

    /// A 4xx from the flag API is an answer if it `is_usable`. A page from a gateway is not.
    pub async fn send(
        &self,
        turn: Turn,
        request: Request<Bytes>,
        is_usable: fn(StatusCode) -> bool,
    ) -> Result<Response<Bytes>, ForwardError> {
        let (path, began) = (request.uri().path().to_owned(), Instant::now());
        let outcome = self.client.fetch(request, MAX_ANSWER_BYTES, ANSWER_TIMEOUT).await;
        let (took, has_timed_out) =
            (began.elapsed(), matches!(outcome, Err(ClientError::TimedOut(_))));
        if has_timed_out {
            turn.observe(took);
        }
        let cause = match outcome {
            Ok(answer)
                if is_usable(answer.status())
                    && self.kind.is_own_answer(&path, answer.status(), answer.body()) =>
            {
                if answer.status().is_success() {
                    turn.observe(took);
                    self.note_success();
                }
                METRICS.forwards_answered.inc();
                return Ok(answer);
            }
            Ok(answer) if answer.status().is_success() => "its answer is not the API's".into(),
            Ok(answer) => format!("it answered {}", answer.status()),
            Err(error) => error.to_string(),
        };
        METRICS.forwards_failed.inc();
        // Background work retries, so one identity that the API fails on would keep it down.
        if turn.priority == Priority::Client {
            self.note_failure(&cause, took, has_timed_out);
        }
        Err(ForwardError::Failed)
    }

    fn note_success(&self) {
        if std::mem::take(&mut *self.health.lock()).down_until.is_some() {
            info!(flag_api = self.host, "the flag API answers clients' requests again");
        }
    }

    fn note_failure(&self, cause: &str, took: Duration, has_timed_out: bool) {
        let mut health = self.health.lock();
        health.failures_in_a_row = health.failures_in_a_row.saturating_add(1);
        if health.failures_in_a_row < FAILURES_UNTIL_DOWN && !has_timed_out {
            return;
        }
        if health.down_until.replace(Instant::now() + took + DOWN_FOR).is_none() {
            warn!(flag_api = self.host, cause, "the flag API fails on clients' requests");
        }
    }
}
