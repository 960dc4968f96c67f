//! Requests to one environment's flag API, and whether it is answering.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, header};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use super::{evaluator::Evaluator, known_keys::KnownKeys};
use crate::{
    client::{Client, Url},
    telemetry::{GaugeGuard, METRICS},
};

const MAX_IN_FLIGHT: usize = 16;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

pub struct FlagApi {
    pub evaluator: Evaluator,
    pub known_keys: KnownKeys,
    client: Client,
    permits: Semaphore,
    down: Mutex<Option<GaugeGuard>>,
}

impl FlagApi {
    pub fn new(evaluator: &Evaluator, known_keys: KnownKeys) -> Self {
        Self {
            evaluator: evaluator.clone(),
            known_keys,
            client: Client::new(&evaluator.trust),
            permits: Semaphore::new(MAX_IN_FLIGHT),
            down: Mutex::default(),
        }
    }

    /// With a body it is a POST.
    pub async fn request(
        &self,
        url: &Url,
        body: Option<String>,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, String> {
        let _permit = self.permits.acquire().await;
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let mut request = url.request(method, body.unwrap_or_default());
        *request.headers_mut() = self.evaluator.headers.clone();
        for name in [header::ACCEPT, header::CONTENT_TYPE] {
            request.headers_mut().insert(name, HeaderValue::from_static("application/json"));
        }
        METRICS.evaluator_requests.inc();
        self.client
            .fetch(request, max_bytes, FETCH_TIMEOUT)
            .await
            .map_err(|error| error.to_string())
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
                *down = Some(GaugeGuard::new(&METRICS.evaluators_down));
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
