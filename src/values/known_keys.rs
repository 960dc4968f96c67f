//! The keys that a client of an environment may hold from an earlier connection.
//!
//! The SDK merges a snapshot into what it has, so a key that is merely left out keeps its value.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::RwLock;

use crate::flag_system::{
    KINDS, Values,
    edgeflags::{self, Entry, Kind},
};

const MAX_REMEMBERED: usize = 20_000;

type Key = (Arc<str>, Kind);

#[derive(Clone, Default)]
pub struct KnownKeys(Arc<RwLock<BTreeSet<Key>>>);

impl KnownKeys {
    pub fn remember<'a>(&self, keys: impl Iterator<Item = (&'a str, Kind)>) {
        let mut known_keys = self.0.write();
        for (name, kind) in keys {
            if known_keys.len() < MAX_REMEMBERED {
                known_keys.insert((name.into(), kind));
            }
        }
    }

    /// For a name that clients may no longer learn.
    pub fn forget(&self, name: &str) {
        for kind in KINDS {
            self.0.write().remove(&(name.into(), kind));
        }
    }

    /// The diff that must follow a snapshot of `values`, on a socket that had been sent `sent`.
    pub fn deletions(&self, values: &Values, sent: &Values) -> Option<String> {
        let known_keys = self.0.read();
        let known = known_keys.iter().map(|(name, kind)| (&**name, *kind));
        let all = known.chain(sent.entries().map(|entry| (entry.key, entry.kind)));
        let gone: BTreeSet<_> = all.filter(|(name, kind)| !values.has(*kind, name)).collect();
        edgeflags::diff(gone.into_iter().map(|(key, kind)| Entry { kind, key, value: None }))
    }
}
