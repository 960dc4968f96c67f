//! The bodies that come from a copy. Each is encoded and compressed once, when it is first asked for.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use http::HeaderValue;
use parking_lot::RwLock;
use tokio::sync::OnceCell;

use super::repeats::CACHES_LAST;
use crate::{
    change::Time,
    flag_system::Document,
    support::{blocking, crypto, gzip},
};

/// A further variant is encoded for each request.
const MAX_VARIANTS_KEPT: usize = 32;

pub struct Answers {
    pub document: Arc<Document>,
    /// The time that they carry.
    pub time: Time,
    pub time_header: HeaderValue,
    /// When the document was first found, by this node or another.
    edited_at: Time,
    bodies: RwLock<Vec<(Variant, Arc<OnceCell<Encoded>>)>>,
}

/// Tells one body from the others that a copy gives.
#[derive(Clone, PartialEq)]
pub struct Variant {
    pub name: Cow<'static, str>,
    /// The time is in the body, so a new time needs a new body.
    pub has_time: bool,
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
        let etag = Self::etag(&crypto::short_digest(&plain));
        Self { gzip: with_gzip.then(|| gzip::compress(&plain)), etag, plain }
    }

    pub fn etag(hex_digest: &str) -> HeaderValue {
        let etag = ["W/\"", hex_digest, "\""].concat();
        HeaderValue::from_maybe_shared(Bytes::from(etag)).expect("a tag is ASCII")
    }
}

impl Answers {
    /// Takes over from `earlier` what a new time leaves as it is.
    pub(super) fn new(
        document: &Arc<Document>,
        found_at: Time,
        time: Time,
        earlier: Option<&Self>,
    ) -> Self {
        let same = earlier.filter(|earlier| Arc::ptr_eq(&earlier.document, document));
        let mut bodies = same.map(|same| same.bodies.read().clone()).unwrap_or_default();
        bodies.retain(|(variant, _)| !variant.has_time);
        Self {
            document: Arc::clone(document),
            time,
            time_header: HeaderValue::from_maybe_shared(Bytes::from(time.to_string()))
                .expect("a time is ASCII"),
            // A copy's time may lie in the future.
            edited_at: same.map_or(found_at.min(Time::now()), |same| same.edited_at),
            bodies: bodies.into(),
        }
    }

    /// Until then, the flag API may answer without the last edit.
    pub fn caches_expire_at(&self) -> Time {
        self.edited_at.after(CACHES_LAST)
    }

    pub fn with_ready<T>(&self, variant: &Variant, read: impl FnOnce(&Encoded) -> T) -> Option<T> {
        self.bodies.read().iter().find(|(known, _)| known == variant)?.1.get().map(read)
    }

    /// `make` runs away from the threads that write to clients, and only for a variant's first request.
    pub async fn encode(
        &self,
        variant: Variant,
        make: impl FnOnce() -> Vec<u8> + Send + 'static,
    ) -> Encoded {
        let encode = || blocking::compute(|| Encoded::new(make(), true));
        self.cell(variant).get_or_init(encode).await.clone()
    }

    fn cell(&self, variant: Variant) -> Arc<OnceCell<Encoded>> {
        let mut bodies = self.bodies.write();
        if let Some((_, cell)) = bodies.iter().find(|(known, _)| *known == variant) {
            return Arc::clone(cell);
        }
        let cell = Arc::default();
        if bodies.len() < MAX_VARIANTS_KEPT {
            bodies.push((variant, Arc::clone(&cell)));
        }
        cell
    }
}
