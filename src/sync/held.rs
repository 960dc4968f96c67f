//! The keys that a client of an environment may hold from an earlier connection.
//!
//! The SDK merges a snapshot into what it has, so a key that is merely left out keeps its value.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::RwLock;

use super::values::{KINDS, Values};
use crate::dialect::edgeflags::{self, Entry, Kind};

const MOST_REMEMBERED: usize = 20_000;

type Key = (Arc<str>, Kind);

#[derive(Clone, Default)]
pub struct Held(Arc<RwLock<BTreeSet<Key>>>);

impl Held {
    pub fn remember<'a>(&self, keys: impl Iterator<Item = (&'a str, Kind)>) {
        let mut held = self.0.write();
        for (name, kind) in keys {
            if held.len() < MOST_REMEMBERED {
                held.insert((name.into(), kind));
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
        let held = self.0.read();
        let known = held.iter().map(|(name, kind)| (&**name, *kind));
        let all = known.chain(sent.entries().map(|entry| (entry.key, entry.kind)));
        let gone: BTreeSet<_> = all.filter(|(name, kind)| !values.has(*kind, name)).collect();
        edgeflags::diff(gone.into_iter().map(|(key, kind)| Entry { kind, key, value: None }))
    }
}
