//! Passes on to Flagsmith what only it can answer: identities with stored traits, and writes.

use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use tokio::sync::Semaphore;

use crate::{
    client::{Client, Trust},
    flag_system::flagsmith,
    telemetry::METRICS,
};

const MAX_IN_FLIGHT: usize = 128;
const MAX_ANSWER_BYTES: usize = 8 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum ForwardError {
    #[error("128 requests are already waiting for Flagsmith")]
    TooMany,
    /// Clients get this text, so it leaves out the cause, which may name an address.
    #[error("Flagsmith gave no answer")]
    Failed,
}

pub struct Forwarder {
    client: Client,
    permits: Semaphore,
}

impl Forwarder {
    pub fn new(trust: &Trust) -> Self {
        Self { client: Client::for_forwarding(trust), permits: Semaphore::new(MAX_IN_FLIGHT) }
    }

    /// A 4xx from Flagsmith is an answer. A page from a gateway is not.
    pub async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, ForwardError> {
        let Ok(_permit) = self.permits.try_acquire() else {
            METRICS.forwards_refused.inc();
            return Err(ForwardError::TooMany);
        };
        let path = request.uri().path().to_owned();
        let answer = self.client.fetch(request, MAX_ANSWER_BYTES, TIMEOUT).await;
        let answer =
            answer.ok().filter(|it| flagsmith::is_own_answer(&path, it.status(), it.body()));
        if answer.is_some() { &METRICS.forwards_answered } else { &METRICS.forwards_failed }.inc();
        answer.ok_or(ForwardError::Failed)
    }
}
