//! The store. A clone of it is a backup.

use std::{collections::BTreeMap, sync::Arc};

use super::flag_api::{Edit, edit_in};
use crate::{
    change::{Change, EnvironmentKey, Stored, Time},
    mirror::protocol::{Catalog, Content, Done, Job},
    store::Origin,
};

#[derive(Clone, Default)]
pub struct Store {
    pub revision: u64,
    pub catalog: Arc<Catalog>,
    pub pieces: BTreeMap<u64, Content>,
    pub changes: Vec<(EnvironmentKey, Stored)>,
    /// By the stamp of their announcements.
    pub edits: BTreeMap<u64, Edit>,
}

impl Store {
    pub fn write(&mut self, catalog: Arc<Catalog>, revision: u64) -> Option<u64> {
        if revision != self.revision {
            return None;
        }
        for copy in catalog.copies.values() {
            let pieces = self.pieces.get(&copy.name);
            self.edits.extend(pieces.map(|content| (copy.stamp, edit_in(&content.document))));
        }
        (self.catalog, self.revision) = (catalog, revision + 1);
        Some(self.revision)
    }

    pub fn run(&mut self, job: Job) -> Done {
        match job {
            Job::Load(copy) => Done::Loaded(self.pieces.get(&copy.name).cloned()),
            Job::Upload { name, content } => {
                self.pieces.insert(name, content);
                Done::Uploaded { pieces: 1 }
            }
            Job::LookUpLatest(key) => Done::Latest(self.latest(&key).cloned()),
            Job::Append(key, change, origin) => {
                self.append(&key, change, origin);
                Done::Latest(self.latest(&key).cloned())
            }
        }
    }

    pub fn latest(&self, key: &EnvironmentKey) -> Option<&Stored> {
        self.changes.iter().rfind(|(of, _)| of == key).map(|(_, stored)| stored)
    }

    fn append(&mut self, key: &EnvironmentKey, change: Change, origin: Origin) {
        let before = self.latest(key).map_or(Time::default(), |latest| latest.greatest);
        let has = |stamp| self.changes.iter().any(|(_, stored)| stored.stamp == stamp);
        let (stamp, least) = match origin {
            Origin::Mirror { stamp } if has(stamp) && change.updated_at <= before => return,
            Origin::Mirror { stamp } => (stamp, before.next()),
            _ if before > change.accepted_at => (change.accepted_at.as_micros(), before.next()),
            _ => (change.accepted_at.as_micros(), before),
        };
        let greatest = least.max(change.updated_at);
        self.changes
            .push((key.clone(), Stored { stamp, change, greatest, ..Stored::example(1, 1) }));
    }
}
