//! `queue-change`: who may send one, its body, and its answer.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::{StatusCode, header, request::Parts};

use super::{
    Server,
    reply::{self, Reply, WithHeader},
    routes::{Decision, bad_key},
};
use crate::{
    change::EnvironmentKey,
    ingest::{self, IngestError},
    settings::Token,
    telemetry::METRICS,
};

const MAX_BODY_BYTES: usize = 64 << 10;
const BODY_DEADLINE: Duration = Duration::from_secs(10);

/// Everything that can be refused without reading the body.
pub fn admit(server: &Server, request: &Parts, key: &str) -> Decision {
    if !is_publisher(server, request) {
        METRICS.changes_unauthorized.inc();
        let detail = "send the node's SSE_AUTHENTICATION_TOKEN as \"Authorization: Token <token>\"";
        let refusal = reply::error(StatusCode::UNAUTHORIZED, "unauthorized", detail);
        return Decision::Reply(refusal.with(header::WWW_AUTHENTICATE, "Token"));
    }
    let length =
        request.headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok());
    if length.and_then(|length| length.parse::<usize>().ok()) > Some(MAX_BODY_BYTES) {
        return Decision::Reply(too_large());
    }
    let key = EnvironmentKey::decode(key).inspect_err(|_| METRICS.changes_invalid.inc());
    key.map_or_else(bad_key, Decision::Publish)
}

pub async fn finish<E>(
    server: &Server,
    key: &EnvironmentKey,
    body: impl Stream<Item = Result<Bytes, E>>,
) -> Reply {
    let body = match tokio::time::timeout(BODY_DEADLINE, collect(body)).await {
        Ok(Ok(body)) => body,
        Ok(Err(refusal)) => return *refusal,
        Err(_) => {
            return invalid(
                StatusCode::REQUEST_TIMEOUT,
                "body_timeout",
                "send the whole body within 10 s",
            );
        }
    };
    let _publishing = server.publishing.read().await;
    match ingest::queue_change(&server.store, key, &body).await {
        Ok(stored) => reply::json(
            StatusCode::OK,
            format_args!(r#"{{"id":"{}","updated_at":{}}}"#, stored.position, stored.greatest),
        ),
        Err(IngestError::Body(cause)) => invalid(StatusCode::BAD_REQUEST, "invalid_body", cause),
        Err(IngestError::Store(cause)) => {
            METRICS.changes_not_stored.inc();
            reply::unavailable("store_unavailable", format!("send the change again: {cause}"))
        }
    }
}

fn is_publisher(server: &Server, request: &Parts) -> bool {
    let Some(value) = request.headers.get(header::AUTHORIZATION) else { return false };
    let mut words = value.as_bytes().splitn(2, u8::is_ascii_whitespace);
    let (scheme, secret) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let presented = Token::presented(secret.trim_ascii());
    let is_current = server.config.token.current().matches(&presented);
    let is_previous =
        server.config.previous_token.as_ref().is_some_and(|token| token.matches(&presented));
    (scheme.eq_ignore_ascii_case(b"token") || scheme.eq_ignore_ascii_case(b"bearer"))
        && (is_current | is_previous)
}

async fn collect<E>(body: impl Stream<Item = Result<Bytes, E>>) -> Result<Vec<u8>, Box<Reply>> {
    let (mut body, mut bytes) = (pin!(body), Vec::new());
    while let Some(piece) = body.next().await {
        let piece = piece
            .map_err(|_| invalid(StatusCode::BAD_REQUEST, "invalid_body", "the body broke off"))?;
        if bytes.len() + piece.len() > MAX_BODY_BYTES {
            return Err(too_large().into());
        }
        bytes.extend_from_slice(&piece);
    }
    Ok(bytes)
}

fn invalid(status: StatusCode, code: &str, detail: impl ToString) -> Reply {
    METRICS.changes_invalid.inc();
    reply::error(status, code, detail)
}

fn too_large() -> Reply {
    METRICS.changes_too_large.inc();
    reply::error(
        StatusCode::PAYLOAD_TOO_LARGE,
        "body_too_large",
        "the body is over 64 KiB; only updated_at is needed",
    )
}
