//! The records of identities, within a number of bytes. No I/O.

#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{
    encoded_record::{EncodedRecord, parse},
    record::{Record, UNSENT_FOR},
    trait_write::TraitWrite,
};
use crate::change::{EnvironmentKey, Time};

const MAX_RECORD_BYTES: usize = 256 << 10;
/// An entry's share of the table, and its allocations' headers.
const ENTRY_BYTES: usize = 320;
/// By then the node that made a write has sent it, if it could.
const OTHERS_SEND_AFTER: Duration = Duration::from_secs(12);
const IN_USE_FOR: Duration = Duration::from_hours(24);

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct IdentityId {
    pub environment: EnvironmentKey,
    pub identifier: Arc<str>,
}

pub struct Memory {
    max_bytes: usize,
    entries: HashMap<IdentityId, Entry>,
    bytes: usize,
    /// The entries with a write that Flagsmith has not got. They are never evicted.
    unsent: HashMap<IdentityId, Unsent>,
    unsent_bytes: usize,
    /// `None` without other nodes.
    to_share: Option<VecDeque<IdentityId>>,
}

struct Entry {
    record: EncodedRecord,
    first_seen: Time,
    last_seen: Time,
    /// The number of the last message in which this node sent it; 0 if there was none.
    shared_in: u64,
    is_queued: bool,
}

struct Unsent {
    due: Time,
    oldest: Time,
}

/// An entry on its way to other nodes.
#[derive(Clone, Serialize, Deserialize)]
pub struct SharedEntry {
    environment: String,
    identifier: Arc<str>,
    record: Arc<RawValue>,
    first_seen: Time,
    last_seen: Time,
}

/// The record is too large, or too many have unsent traits.
pub struct NoRoom;

impl Memory {
    pub fn new(max_bytes: usize, is_shared: bool) -> Self {
        Self {
            max_bytes,
            entries: HashMap::new(),
            bytes: 0,
            unsent: HashMap::new(),
            unsent_bytes: 0,
            to_share: is_shared.then(VecDeque::new),
        }
    }

    /// Identities, their bytes, and those with unsent traits.
    pub fn counts(&self) -> [usize; 3] {
        [self.entries.len(), self.bytes, self.unsent.len()]
    }

    /// For [`parse`], which needs no lock.
    pub fn text(&self, id: &IdentityId) -> Option<Arc<RawValue>> {
        self.entries.get(id).map(|entry| Arc::clone(&entry.record.whole))
    }

    /// The same for a client's request, which counts as a use.
    pub fn text_for_answer(&mut self, id: &IdentityId, now: Time) -> Option<Arc<RawValue>> {
        let entry = self.entries.get_mut(id)?;
        entry.last_seen = entry.last_seen.max(now);
        Some(Arc::clone(entry.record.for_answer()))
    }

    /// Merges `record` in, and leaves the result in it too. The other nodes get any change.
    pub fn learn(&mut self, id: &IdentityId, record: &mut Record, now: Time) -> Result<(), NoRoom> {
        if self.merge(id, record, now)? {
            self.queue_for_sharing(id);
        }
        Ok(())
    }

    pub fn learn_from_peer(&mut self, shared: SharedEntry, now: Time) {
        let Ok(environment) = EnvironmentKey::new(&shared.environment) else { return };
        let id = IdentityId { environment, identifier: shared.identifier };
        let is_new = !self.entries.contains_key(&id);
        self.merge(&id, &mut parse(Some(shared.record)), now).ok();
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.first_seen = entry.first_seen.min(shared.first_seen);
            entry.last_seen =
                if is_new { shared.last_seen } else { entry.last_seen.max(shared.last_seen) };
        }
    }

    /// Has an identity's unsent traits sent at `due`.
    pub fn send_at(&mut self, id: &IdentityId, due: Time) {
        self.unsent.get_mut(id).into_iter().for_each(|unsent| unsent.due = due);
    }

    pub fn send_later(&mut self, id: &IdentityId, now: Time) {
        self.send_at(id, now.after(OTHERS_SEND_AFTER));
    }

    pub fn send_all_now(&mut self) {
        self.unsent.values_mut().for_each(|unsent| unsent.due = Time::default());
    }

    /// In an order of this node's own, so that nodes seldom send the same.
    pub fn due(&self, now: Time) -> impl Iterator<Item = &IdentityId> {
        self.unsent.iter().filter(move |(_, unsent)| unsent.due <= now).map(|(id, _)| id)
    }

    pub fn take_due(
        &mut self,
        environment: &EnvironmentKey,
        now: Time,
        most: usize,
    ) -> Vec<IdentityId> {
        let due = self.due(now).filter(|id| id.environment == *environment);
        let taken: Vec<_> = due.take(most).cloned().collect();
        taken.iter().for_each(|id| self.send_later(id, now));
        taken
    }

    /// Returns how many traits each identity lost.
    pub fn drop_overdue(&mut self, now: Time) -> Vec<(EnvironmentKey, u64)> {
        let overdue = self.unsent.iter().filter(|(_, it)| now.since(it.oldest) >= UNSENT_FOR);
        let overdue: Vec<_> = overdue.map(|(id, unsent)| (id.clone(), unsent.oldest)).collect();
        let drop_oldest = |(id, oldest): (IdentityId, Time)| {
            let mut record = parse(self.text(&id));
            let count = record.drop_unsent_made_until(oldest);
            // The other nodes drop them by their own clocks.
            self.put(&id, &record, EncodedRecord::new(&record), now);
            (id.environment, count)
        };
        overdue.into_iter().map(drop_oldest).collect()
    }

    pub fn has_more_to_share(&self) -> bool {
        self.to_share.as_ref().is_some_and(|queue| !queue.is_empty())
    }

    /// Queues what was sent in message `first` or later. With 0, that is every entry.
    pub fn share_again(&mut self, first: u64) {
        let Some(queue) = &mut self.to_share else { return };
        for (id, entry) in &mut self.entries {
            if entry.shared_in >= first && !std::mem::replace(&mut entry.is_queued, true) {
                queue.push_front(id.clone());
            }
        }
    }

    /// For message `number`. An entry that fits no message of `max_bytes` is left out.
    pub fn take_to_share(&mut self, number: u64, max_bytes: usize) -> Vec<SharedEntry> {
        let (mut shared, mut bytes) = (Vec::new(), 0);
        let Some(queue) = &mut self.to_share else { return shared };
        while let Some(id) = queue.pop_back() {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            // JSON may need six bytes for one of a name's.
            let size = size(&id, &entry.record)
                + 6 * (id.identifier.len() + id.environment.as_str().len());
            if size <= max_bytes && bytes + size > max_bytes {
                queue.push_back(id);
                break;
            }
            (entry.is_queued, entry.shared_in) = (false, number);
            if size <= max_bytes {
                bytes += size;
                shared.push(SharedEntry {
                    environment: id.environment.as_str().into(),
                    identifier: id.identifier,
                    record: Arc::clone(&entry.record.whole),
                    first_seen: entry.first_seen,
                    last_seen: entry.last_seen,
                });
            }
        }
        shared
    }

    /// News goes before a resend, which may take seconds.
    fn queue_for_sharing(&mut self, id: &IdentityId) {
        if let Some((queue, entry)) = self.to_share.as_mut().zip(self.entries.get_mut(id))
            && !std::mem::replace(&mut entry.is_queued, true)
        {
            queue.push_back(id.clone());
        }
    }

    /// Returns whether the entry changed.
    fn merge(&mut self, id: &IdentityId, record: &mut Record, now: Time) -> Result<bool, NoRoom> {
        let known = parse(self.text(id));
        record.merge(known.clone(), now);
        if *record == known {
            return Ok(false);
        }
        let is_new = |(key, write): (&String, &TraitWrite)| {
            known.writes.get(key).is_none_or(|it| it.made != write.made)
        };
        let (text, has_new_unsent) = (EncodedRecord::new(record), record.unsent().any(is_new));
        if self.has_room_for(id, record, &text) {
            self.put(id, record, text, now);
        } else if has_new_unsent {
            // One that has grown too large must not stay in its old form.
            if text.bytes() > MAX_RECORD_BYTES && !self.unsent.contains_key(id) {
                self.remove(id);
            }
            return Err(NoRoom);
        } else {
            // It must still show which writes were sent, or they would be sent again and again.
            let writes = record.without_answers();
            let text = EncodedRecord::new(&writes);
            if text.bytes() > MAX_RECORD_BYTES && writes.unsent().next().is_none() {
                self.remove(id);
                return Err(NoRoom);
            }
            self.put(id, &writes, text, now);
        }
        if self.bytes > self.max_bytes {
            self.evict(now);
        }
        Ok(true)
    }

    fn has_room_for(&self, id: &IdentityId, record: &Record, text: &EncodedRecord) -> bool {
        let replaced = self.entries.get(id).filter(|_| self.unsent.contains_key(id));
        let unsent_bytes =
            self.unsent_bytes - replaced.map_or(0, |it| size(id, &it.record)) + size(id, text);
        text.bytes() <= MAX_RECORD_BYTES
            && (record.unsent().next().is_none() || unsent_bytes <= self.max_bytes / 4)
    }

    fn put(&mut self, id: &IdentityId, record: &Record, text: EncodedRecord, now: Time) {
        let due = self.unsent.get(id).map_or(now.after(OTHERS_SEND_AFTER), |unsent| unsent.due);
        let bytes = size(id, &text);
        let entry = match self.remove(id) {
            Some(entry) => Entry { record: text, ..entry },
            None => Entry {
                record: text,
                first_seen: now,
                last_seen: now,
                shared_in: 0,
                is_queued: false,
            },
        };
        self.entries.insert(id.clone(), entry);
        self.bytes += bytes;
        if let Some(oldest) = record.unsent().map(|(_, write)| write.made).min() {
            self.unsent.insert(id.clone(), Unsent { due, oldest });
            self.unsent_bytes += bytes;
        }
    }

    fn remove(&mut self, id: &IdentityId) -> Option<Entry> {
        let entry = self.entries.remove(id)?;
        self.bytes -= size(id, &entry.record);
        if self.unsent.remove(id).is_some() {
            self.unsent_bytes -= size(id, &entry.record);
        }
        Some(entry)
    }

    /// Frees a tenth. Those that were seen only once go first, and then the least recently seen. But
    /// anyone can make up identifiers and send each twice. So a third of the memory is kept for those
    /// in use that have been known longest.
    fn evict(&mut self, now: Time) {
        let is_in_use =
            |it: &Entry| it.last_seen > it.first_seen && now.since(it.last_seen) < IN_USE_FOR;
        let mut candidates: Vec<_> =
            self.entries.iter().filter(|(id, _)| !self.unsent.contains_key(id)).collect();
        candidates.sort_unstable_by_key(|(_, entry)| entry.first_seen);
        let mut reserved = 0;
        let mut candidates: Vec<_> = candidates
            .into_iter()
            .filter(|(id, entry)| {
                reserved += if is_in_use(entry) { size(id, &entry.record) } else { 0 };
                !is_in_use(entry) || reserved > self.max_bytes / 3
            })
            .map(|(id, entry)| ((is_in_use(entry), entry.last_seen), id.clone()))
            .collect();
        candidates.sort_unstable_by_key(|(rank, _)| *rank);
        for (_, id) in candidates {
            if self.bytes <= self.max_bytes / 10 * 9 {
                break;
            }
            self.remove(&id);
        }
        if let Some(queue) = &mut self.to_share {
            queue.retain(|id| self.entries.contains_key(id));
        }
    }
}

fn size(id: &IdentityId, record: &EncodedRecord) -> usize {
    ENTRY_BYTES + id.identifier.len() + record.bytes()
}
