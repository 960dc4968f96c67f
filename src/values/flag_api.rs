//! Requests to one environment's flag API, and whether it is answering.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, header};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use super::known_keys::KnownKeys;
use crate::{
    outbound::{Client, Hedge, Url},
    support::backoff::Backoff,
    telemetry::{GaugeGuard, METRICS},
    upstream::{Forwarder, Priority},
};

const MAX_IN_FLIGHT: usize = 16;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
pub const RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(4));

pub struct FlagApi {
    pub url: Url,
    /// Beside those of the URL.
    headers: HeaderMap,
    hedge: Hedge,
    pub known_keys: KnownKeys,
    client: Client,
    forwarder: Option<Arc<Forwarder>>,
    permits: Semaphore,
    down: Mutex<Option<GaugeGuard>>,
}

impl FlagApi {
    pub fn new(url: &Url, mut headers: HeaderMap, client: Client, known_keys: KnownKeys) -> Self {
        for name in [header::ACCEPT, header::CONTENT_TYPE] {
            headers.insert(name, HeaderValue::from_static("application/json"));
        }
        Self {
            url: url.clone(),
            headers,
            hedge: Hedge::default(),
            known_keys,
            client: client.for_forwarding(),
            forwarder: None,
            permits: Semaphore::new(MAX_IN_FLIGHT),
            down: Mutex::default(),
        }
    }

    /// For a mirrored flag API, whose room these requests must share.
    pub fn through(self, forwarder: &Arc<Forwarder>) -> Self {
        Self { forwarder: Some(Arc::clone(forwarder)), ..self }
    }

    pub async fn post(
        &self,
        url: &Url,
        body: Bytes,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, String> {
        let request = || {
            let mut request = url.request(Method::POST, body.clone());
            request.headers_mut().extend(self.headers.clone());
            METRICS.evaluator_requests.inc();
            request
        };
        let permit = Mutex::new(Some(self.permits.acquire().await));
        if let Some(forwarder) = &self.forwarder {
            let answer = forwarder.forward(Priority::Client, request()).await;
            return answer.map_err(|error| error.to_string());
        }
        let send = || async {
            // A repeated request needs a permit of its own.
            let first = permit.lock().take();
            let _permit = match first {
                Some(permit) => permit,
                None => self.permits.acquire().await,
            };
            self.client.fetch(request(), max_bytes, FETCH_TIMEOUT).await
        };
        self.hedge.run(send).await.map_err(|error| error.to_string())
    }

    pub fn forget_failure(&self) {
        *self.down.lock() = None;
    }

    /// Logs when it starts or stops failing.
    pub fn note<T>(&self, outcome: Result<T, String>) -> Option<T> {
        let (mut down, flag_api) = (self.down.lock(), self.url.host());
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
        status => Err(format!("it answered {status}; check the url and key")),
    }
}
