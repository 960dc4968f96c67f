//! What a request says about the form of its answer: gzip, and the ETags that it has.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts};

use super::etag::KnownTags;
use crate::{
    mirror::Encoded,
    support::pieces::Pieces,
    transport::{Reply, WithHeader},
};

/// A body that is made for one request is compressed only from this size.
const LEAST_GZIP_BYTES: usize = 1024;

/// Makes a JSON reply with one flag system's headers.
pub type JsonReply = fn(StatusCode, Bytes) -> Reply;

pub struct Accepted {
    gzip: bool,
    /// `None` for a request that is not a read.
    known: Option<KnownTags>,
    json: JsonReply,
}

impl Accepted {
    pub fn by(request: &Parts, json: JsonReply) -> Self {
        let is_read = [Method::GET, Method::HEAD].contains(&request.method);
        Self {
            gzip: accepts_gzip(&request.headers),
            known: is_read.then(|| KnownTags::of(request)),
            json,
        }
    }

    /// For a body that is made for this request alone.
    pub fn encode(&self, body: impl Into<Bytes>) -> Encoded {
        let body = body.into();
        let with_gzip = self.gzip && body.len() >= LEAST_GZIP_BYTES;
        Encoded::new(body, with_gzip)
    }

    pub fn reply(&self, body: &Encoded) -> Reply {
        self.reply_with(body.etag.clone(), || body.gzip.clone(), || body.plain.clone())
    }

    /// Joins only the form that is sent.
    pub fn reply_in_pieces(&self, body: &Pieces) -> Reply {
        let gzip = || (body.len() >= LEAST_GZIP_BYTES).then(|| body.gzip());
        self.reply_with(Encoded::etag(&body.digest()), gzip, || body.plain())
    }

    fn reply_with(
        &self,
        etag: HeaderValue,
        gzip: impl FnOnce() -> Option<Bytes>,
        plain: impl FnOnce() -> Bytes,
    ) -> Reply {
        let json = self.json;
        let mut reply = if self.known.as_ref().is_some_and(|known| known.contains_value(&etag)) {
            json(StatusCode::NOT_MODIFIED, Bytes::new())
        } else if let Some(gzip) = self.gzip.then(gzip).flatten() {
            json(StatusCode::OK, gzip).with(header::CONTENT_ENCODING, "gzip")
        } else {
            json(StatusCode::OK, plain())
        };
        reply.headers_mut().insert(header::ETAG, etag);
        reply
    }

    /// For an answer of the flag API's own.
    pub fn pass_on(&self, status: StatusCode, body: Bytes) -> Reply {
        if status == StatusCode::OK {
            self.reply(&self.encode(body))
        } else {
            (self.json)(status, body)
        }
    }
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
