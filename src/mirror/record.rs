//! A mirror in the store: one record with the lease and the copy's name, and the copy in pieces.
//!
//! The lease and the copy share a record, and every write names the revision that it builds on. So a
//! poller that was frozen can't store an old document over a newer one.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{fetcher::MAX_DOCUMENT_BYTES, state::Checks};
use crate::{
    change::{Details, Time},
    flag_system::{Document, UpstreamKind},
    store::{BucketWrite, Store, StoreError},
    support::{blocking, gzip},
};

/// Later releases must read it. Fields may be added, and readers ignore those that they don't know.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// The node that has the lease.
    pub holder: Option<String>,
    /// The nodes that the holder will wait for before it announces the next copy.
    pub readers: Vec<String>,
    pub copy: Option<StoredCopy>,
    pub checks: Checks,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredCopy {
    /// Names its pieces, and is the stamp of its announcement.
    pub stamp: u64,
    pub time: Time,
    pub fingerprint: u64,
    pub pieces: usize,
    pub written_at: Time,
    pub details: Details,
    pub is_announced: bool,
    /// It was fetched some time before it was stored, so its `time` does not show that it is the newest.
    #[serde(default)]
    pub is_late: bool,
}

/// One mirror's keys in the store.
#[derive(Clone)]
pub struct Records {
    pub store: Arc<Store>,
    pub mirror_id: String,
    pub kind: UpstreamKind,
}

impl Records {
    /// With its revision. One that is missing or unreadable is empty.
    pub async fn read(&self) -> Result<(u64, Record), StoreError> {
        let entry = self.store.get(&self.key("record")).await?;
        let decode = |value: &Bytes| serde_json::from_slice(value).unwrap_or_default();
        Ok(entry.map(|entry| (entry.revision, decode(&entry.value))).unwrap_or_default())
    }

    /// Returns the new revision, or `None` if another node wrote first.
    pub async fn write(
        &self,
        record: &Record,
        revision: u64,
        is_durable: bool,
    ) -> Result<Option<u64>, StoreError> {
        let value = serde_json::to_vec(record).map_err(StoreError::new)?.into();
        let key = &self.key("record");
        self.store.put(BucketWrite { key, value, if_revision: Some(revision), is_durable }).await
    }

    /// Resolves without an error once the store takes writes again.
    pub async fn try_write(&self) -> Result<(), StoreError> {
        self.store.put(BucketWrite::new(&self.key("trial"), " ")).await.map(drop)
    }

    /// Returns how many there are.
    pub async fn write_pieces(&self, stamp: u64, document: &Document) -> Result<usize, StoreError> {
        let json = document.json.clone();
        let packed = blocking::compute(move || gzip::compress(&json)).await;
        let mut count = 0;
        for piece in packed.chunks(self.store.max_value_bytes()) {
            let key = self.key(&format!("{stamp}.{count}"));
            self.store.put(BucketWrite::new(&key, packed.slice_ref(piece))).await?;
            count += 1;
        }
        Ok(count)
    }

    /// `None` if a piece is missing or damaged.
    pub async fn read_pieces(
        &self,
        copy: &StoredCopy,
    ) -> Result<Option<Arc<Document>>, StoreError> {
        let mut packed = Vec::new();
        for number in 0..copy.pieces {
            let piece = self.store.get(&self.key(&format!("{}.{number}", copy.stamp))).await?;
            let Some(piece) = piece else { return Ok(None) };
            packed.extend_from_slice(&piece.value);
        }
        let kind = self.kind;
        let unpack =
            move || kind.parse(&[gzip::decompress(&packed, 2 * MAX_DOCUMENT_BYTES).ok()?]).ok();
        Ok(blocking::compute(unpack).await.map(Arc::new))
    }

    /// In the background. What a failure leaves behind expires.
    pub fn remove_pieces(&self, stamp: u64) {
        let (store, prefix) = (Arc::clone(&self.store), self.key(&stamp.to_string()));
        tokio::spawn(async move { store.remove_under(&prefix).await.ok() });
    }

    fn key(&self, name: &str) -> String {
        format!("{}.{name}", self.mirror_id)
    }
}
