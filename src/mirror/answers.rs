//! The bodies that come from a copy. Each is encoded and compressed once, when it is first asked for.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;
use tokio::sync::OnceCell;

use crate::{
    change::Time,
    flag_system::flagsmith::{KeyKind, Snapshot},
    support::{blocking, crypto, gzip},
};

pub struct Answers {
    pub snapshot: Arc<Snapshot>,
    /// The time that they carry.
    pub time: Time,
    pub time_header: HeaderValue,
    client_flags: OnceCell<Encoded>,
    server_flags: OnceCell<Encoded>,
    document: OnceCell<Encoded>,
}

#[derive(Clone, Copy)]
pub enum Body {
    Flags(KeyKind),
    Document,
}

#[derive(Clone)]
pub struct Encoded {
    pub plain: Bytes,
    pub gzip: Option<Bytes>,
    /// Weak, since it stands for both encodings.
    pub etag: HeaderValue,
}

impl Encoded {
    pub fn new(plain: impl Into<Bytes>, with_gzip: bool) -> Self {
        let plain = plain.into();
        let etag = format!("W/\"{}\"", crypto::short_digest(&plain));
        let etag = HeaderValue::from_maybe_shared(Bytes::from(etag)).expect("a tag is ASCII");
        Self { gzip: with_gzip.then(|| gzip::compress(&plain)), etag, plain }
    }
}

impl Answers {
    /// Takes over from `earlier` what a new time leaves as it is.
    pub(super) fn new(snapshot: &Arc<Snapshot>, time: Time, earlier: Option<&Self>) -> Self {
        let same = earlier.filter(|earlier| Arc::ptr_eq(&earlier.snapshot, snapshot));
        let flags =
            |key| OnceCell::new_with(same.and_then(|it| it.ready(Body::Flags(key))).cloned());
        Self {
            snapshot: Arc::clone(snapshot),
            time,
            time_header: HeaderValue::from_maybe_shared(Bytes::from(time.to_string()))
                .expect("a time is ASCII"),
            client_flags: flags(KeyKind::Client),
            server_flags: flags(KeyKind::Server),
            document: OnceCell::new(),
        }
    }

    pub fn ready(&self, body: Body) -> Option<&Encoded> {
        self.cell(body).get()
    }

    pub async fn encode(&self, body: Body) -> &Encoded {
        let (snapshot, time) = (Arc::clone(&self.snapshot), self.time);
        let encode = move || match body {
            Body::Flags(key) => Encoded::new(snapshot.engine.flags_body(key), true),
            Body::Document => Encoded::new(snapshot.document(time), true),
        };
        self.cell(body).get_or_init(|| blocking::compute(encode)).await
    }

    fn cell(&self, body: Body) -> &OnceCell<Encoded> {
        match body {
            Body::Flags(KeyKind::Client) => &self.client_flags,
            Body::Flags(KeyKind::Server) => &self.server_flags,
            Body::Document => &self.document,
        }
    }
}
