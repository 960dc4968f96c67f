//! Replies with Flagsmith's headers.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header, request::Parts};
use serde_json::json;

use crate::{
    api::accepted::Accepted,
    flag_system::flagsmith,
    mirror::{Answers, Encoded},
    transport::Reply,
};

const TIME_HEADER: HeaderName = HeaderName::from_static(flagsmith::TIME_HEADER);
const HEADERS: [(HeaderName, HeaderValue); 5] = [
    (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
    (
        header::CACHE_CONTROL,
        HeaderValue::from_static("max-age=0, no-cache, no-store, must-revalidate, private"),
    ),
    (header::VARY, HeaderValue::from_static("X-Environment-Key, Accept-Encoding, Origin")),
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*")),
    (
        header::ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static(
            "Retry-After, ETag, X-Flagsmith-Document-Updated-At, Flagcast-Traits",
        ),
    ),
];

pub fn accepted(request: &Parts) -> Accepted {
    Accepted::by(request, json)
}

pub fn from_copy(accepted: &Accepted, body: &Encoded, answers: &Answers) -> Reply {
    with_time(accepted.reply(body), answers)
}

pub fn with_time(mut reply: Reply, answers: &Answers) -> Reply {
    reply.headers_mut().insert(TIME_HEADER, answers.time_header.clone());
    reply
}

pub fn json(status: StatusCode, body: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(body.into());
    *reply.status_mut() = status;
    *reply.headers_mut() = HeaderMap::with_capacity(HEADERS.len() + 4);
    for (name, value) in HEADERS {
        reply.headers_mut().insert(name, value);
    }
    reply
}

pub fn detail(status: StatusCode, detail: &str) -> Reply {
    json(status, json!({ "detail": detail }).to_string())
}

pub fn feature_not_found() -> Reply {
    detail(StatusCode::NOT_FOUND, "Given feature not found")
}
