//! The mirrors in the store's bucket: the catalog, and each copy in pieces. Both are gzip.
//!
//! A copy is its history on one line, and then the document. Its pieces are `<mirror>.<name>.<n>`.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::protocol::{Catalog, Content, Done, Job, MirrorId};
use crate::{
    flag_system::UpstreamKind,
    store::{BucketWrite, Origin, Store, StoreError},
    support::{blocking, gzip},
    telemetry::METRICS,
    upstream::MAX_DOCUMENT_BYTES,
};

const CATALOG: &str = "catalog";
const MAX_UNPACKED_BYTES: usize = 2 * MAX_DOCUMENT_BYTES;

pub struct Storage {
    pub store: Arc<Store>,
    /// Most reads find the catalog as it was.
    last: Mutex<(Bytes, Arc<Catalog>)>,
}

impl Storage {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, last: Mutex::default() }
    }

    /// With its revision. One that is missing or unreadable is empty.
    pub async fn read_catalog(&self) -> Result<(u64, Arc<Catalog>), StoreError> {
        let Some(entry) = self.store.get(CATALOG).await? else { return Ok(Default::default()) };
        let mut last = self.last.lock();
        if last.0 != entry.value {
            let json = gzip::decompress(&entry.value, MAX_UNPACKED_BYTES).unwrap_or_default();
            *last = (entry.value, serde_json::from_slice(&json).unwrap_or_default());
        }
        Ok((entry.revision, Arc::clone(&last.1)))
    }

    /// Returns the new revision, or `None` if another node wrote first.
    pub async fn write_catalog(
        &self,
        catalog: Arc<Catalog>,
        revision: u64,
        is_durable: bool,
    ) -> Result<Option<u64>, StoreError> {
        let value = gzip::compress(&serde_json::to_vec(&catalog).map_err(StoreError::new)?);
        if value.len() > self.store.max_value_bytes() {
            return Err(StoreError::new(
                "the list of mirrors needs over half of NATS's max_payload, or over 512 KiB",
            ));
        }
        *self.last.lock() = (value.clone(), catalog);
        let write = BucketWrite { key: CATALOG, value, if_revision: Some(revision), is_durable };
        self.store.put(write).await
    }

    pub async fn run(
        &self,
        id: MirrorId,
        kind: UpstreamKind,
        job: Job,
    ) -> Result<Done, StoreError> {
        Ok(match job {
            Job::Load(copy) => {
                let text = self.read_pieces(&prefix(id, copy.name), copy.pieces).await?;
                Done::Loaded(blocking::compute(move || decode(kind, text?)).await)
            }
            Job::Upload { name, content } => {
                Done::Uploaded { pieces: self.write_pieces(&prefix(id, name), content).await? }
            }
            Job::LookUpLatest(key) => Done::Latest(self.store.latest(&key).await?),
            Job::Append(key, change, origin) => {
                let latest = self.store.append(&key, &change, origin).await?;
                let is_new_copy = origin != Origin::Here && latest.change == change;
                METRICS.changes_accepted.inc_by(is_new_copy.into());
                Done::Latest(Some(latest))
            }
        })
    }

    pub async fn remove(&self, id: MirrorId, name: u64) {
        self.store.remove_under(&prefix(id, name)).await.ok();
    }

    /// Joined and unpacked. `None` if one is missing or damaged.
    pub async fn read_pieces(
        &self,
        prefix: &str,
        count: usize,
    ) -> Result<Option<Bytes>, StoreError> {
        let mut packed = Vec::new();
        for number in 0..count {
            let Some(piece) = self.store.get(&format!("{prefix}.{number}")).await? else {
                return Ok(None);
            };
            packed.extend_from_slice(&piece.value);
        }
        Ok(blocking::compute(move || gzip::decompress(&packed, MAX_UNPACKED_BYTES).ok()).await)
    }

    /// Returns how many there are.
    async fn write_pieces(&self, prefix: &str, content: Content) -> Result<usize, StoreError> {
        let history = serde_json::to_vec(&content.history).map_err(StoreError::new)?;
        let pack = move || gzip::compress_all(&[&history, b"\n", &content.document.json]);
        let (packed, mut count) = (blocking::compute(pack).await, 0);
        for piece in packed.chunks(self.store.max_value_bytes()) {
            let key = format!("{prefix}.{count}");
            self.store.put(BucketWrite::new(&key, packed.slice_ref(piece))).await?;
            count += 1;
        }
        Ok(count)
    }
}

fn prefix(id: MirrorId, name: u64) -> String {
    format!("{:016x}.{name}", id.0)
}

fn decode(kind: UpstreamKind, mut text: Bytes) -> Option<Content> {
    let history = serde_json::from_slice(&text.split_to(memchr::memchr(b'\n', &text)? + 1)).ok()?;
    Some(Content { history, document: kind.parse(vec![text]).ok()?.into() })
}
