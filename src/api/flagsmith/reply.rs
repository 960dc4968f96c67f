//! Replies with Flagsmith's headers, plus `ETag` and gzip.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use serde_json::json;

use crate::{
    api::{etag::KnownTags, reply},
    flag_system::flagsmith,
    mirror::{Answers, Encoded},
    transport::{Reply, WithHeader},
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
        HeaderValue::from_static("Retry-After, ETag, X-Flagsmith-Document-Updated-At"),
    ),
];
/// A body that is made for one request is compressed only from this size.
const LEAST_GZIP_BYTES: usize = 1024;

/// What a request says about the form of its answer.
pub struct Accepted {
    gzip: bool,
    /// `None` for a request that is not a read.
    known: Option<KnownTags>,
}

impl Accepted {
    pub fn by(request: &Parts) -> Self {
        let is_read = [Method::GET, Method::HEAD].contains(&request.method);
        Self {
            gzip: accepts_gzip(&request.headers),
            known: is_read.then(|| KnownTags::of(request)),
        }
    }

    /// For a body that is made for this request alone.
    pub fn encode(&self, body: impl Into<Bytes>) -> Encoded {
        let body = body.into();
        let with_gzip = self.gzip && body.len() >= LEAST_GZIP_BYTES;
        Encoded::new(body, with_gzip)
    }

    pub fn reply(&self, body: &Encoded) -> Reply {
        let mut reply = match body.gzip.as_ref().filter(|_| self.gzip) {
            _ if self.known.as_ref().is_some_and(|known| known.contains_value(&body.etag)) => {
                json(StatusCode::NOT_MODIFIED, Bytes::new())
            }
            Some(gzip) => json(StatusCode::OK, gzip.clone()).with(header::CONTENT_ENCODING, "gzip"),
            None => json(StatusCode::OK, body.plain.clone()),
        };
        reply.headers_mut().insert(header::ETAG, body.etag.clone());
        reply
    }

    pub fn reply_from_copy(&self, body: &Encoded, answers: &Answers) -> Reply {
        let mut reply = self.reply(body);
        reply.headers_mut().insert(TIME_HEADER, answers.time_header.clone());
        reply
    }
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

pub fn no_copy() -> Reply {
    unavailable("no_copy", "this node has no current copy of the environment; its log says why")
}

pub fn unavailable(code: &str, detail: impl ToString) -> Reply {
    reply::unavailable(code, detail).with(header::ACCESS_CONTROL_EXPOSE_HEADERS, "Retry-After")
}

fn accepts_gzip(headers: &HeaderMap) -> bool {
    let lists =
        headers.get_all(header::ACCEPT_ENCODING).into_iter().filter_map(|it| it.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(|item| {
        let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
        let weight = weight.split_once('=').and_then(|(_, weight)| weight.trim().parse().ok());
        coding.trim().eq_ignore_ascii_case("gzip") && weight != Some(0.0)
    })
}
