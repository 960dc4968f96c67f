//! Requests to one environment's flag API, and whether it is answering.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, header};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use super::{Evaluator, held::Held};
use crate::{
    client::{Client, Url},
    telemetry::{METRICS, Raised},
};

const MOST_IN_FLIGHT: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);

pub struct FlagApi {
    pub evaluator: Evaluator,
    pub held: Held,
    client: Client,
    turns: Semaphore,
    down: Mutex<Option<Raised>>,
}

impl FlagApi {
    pub fn new(evaluator: &Evaluator, held: Held) -> Self {
        Self {
            evaluator: evaluator.clone(),
            held,
            client: Client::new(&evaluator.trust),
            turns: Semaphore::new(MOST_IN_FLIGHT),
            down: Mutex::default(),
        }
    }

    /// With a body it is a POST.
    pub async fn ask(
        &self,
        url: &Url,
        body: Option<String>,
        most_bytes: usize,
    ) -> Result<Response<Bytes>, String> {
        let _turn = self.turns.acquire().await;
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let mut request = url.request(method, body.unwrap_or_default());
        *request.headers_mut() = self.evaluator.headers.clone();
        for name in [header::ACCEPT, header::CONTENT_TYPE] {
            request.headers_mut().insert(name, HeaderValue::from_static("application/json"));
        }
        METRICS.evaluator_requests.inc();
        self.client.fetch(request, most_bytes, PATIENCE).await.map_err(|error| error.to_string())
    }

    pub fn forget_failure(&self) {
        *self.down.lock() = None;
    }

    /// Logs when it starts or stops failing.
    pub fn note<T>(&self, outcome: Result<T, String>) -> Option<T> {
        let (mut down, flag_api) = (self.down.lock(), self.evaluator.url.host());
        match &outcome {
            Ok(_) if down.take().is_some() => info!(flag_api, "the flag API answers again"),
            Err(cause) if down.is_none() => {
                warn!(flag_api, cause, "the flag API fails; clients keep their last values");
                *down = Some(Raised::new(&METRICS.evaluators_down));
            }
            _ => {}
        }
        outcome.ok()
    }
}

pub fn expect_success(answer: &Response<Bytes>) -> Result<(), String> {
    match answer.status() {
        status if status.is_success() => Ok(()),
        status if status.is_server_error() => Err(format!("it answered {status}")),
        status => Err(format!("it answered {status}; check the evaluator's url and key")),
    }
}

/// serde's own message may quote a value, and some are not for logs.
pub fn unreadable(what: &str, error: &serde_json::Error) -> String {
    let message = error.to_string();
    let place = format!("at line {} column {}", error.line(), error.column());
    let cause = if message.starts_with("missing field") { message } else { place };
    format!("its answer is not {what}: {cause}")
}
