//! Sends HTTP requests, and reads their answers within a size and a time.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};

use super::{error::ClientError, trust::Trust};

const USER_AGENT: &str = concat!("flagcast/", env!("CARGO_PKG_VERSION"));

/// Keeps connections for reuse, and follows no redirect.
#[derive(Clone)]
pub struct Client(legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

impl Client {
    pub fn new(trust: &Trust) -> Self {
        Self::build(trust, false)
    }

    pub fn http2_only(trust: &Trust) -> Self {
        Self::build(trust, true)
    }

    fn build(trust: &Trust, http2: bool) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let mut tls =
            HttpsConnectorBuilder::new().with_tls_config(trust.config.clone()).https_or_http();
        if let Some(name) = &trust.server_name {
            tls = tls.with_server_name_resolver(FixedServerNameResolver::new(name.clone()));
        }
        let connector = if http2 {
            tls.enable_http2().wrap_connector(tcp)
        } else {
            tls.enable_http1().wrap_connector(tcp)
        };
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        builder
            .http2_only(http2)
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(4));
        Self(builder.build(connector))
    }

    /// Returns with the response's head.
    pub async fn open(
        &self,
        mut request: Request<Bytes>,
        timeout: Duration,
    ) -> Result<Response<Incoming>, ClientError> {
        request.headers_mut().insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        let response = tokio::time::timeout(timeout, self.0.request(request.map(Full::new))).await;
        response
            .map_err(|_| ClientError::TimedOut(timeout))?
            .map_err(|error| ClientError::caused_by(&error))
    }

    /// Returns with the whole response, whose body may have `max_bytes`.
    pub async fn fetch(
        &self,
        request: Request<Bytes>,
        max_bytes: usize,
        timeout: Duration,
    ) -> Result<Response<Bytes>, ClientError> {
        let whole = async { read_whole(self.open(request, timeout).await?, max_bytes).await };
        tokio::time::timeout(timeout, whole).await.map_err(|_| ClientError::TimedOut(timeout))?
    }
}

pub async fn read_whole(
    response: Response<Incoming>,
    max_bytes: usize,
) -> Result<Response<Bytes>, ClientError> {
    let (head, body) = response.into_parts();
    let body = Limited::new(body, max_bytes).collect().await.map_err(|error| match error
        .is::<LengthLimitError>(
    ) {
        true => ClientError::TooLarge,
        false => ClientError::caused_by(&*error),
    })?;
    Ok(Response::from_parts(head, body.to_bytes()))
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
