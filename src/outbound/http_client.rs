//! Sends HTTP requests, and reads their answers within a size and a time.

use std::{fmt::Display, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy,
    rt::{TokioExecutor, TokioTimer},
};
use tokio::time::{Instant, timeout_at};

use super::{
    connector::Connector,
    error::ClientError,
    pauses::{self, Scope},
    proxy, redirect,
    trust::Trust,
};
use crate::support::{blocking, crypto, gzip};

const USER_AGENT: &str = concat!("flagcast/", env!("CARGO_PKG_VERSION"));
const MAX_REDIRECTS: usize = 5;
/// Flagsmith closes an idle connection after 2 s, and a request that meets that moment fails.
const IDLE_TIMEOUT: Duration = Duration::from_millis(1500);

/// Keeps connections for reuse.
#[derive(Clone)]
pub struct Client {
    pool: legacy::Client<HttpsConnector<Connector>, Full<Bytes>>,
    pause_scope: Scope,
}

impl Client {
    pub fn new(trust: &Trust) -> Self {
        Self::build(trust, false)
    }

    /// For requests that clients cause.
    pub fn for_forwarding(self) -> Self {
        Self { pause_scope: Scope { is_forwarded: true, ..self.pause_scope }, ..self }
    }

    /// For requests with one key, which `name` tells from the others.
    pub fn for_key(self, name: &str) -> Self {
        let key = Some(crypto::digest_u64(name.as_bytes()));
        Self { pause_scope: Scope { key, ..self.pause_scope }, ..self }
    }

    pub fn http2_only(trust: &Trust) -> Self {
        Self::build(trust, true)
    }

    fn build(trust: &Trust, http2: bool) -> Self {
        let mut tls =
            HttpsConnectorBuilder::new().with_tls_config(trust.config.clone()).https_or_http();
        if let Some(name) = &trust.server_name {
            tls = tls.with_server_name_resolver(FixedServerNameResolver::new(name.clone()));
        }
        let connector = if http2 {
            tls.enable_http2().wrap_connector(Connector::new(trust))
        } else {
            tls.enable_http1().wrap_connector(Connector::new(trust))
        };
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        builder.http2_only(http2).pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT);
        Self { pool: builder.build(connector), pause_scope: Scope::default() }
    }

    /// Returns with the response's head. It follows safe redirects, and keeps the server's pauses.
    pub async fn open(
        &self,
        mut request: Request<Bytes>,
        timeout: Duration,
    ) -> Result<Response<Incoming>, ClientError> {
        let (first, deadline) = (request.uri().clone(), Instant::now() + timeout);
        if let Some(left) = pauses::time_left(&first, self.pause_scope) {
            return Err(ClientError::Paused(left));
        }
        for _ in 0..=MAX_REDIRECTS {
            let answer = timeout_at(deadline, self.send(request.clone())).await;
            let answer = answer.map_err(|_| ClientError::TimedOut(timeout))??;
            pauses::note_answer(&first, self.pause_scope, &answer);
            match redirect::target(&request, &answer)? {
                Some(target) => *request.uri_mut() = target,
                None => return redirect::check_arrival(&first, &request, &answer).map(|()| answer),
            }
        }
        Err(ClientError::Failed(
            "it redirects more than five times; give flagcast the final URL".into(),
        ))
    }

    /// One request, and its answer's head as it comes.
    pub async fn open_as_is(
        &self,
        request: Request<Bytes>,
        timeout: Duration,
    ) -> Result<Response<Incoming>, ClientError> {
        tokio::time::timeout(timeout, self.send(request))
            .await
            .map_err(|_| ClientError::TimedOut(timeout))?
    }

    /// Returns with the whole response, whose body may have `max_bytes` once it is unpacked.
    pub async fn fetch(
        &self,
        mut request: Request<Bytes>,
        max_bytes: usize,
        timeout: Duration,
    ) -> Result<Response<Bytes>, ClientError> {
        request.headers_mut().insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let whole = async { read_whole(self.open(request, timeout).await?, max_bytes).await };
        let answer = tokio::time::timeout(timeout, whole).await;
        unpack(answer.map_err(|_| ClientError::TimedOut(timeout))??, max_bytes).await
    }

    async fn send(&self, mut request: Request<Bytes>) -> Result<Response<Incoming>, ClientError> {
        let target = request.uri().clone();
        let headers = request.headers_mut();
        headers.entry(header::USER_AGENT).or_insert(HeaderValue::from_static(USER_AGENT));
        headers.extend(proxy::authorization(&target).map(|it| (header::PROXY_AUTHORIZATION, it)));
        let failure =
            |cause: &dyn Display| ClientError::Failed(format!("{cause}{}", proxy::advice(&target)));
        match self.pool.request(request.map(Full::new)).await {
            Ok(answer) if answer.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(failure(&answer.status()))
            }
            outcome => outcome.map_err(|error| failure(&ClientError::caused_by(&error))),
        }
    }
}

pub async fn read_whole(
    response: Response<Incoming>,
    max_bytes: usize,
) -> Result<Response<Bytes>, ClientError> {
    let (head, mut body) = response.into_parts();
    let expected = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let mut whole = Vec::with_capacity(expected.min(max_bytes));
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| ClientError::caused_by(&error))?;
        let data = frame.into_data().unwrap_or_default();
        if whole.len() + data.len() > max_bytes {
            return Err(ClientError::TooLarge);
        }
        whole.extend_from_slice(&data);
    }
    Ok(Response::from_parts(head, whole.into()))
}

async fn unpack(
    mut answer: Response<Bytes>,
    max_bytes: usize,
) -> Result<Response<Bytes>, ClientError> {
    let encoding = answer.headers_mut().remove(header::CONTENT_ENCODING);
    let is_gzip = encoding.is_some_and(|it| it.as_bytes().to_ascii_lowercase().ends_with(b"gzip"));
    if is_gzip && !answer.body().is_empty() {
        let packed = answer.body().clone();
        *answer.body_mut() =
            match blocking::compute(move || gzip::decompress(&packed, max_bytes + 1)).await {
                Ok(plain) if plain.len() > max_bytes => return Err(ClientError::TooLarge),
                plain => {
                    plain.map_err(|_| ClientError::Failed("its gzip answer is damaged".into()))?
                }
            };
    }
    Ok(answer)
}

/// Whether asking again would get the same refusal.
pub fn is_final(status: StatusCode) -> bool {
    !status.is_server_error()
        && ![StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status)
}

pub fn is_event_stream(headers: &http::HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    kind.is_some_and(|kind| kind.to_ascii_lowercase().starts_with("text/event-stream"))
}
