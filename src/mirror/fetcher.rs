//! Fetches Flagsmith's environment document, for a mirror or for an `evaluator`.
//!
//! It never asks conditionally: Flagsmith answers 304 from a cache that can be a minute old.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    client::{Client, ClientError, Hedge, Trust, Url},
    flag_system::flagsmith::{self, Snapshot},
    support::blocking,
};

/// Of all pages together.
pub const MAX_DOCUMENT_BYTES: usize = 64 << 20;
const MAX_PAGES: usize = 1000;
const PAGE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Fetcher {
    url: Url,
    headers: HeaderMap,
    client: Client,
    hedge: Hedge,
    on_request: fn(),
    /// The last document, with the checksum of its pages.
    last: Mutex<Option<(u64, Arc<Snapshot>)>>,
}

/// Why a copy could not be checked. It holds no secret, and no text of the answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub cause: Cause,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    ErrorStatus,
    Nonsense,
    TooLarge,
    KeyRefused,
    Stale,
    /// Also stands for a cause that only a later release knows.
    #[serde(other)]
    Unreachable,
}

impl Cause {
    /// With their names in metrics.
    pub const ALL: [(Self, &str); 6] = [
        (Self::Unreachable, "unreachable"),
        (Self::ErrorStatus, "error_status"),
        (Self::Nonsense, "nonsense"),
        (Self::TooLarge, "too_large"),
        (Self::KeyRefused, "key_refused"),
        (Self::Stale, "stale"),
    ];

    pub fn with(self, detail: impl ToString) -> Fault {
        Fault { cause: self, detail: detail.to_string() }
    }
}

impl Fetcher {
    /// The server key is in `headers`, or among those of `api`.
    pub fn new(api: &Url, mut headers: HeaderMap, trust: &Trust, on_request: fn()) -> Self {
        headers.insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        Self {
            url: api.route(flagsmith::DOCUMENT_ROUTE, flagsmith::API_PREFIX),
            headers,
            client: Client::new(trust),
            hedge: Hedge::default(),
            on_request,
            last: Mutex::default(),
        }
    }

    pub async fn fetch(&self) -> Result<Arc<Snapshot>, Fault> {
        let pages = self.hedge.run(|| self.pages()).await?;
        let last = self.last.lock().clone();
        let (checksum, snapshot) = blocking::compute(move || {
            let checksum = flagsmith::checksum(&pages);
            match last {
                Some((known, snapshot)) if known == checksum => Ok((checksum, snapshot)),
                _ => Snapshot::parse(&pages).map(|snapshot| (checksum, Arc::new(snapshot))),
            }
        })
        .await
        .map_err(|detail| Cause::Nonsense.with(detail))?;
        *self.last.lock() = Some((checksum, Arc::clone(&snapshot)));
        Ok(snapshot)
    }

    /// How long the flag API took over the last document.
    pub fn last_duration(&self) -> Duration {
        self.hedge.last_duration()
    }

    async fn pages(&self) -> Result<Vec<Bytes>, Fault> {
        let (mut url, mut pages, mut room) = (self.url.clone(), Vec::new(), MAX_DOCUMENT_BYTES);
        while pages.len() < MAX_PAGES {
            let (head, page) = self.page(&url, room).await?.into_parts();
            room -= page.len();
            pages.push(page);
            let Some(link) = flagsmith::next_link(&head.headers) else { return Ok(pages) };
            let next = self.url.follow(link);
            url = next
                .ok_or_else(|| Cause::Nonsense.with("its link to the next page can't be read"))?;
        }
        Err(Cause::TooLarge.with("the document has over 1,000 pages"))
    }

    async fn page(&self, url: &Url, max_bytes: usize) -> Result<Response<Bytes>, Fault> {
        let mut request = url.request(Method::GET, "");
        request.headers_mut().extend(self.headers.clone());
        (self.on_request)();
        let answer = self.client.fetch(request, max_bytes, PAGE_TIMEOUT).await;
        let answer = answer.map_err(|error| match error {
            ClientError::TooLarge => Cause::TooLarge.with("the document is over 64 MiB"),
            error @ ClientError::Paused(_) => Cause::ErrorStatus.with(error),
            error => Cause::Unreachable.with(error),
        })?;
        // A gateway in front of Flagsmith has its own 403s, which say nothing of the key.
        let is_from_flagsmith = || {
            serde_json::from_slice::<Value>(answer.body())
                .is_ok_and(|body| body["detail"].is_string())
        };
        match answer.status() {
            StatusCode::OK => Ok(answer),
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) if is_from_flagsmith() => {
                Err(Cause::KeyRefused
                    .with(format!("it answered {status} to the server key; check the url and key")))
            }
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                Err(Cause::ErrorStatus.with(format!("it answered {status}")))
            }
            status => {
                Err(Cause::ErrorStatus.with(format!("it answered {status}; check the url and key")))
            }
        }
    }
}
