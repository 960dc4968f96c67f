//! Fetches a flag API's document, for a mirror or for an `evaluator`.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{
    flag_system::{Document, UpstreamKind},
    outbound::{Client, ClientError, Hedge, Url},
    support::{blocking, memory},
};

/// Of all pages together.
pub const MAX_DOCUMENT_BYTES: usize = 64 << 20;
const MAX_PAGES: usize = 1000;
const PAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// Some of Unleash's edits leave the ETag as it is.
const ETAG_TRUSTED_FOR: Duration = Duration::from_mins(1);

pub struct Fetcher {
    kind: UpstreamKind,
    url: Url,
    headers: HeaderMap,
    client: Client,
    hedge: Hedge,
    on_request: fn(),
    last: Mutex<Option<Known>>,
}

/// A document, and what tells that it has come again.
#[derive(Clone)]
struct Known {
    document: Arc<Document>,
    checksum: Option<u64>,
    etag: Option<HeaderValue>,
    received_at: Instant,
}

enum Answer {
    Unchanged(Arc<Document>),
    /// With the ETag, if it can be trusted.
    Pages(Vec<Bytes>, Option<HeaderValue>),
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
    pub fn new(
        kind: UpstreamKind,
        api: &Url,
        mut headers: HeaderMap,
        client: Client,
        on_request: fn(),
    ) -> Self {
        for (name, value) in kind.document_headers().iter().chain(&[("accept", "application/json")])
        {
            headers.insert(HeaderName::from_static(name), HeaderValue::from_static(value));
        }
        let (route, start) = kind.document_route();
        Self {
            kind,
            url: api.route(route, start),
            headers,
            client,
            hedge: Hedge::default(),
            on_request,
            last: Mutex::default(),
        }
    }

    /// `known` is the fingerprint of the caller's copy, which may have come from another node.
    pub async fn fetch(&self, known: Option<u64>) -> Result<Arc<Document>, Fault> {
        let (kind, last) = (self.kind, self.last.lock().clone());
        let size = last.as_ref().map_or(0, |last| last.document.json.len());
        if size >= memory::LARGE_BYTES {
            blocking::compute(move || memory::release_before(size)).await;
        }
        let unchanged = last.as_ref().filter(|last| {
            Some(last.document.fingerprint) == known
                && last.received_at.elapsed() < ETAG_TRUSTED_FOR
        });
        let (pages, etag) = match self.hedge.run(|| self.ask(unchanged)).await? {
            Answer::Unchanged(document) => return Ok(document),
            Answer::Pages(pages, etag) => (pages, etag),
        };
        let received_at = Instant::now();
        let read = move || {
            let checksum = kind.checksum(&pages);
            let document = match last.filter(|last| checksum.is_some() && last.checksum == checksum)
            {
                Some(last) => last.document,
                None => Arc::new(kind.parse(pages).map_err(|detail| Cause::Nonsense.with(detail))?),
            };
            Ok(Known { document, checksum, etag, received_at })
        };
        let known = blocking::compute(read).await?;
        Ok(Arc::clone(&self.last.lock().insert(known).document))
    }

    /// How long the flag API took over the last document.
    pub fn last_duration(&self) -> Duration {
        self.hedge.last_duration()
    }

    async fn ask(&self, last: Option<&Known>) -> Result<Answer, Fault> {
        let (mut url, mut pages, mut room) = (self.url.clone(), Vec::new(), MAX_DOCUMENT_BYTES);
        while pages.len() < MAX_PAGES {
            let (head, page) =
                self.page(&url, room, last.and_then(|it| it.etag.as_ref())).await?.into_parts();
            if let Some(last) = last.filter(|_| head.status == StatusCode::NOT_MODIFIED) {
                return Ok(Answer::Unchanged(Arc::clone(&last.document)));
            }
            room -= page.len();
            pages.push(page);
            let Some(link) = self.kind.next_page(&head.headers) else {
                let etag = head.headers.get(header::ETAG).filter(|_| self.kind.has_useful_etags());
                return Ok(Answer::Pages(pages, etag.cloned()));
            };
            let next = self.url.follow(link);
            url = next
                .ok_or_else(|| Cause::Nonsense.with("its link to the next page can't be read"))?;
        }
        Err(Cause::TooLarge.with("the document has over 1,000 pages"))
    }

    async fn page(
        &self,
        url: &Url,
        max_bytes: usize,
        etag: Option<&HeaderValue>,
    ) -> Result<Response<Bytes>, Fault> {
        let mut request = url.request(Method::GET, "");
        request.headers_mut().extend(self.headers.clone());
        request.headers_mut().extend(etag.map(|etag| (header::IF_NONE_MATCH, etag.clone())));
        (self.on_request)();
        let answer = self.client.fetch(request, max_bytes, PAGE_TIMEOUT).await;
        let answer = answer.map_err(|error| match error {
            ClientError::TooLarge => Cause::TooLarge.with("the document is over 64 MiB"),
            error @ ClientError::Paused(_) => Cause::ErrorStatus.with(error),
            error => Cause::Unreachable.with(error),
        })?;
        let status = answer.status();
        if let Some(advice) = self.kind.key_refusal(status, answer.body()) {
            return Err(
                Cause::KeyRefused.with(format!("it answered {status} to the server key; {advice}"))
            );
        }
        match status {
            StatusCode::OK => Ok(answer),
            StatusCode::NOT_MODIFIED if etag.is_some() => Ok(answer),
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                Err(Cause::ErrorStatus.with(format!("it answered {status}")))
            }
            StatusCode::FORBIDDEN => Err(Cause::ErrorStatus.with(
                "it answered 403 Forbidden; check the url, any gateway before it, and the organisation's quota",
            )),
            status => {
                Err(Cause::ErrorStatus.with(format!("it answered {status}; check the url and key")))
            }
        }
    }
}
