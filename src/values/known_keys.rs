//! The keys that a client of an environment may hold from an earlier connection.
//!
//! The SDK merges a snapshot into what it has, so a key that is merely left out keeps its value.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::RwLock;
use tokio::sync::watch;

use crate::{
    flag_system::{
        Values,
        edgeflags::{self, Entry, Kind},
        flagsmith::Snapshot,
    },
    support::blocking,
};

const MAX_REMEMBERED: usize = 20_000;
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

pub type Key = (Arc<str>, Kind);

#[derive(Clone, Default)]
pub struct KnownKeys {
    sets: Arc<RwLock<Sets>>,
    /// How often the set should have been merged with the store's, and how often it was.
    pub merges_wanted: watch::Sender<u64>,
    pub merges_done: watch::Sender<u64>,
}

#[derive(Default)]
struct Sets {
    keys: BTreeSet<Key>,
    /// Names that clients may not learn, even if another node still remembers them.
    server_only: HashSet<Box<str>>,
}

impl KnownKeys {
    pub fn remember<'a>(&self, keys: impl Iterator<Item = (&'a str, Kind)>) {
        if self.insert(keys) {
            self.merges_wanted.send_modify(|count| *count += 1);
        }
    }

    pub async fn learn(&self, snapshot: &Arc<Snapshot>) {
        let (known, snapshot) = (self.clone(), Arc::clone(snapshot));
        blocking::compute(move || {
            let server_only: HashSet<Box<str>> =
                snapshot.engine.server_only_names().map(Box::from).collect();
            let public: BTreeSet<_> =
                snapshot.engine.client_entries().map(|it| (it.key, it.kind)).collect();
            {
                let mut sets = known.sets.write();
                sets.keys.retain(|(name, _)| !server_only.contains(&**name));
                sets.server_only = server_only;
            }
            known.insert(public.into_iter());
            known.merges_wanted.send_modify(|count| *count += 1);
        })
        .await;
    }

    /// Returns whether any is new.
    pub fn insert<'a>(&self, keys: impl Iterator<Item = (&'a str, Kind)>) -> bool {
        let mut sets = self.sets.write();
        let before = sets.keys.len();
        for (name, kind) in keys {
            if sets.keys.len() < MAX_REMEMBERED && !sets.server_only.contains(name) {
                sets.keys.insert((name.into(), kind));
            }
        }
        sets.keys.len() > before
    }

    pub fn all(&self) -> Vec<Key> {
        self.sets.read().keys.iter().cloned().collect()
    }

    /// Waits a moment for the keys that only other nodes have seen.
    pub async fn loaded(&self) {
        self.merges_wanted.send_modify(|count| *count += 1);
        let (wanted, mut done) = (*self.merges_wanted.borrow(), self.merges_done.subscribe());
        tokio::time::timeout(LOAD_TIMEOUT, done.wait_for(|done| *done >= wanted)).await.ok();
    }

    /// The diff that must follow a snapshot of `values`, on a socket that had been sent `sent`.
    pub fn deletions(&self, values: &Values, sent: &Values) -> Option<String> {
        let sets = self.sets.read();
        let known = sets.keys.iter().map(|(name, kind)| (&**name, *kind));
        let all = known.chain(sent.entries().map(|entry| (entry.key, entry.kind)));
        let gone: BTreeSet<_> = all.filter(|(name, kind)| !values.has(*kind, name)).collect();
        edgeflags::diff(gone.into_iter().map(|(key, kind)| Entry { kind, key, value: None }))
    }
}
