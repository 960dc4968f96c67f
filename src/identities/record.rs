//! What is known of one identity: the traits that Flagsmith last showed, and the writes since. No I/O.
//!
//! Records merge in any order to the same traits, so nodes need only send them to each other. Nodes of
//! different releases do, so fields may be added, and readers ignore those that they don't know.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::trait_write::TraitWrite;
use crate::{
    change::Time,
    flag_system::flagsmith::{DecidedFlag, KeyKind, Trait, TraitValues},
};

/// A later delivery could undo what a backend has set meanwhile.
pub const UNSENT_FOR: Duration = Duration::from_mins(10);
/// Until then an older write may still be on its way, and must lose to this one.
const WRITES_KEPT_FOR: Duration = Duration::from_mins(11);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    #[serde(skip_serializing_if = "Option::is_none")]
    reading: Option<Reading>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub writes: BTreeMap<String, TraitWrite>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub decisions: BTreeMap<KeyKind, Decision>,
}

/// The stored traits in one of Flagsmith's answers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Reading {
    /// When its request began.
    at: Time,
    traits: TraitValues,
    /// Transient traits stood in the place of these in every answer so far.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    unknown: BTreeSet<String>,
}

/// Flagsmith's answer for the flags that the copy can't decide.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub at: Time,
    /// It holds while those flags and the known traits have this digest.
    pub basis: u64,
    /// Set if it may have come from a cache that lacked the last edit.
    pub expires: Option<Time>,
    pub flags: Vec<DecidedFlag>,
}

impl Record {
    /// Later than every time in it, whatever another node's clock said.
    pub fn next_time(&self, now: Time) -> Time {
        let writes = self.writes.values().map(TraitWrite::last_time);
        let times = writes.chain(self.read_at()).chain(self.decisions.values().map(|it| it.at));
        times.map(Time::next).fold(now, Time::max)
    }

    /// What Flagsmith has, or will have. `stores` tells whether it takes traits from a kind of key.
    pub fn stored_traits(&self, stores: impl Fn(KeyKind) -> bool) -> TraitValues {
        let mut traits = self.reading.as_ref().map(|it| it.traits.clone()).unwrap_or_default();
        for (key, write) in &self.writes {
            if write.overrides(self.read_at()) && (write.sent.is_some() || stores(write.key)) {
                traits.insert(key.clone(), write.value.clone());
            }
        }
        traits.retain(|_, value| !value.is_null());
        traits
    }

    /// When Flagsmith last showed the traits, if that left none unknown but those that are `given`.
    pub fn known_at(&self, given: impl Fn(&str) -> bool) -> Option<Time> {
        let reading = self.reading.as_ref()?;
        reading
            .unknown
            .iter()
            .all(|key| {
                given(key) || self.writes.get(key).is_some_and(|it| it.overrides(Some(reading.at)))
            })
            .then_some(reading.at)
    }

    /// Whether Flagsmith is known to have this value, or to be getting it.
    pub fn has(&self, key: &str, value: &Value) -> bool {
        let write = self.writes.get(key).filter(|it| it.overrides(self.read_at()));
        let reading = self.reading.as_ref().filter(|it| !it.unknown.contains(key));
        match (write, reading) {
            (Some(write), _) => write.value == *value,
            (None, Some(reading)) => reading.traits.get(key).unwrap_or_default() == value,
            (None, None) => false,
        }
    }

    /// A request with `carried` has ended. `mark` notes its outcome on each of their writes.
    pub fn end_request<'a>(
        &mut self,
        carried: impl Iterator<Item = &'a Trait>,
        ended: Time,
        mark: impl Fn(&mut TraitWrite),
    ) {
        for Trait { key, value, .. } in carried {
            if let Some(write) = self.writes.get_mut(key).filter(|it| it.value == *value) {
                mark(write);
                write.ended = Some(ended);
            }
        }
    }

    /// It gives the same traits, but can't tell which of two writes was the newer.
    pub fn without_settled_writes(&self) -> Self {
        let mut record = self.clone();
        record.writes.retain(|_, it| it.is_dropped || it.overrides(self.read_at()));
        record
    }

    /// Only its writes, which can't be fetched again.
    pub fn without_answers(&self) -> Self {
        Self { writes: self.writes.clone(), ..Self::default() }
    }

    /// Every write in it was stored between these two times.
    pub fn mark_stored(&mut self, sent: Time, ended: Time) {
        self.writes.values_mut().for_each(|it| (it.sent, it.ended) = (Some(sent), Some(ended)));
    }

    /// Of two with one key, the last counts.
    pub fn write_all<'a>(
        &mut self,
        traits: impl Iterator<Item = &'a Trait>,
        made: Time,
        key: KeyKind,
    ) {
        let values: BTreeMap<_, _> = traits.map(|it| (&it.key, &it.value)).collect();
        for (name, value) in values {
            self.write(name, TraitWrite::new(value.clone(), made, key));
        }
    }

    pub fn write(&mut self, key: &str, write: TraitWrite) {
        match self.writes.entry(key.into()) {
            Entry::Vacant(entry) => drop(entry.insert(write)),
            Entry::Occupied(entry) => entry.into_mut().merge(write),
        }
    }

    /// `masked` are the keys at which the answer shows the request's value, and not the stored one.
    pub fn read<'a>(
        &mut self,
        at: Time,
        mut traits: TraitValues,
        masked: impl Iterator<Item = &'a str>,
    ) {
        let (mut before, mut unknown) = (self.stored_traits(|_| false), BTreeSet::new());
        for key in masked.collect::<BTreeSet<_>>() {
            traits.remove(key);
            match before.remove_entry(key) {
                Some(known) => traits.extend([known]),
                None if self.reading.as_ref().is_some_and(|it| !it.unknown.contains(key)) => {}
                None => unknown.extend([key.into()]),
            }
        }
        self.reading = Some(Reading { at, traits, unknown });
    }

    pub fn unsent(&self) -> impl Iterator<Item = (&String, &TraitWrite)> {
        self.writes.iter().filter(|(_, write)| write.is_unsent())
    }

    /// Returns how many there were.
    pub fn drop_unsent_made_until(&mut self, until: Time) -> u64 {
        let overdue = self.writes.values_mut().filter(|it| it.is_unsent() && it.made <= until);
        overdue.fold(0, |count, write| {
            write.is_dropped = true;
            count + 1
        })
    }

    pub fn merge(&mut self, other: Self, now: Time) {
        if other.read_at() > self.read_at() {
            self.reading = other.reading;
        }
        for (key, write) in other.writes {
            self.write(&key, write);
        }
        for (key, decision) in other.decisions {
            if self.decisions.get(&key).is_none_or(|own| own.at < decision.at) {
                self.decisions.insert(key, decision);
            }
        }
        let read_at = self.read_at();
        self.writes.retain(|_, it| it.overrides(read_at) || now.since(it.made) < WRITES_KEPT_FOR);
    }

    fn read_at(&self) -> Option<Time> {
        self.reading.as_ref().map(|reading| reading.at)
    }
}
