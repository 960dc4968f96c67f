//! A small key-value store beside the changes. It holds the mirrors' copies and leases, and the
//! names of flags. A value that nobody has written for an hour is removed.

use std::time::Duration;

use bytes::Bytes;

pub const KEPT_FOR: Duration = Duration::from_hours(1);
/// How often a value that is still needed should be written again.
pub const REWRITE_EVERY: Duration = Duration::from_mins(15);

pub struct BucketEntry {
    pub revision: u64,
    pub value: Bytes,
}

/// A key is made of letters, digits and dots.
pub struct BucketWrite<'a> {
    pub key: &'a str,
    pub value: Bytes,
    /// Write only if the key has this revision; 0 if it must not exist.
    pub if_revision: Option<u64>,
    /// False if a restart may lose it. That spares the embedded store a write to its disk.
    pub is_durable: bool,
}

impl<'a> BucketWrite<'a> {
    pub fn new(key: &'a str, value: impl Into<Bytes>) -> Self {
        Self { key, value: value.into(), if_revision: None, is_durable: true }
    }
}
