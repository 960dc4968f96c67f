//! The names of nodes, keys and mirrors in the store and on the bus. None tells anything of a key.

use serde::{Deserialize, Serialize};

use crate::{change::EnvironmentKey, support::crypto};

/// New at each start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u64);

/// Of a server key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyDigest(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MirrorId(pub u64);

impl MirrorId {
    /// With `key`, the mirror is that key's alone. So it is while the key's environment is unknown,
    /// and where the keys of one environment get different documents.
    pub fn new(environment: Option<&EnvironmentKey>, key: Option<KeyDigest>) -> Self {
        let key = key.map_or(0, |key| key.0).to_be_bytes();
        let environment = environment.map_or("", EnvironmentKey::as_str);
        Self(crypto::digest_u64(&[&key, environment.as_bytes()].concat()))
    }
}
