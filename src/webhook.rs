//! Signed deliveries of each change to other servers, in FeatureSignals' format.
//!
//! Each webhook has a backlog of its own in the store, so a dead endpoint delays only itself.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, Method, Request, header};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};
use tracing::{info, warn};

use crate::{
    change::{EnvironmentKey, Stored},
    flag_system::featuresignals,
    outbound::{self, Client, ClientError, Trust, Url},
    store::{Claimed, QueuedChange},
    support::{backoff::Backoff, stop::StopSignal},
    telemetry::{METRICS, WebhookMetrics},
};

const RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// For this long, an answer with `Retry-After` costs a delivery none of its retries.
const MAX_WAIT_AS_ASKED: Duration = Duration::from_hours(1);
/// With the rest of a shutdown, it fits in the 10 s that the chart allows after the drain.
const STOP_GRACE: Duration = Duration::from_secs(5);
const MAX_IN_FLIGHT: usize = 16;
/// An answer is read only so that its connection can be used again.
const MAX_ANSWER_BYTES: usize = 64 << 10;

/// A `[[webhooks]]` table of the config file. It has no `Debug`, so it can't be logged.
#[derive(Clone, PartialEq)]
pub struct Webhook {
    pub name: String,
    pub url: Url,
    pub secret: Option<String>,
    pub environments: Option<BTreeSet<EnvironmentKey>>,
    /// In lower case.
    pub actions: Option<BTreeSet<String>>,
    /// For each try.
    pub timeout: Duration,
    /// After the first try.
    pub retries: u32,
    pub trust: Trust,
}

enum Failure {
    /// The receiver has asked for a pause, so nothing was sent.
    Paused(Duration),
    /// It answered with `Retry-After`.
    Deferred(String),
    Passing(String),
    Final(String),
}

impl Webhook {
    pub const DEFAULT_RETRIES: u32 = 2;

    /// After a stop, requests that are under way may finish. All else goes back to the store.
    pub async fn run(self, backlog: mpsc::Receiver<Claimed<QueuedChange>>, stop: StopSignal) {
        stop.with_grace(STOP_GRACE, self.deliver_all(backlog, &stop)).await;
    }

    async fn deliver_all(&self, backlog: mpsc::Receiver<Claimed<QueuedChange>>, stop: &StopSignal) {
        let (client, metrics) = (Client::new(&self.trust), METRICS.webhook(&self.name));
        // Apart from the deliveries, so that it is dropped on time though all of those are busy.
        let (next, mut changes) = mpsc::channel(1);
        let feeding = stop.unless_requested(async {
            let (mut backlog, next) = (backlog, next);
            while let (Ok(room), Some(change)) = (next.reserve().await, backlog.recv().await) {
                metrics.waiting.set(backlog.len() as i64);
                room.send(change);
            }
        });
        let changes = stream::poll_fn(|cx| changes.poll_recv(cx)).take_until(stop.requested());
        let deliveries =
            changes.map(async |Claimed { work: QueuedChange { key, stored }, claim }| {
                let outcome = match self.wants(&key, &stored) {
                    true => Some(self.deliver(&client, &key, &stored, &metrics, stop).await?),
                    false => None,
                };
                claim.settle();
                Some((stored.id(), outcome?))
            });
        let mut failing = false;
        let counting = deliveries.buffer_unordered(MAX_IN_FLIGHT).for_each(|delivery| {
            match delivery {
                Some((_, Ok(()))) => {
                    metrics.delivered.inc();
                    if std::mem::take(&mut failing) {
                        info!(webhook = self.name, "the webhook takes changes again");
                    }
                }
                Some((id, Err(cause))) => {
                    metrics.failed.inc();
                    failing = true;
                    warn!(webhook = self.name, %id, cause, "giving up on a webhook delivery");
                }
                None => {}
            }
            async {}
        });
        tokio::join!(feeding, counting);
    }

    pub fn is_for(&self, key: &EnvironmentKey) -> bool {
        self.environments.as_ref().is_none_or(|wanted| wanted.contains(key))
    }

    fn wants(&self, key: &EnvironmentKey, stored: &Stored) -> bool {
        let action = stored.change.details.action().to_lowercase();
        !stored.change.is_repeat
            && self.is_for(key)
            && self.actions.as_ref().is_none_or(|wanted| wanted.contains(&action))
    }

    /// `None` if a stop came between two tries.
    async fn deliver(
        &self,
        client: &Client,
        key: &EnvironmentKey,
        stored: &Stored,
        metrics: &WebhookMetrics,
        stop: &StopSignal,
    ) -> Option<Result<(), String>> {
        let (began, mut retries) = (Instant::now(), 0);
        loop {
            let pause = match self.try_once(client, key, stored).await {
                Ok(()) => return Some(Ok(())),
                Err(Failure::Paused(left)) => left,
                Err(Failure::Deferred(_)) if began.elapsed() < MAX_WAIT_AS_ASKED => {
                    metrics.retried.inc();
                    RETRY.first
                }
                Err(Failure::Deferred(_) | Failure::Passing(_)) if retries < self.retries => {
                    metrics.retried.inc();
                    retries += 1;
                    RETRY.after(retries)
                }
                Err(Failure::Deferred(cause) | Failure::Passing(cause)) => {
                    return Some(Err(format!(
                        "{cause}; raise the webhook's retries to wait longer"
                    )));
                }
                Err(Failure::Final(cause)) => return Some(Err(cause)),
            };
            stop.unless_requested(sleep(pause)).await?;
        }
    }

    async fn try_once(
        &self,
        client: &Client,
        key: &EnvironmentKey,
        stored: &Stored,
    ) -> Result<(), Failure> {
        let answer = client.open(self.request(key, stored), self.timeout).await.map_err(
            |error| match error {
                ClientError::Paused(left) => Failure::Paused(left),
                error => Failure::Passing(error.to_string()),
            },
        )?;
        let (status, is_deferred) = (answer.status(), outbound::retry_after(&answer).is_some());
        tokio::time::timeout(RETRY.first, outbound::read_whole(answer, MAX_ANSWER_BYTES))
            .await
            .ok();
        let cause = format!("it answered {status}");
        match status {
            _ if status.is_success() => Ok(()),
            _ if is_deferred => Err(Failure::Deferred(cause)),
            _ if status.is_client_error() && outbound::is_final(status) => {
                Err(Failure::Final(cause))
            }
            _ => Err(Failure::Passing(cause)),
        }
    }

    fn request(&self, key: &EnvironmentKey, stored: &Stored) -> Request<Bytes> {
        let (id, body) = (stored.id().to_string(), featuresignals::webhook_body(key, stored));
        let signature = self.secret.as_ref().map(|secret| featuresignals::sign(secret, &body));

        let mut request = self.url.request(Method::POST, body);
        let headers = request.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        for (name, value) in
            [("x-flagcast-delivery", Some(id)), (featuresignals::SIGNATURE_HEADER, signature)]
        {
            if let Some(value) = value.and_then(|value| value.try_into().ok()) {
                headers.insert(name, value);
            }
        }
        request
    }
}
