//! Passes on to the flag API what only it can answer, such as identities with stored traits, and writes.

use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use tokio::sync::Semaphore;

use crate::{
    client::{Client, Trust},
    flag_system::UpstreamKind,
    telemetry::METRICS,
};

const MAX_IN_FLIGHT: usize = 128;
const MAX_ANSWER_BYTES: usize = 8 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum ForwardError {
    #[error("128 requests are already waiting for the flag API")]
    TooMany,
    /// Clients get this text, so it leaves out the cause, which may name an address.
    #[error("the flag API gave no answer")]
    Failed,
}

pub struct Forwarder {
    kind: UpstreamKind,
    client: Client,
    permits: Semaphore,
}

impl Forwarder {
    pub fn new(kind: UpstreamKind, trust: &Trust) -> Self {
        Self { kind, client: Client::for_forwarding(trust), permits: Semaphore::new(MAX_IN_FLIGHT) }
    }

    /// A 4xx from the flag API is an answer. A page from a gateway is not.
    pub async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, ForwardError> {
        let Ok(_permit) = self.permits.try_acquire() else {
            METRICS.forwards_refused.inc();
            return Err(ForwardError::TooMany);
        };
        let path = request.uri().path().to_owned();
        let answer = self.client.fetch(request, MAX_ANSWER_BYTES, TIMEOUT).await;
        let answer =
            answer.ok().filter(|it| self.kind.is_own_answer(&path, it.status(), it.body()));
        if answer.is_some() { &METRICS.forwards_answered } else { &METRICS.forwards_failed }.inc();
        answer.ok_or(ForwardError::Failed)
    }
}
