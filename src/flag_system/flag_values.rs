//! What one context gets, and how that differs from what it got before.

use std::{
    cmp::Ordering,
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
};

use serde_json::Value;

use super::edgeflags::{Entry, Kind};

/// One way in which a feature can come out.
pub struct Outcome {
    pub name: Arc<str>,
    pub flag: Option<bool>,
    /// As JSON.
    pub config: Option<Box<str>>,
    /// As the tail names it.
    pub reason: &'static str,
    /// Of the name and the values. Comparing those for each client would take longer than evaluating.
    digest: u64,
}

/// Clients of one set of rules share the table, so each costs four bytes a feature.
#[derive(Default)]
pub struct Values {
    table: Arc<[Outcome]>,
    picks: Arc<[u32]>,
}

impl Outcome {
    /// A null `config` is none.
    pub fn new(name: Arc<str>, flag: Option<bool>, config: &Value, reason: &'static str) -> Self {
        // Its key is random, so nobody can choose two values with one digest.
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let config = (!config.is_null()).then(|| config.to_string().into());
        Self { digest: HASHER.hash_one((&name, flag, &config)), name, flag, config, reason }
    }

    /// The one value that tells most about it, as JSON.
    pub fn shown(&self) -> &str {
        let config = self.config.as_deref().filter(|_| self.flag != Some(false));
        config.or(self.value(Kind::Flag)).unwrap_or("null")
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let entries = KINDS.map(|kind| Entry { kind, key: &self.name, value: self.value(kind) });
        entries.into_iter().filter(|entry| entry.value.is_some())
    }

    fn value(&self, kind: Kind) -> Option<&str> {
        match kind {
            Kind::Flag => self.flag.map(|is_on| if is_on { "true" } else { "false" }),
            Kind::Config => self.config.as_deref(),
        }
    }
}

pub const KINDS: [Kind; 2] = [Kind::Flag, Kind::Config];

impl Values {
    /// `picks` are places in `table`, in the order of their names, and no name comes twice.
    pub fn new(table: Arc<[Outcome]>, picks: Vec<u32>) -> Self {
        Self { table, picks: picks.into() }
    }

    /// The same places in a table that has the same names in the same order.
    pub fn in_table(&self, table: Arc<[Outcome]>) -> Self {
        Self { table, picks: Arc::clone(&self.picks) }
    }

    pub fn outcomes(&self) -> impl ExactSizeIterator<Item = &Outcome> {
        self.picks.iter().map(|pick| &self.table[*pick as usize])
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.outcomes().flat_map(Outcome::entries)
    }

    pub fn has(&self, kind: Kind, name: &str) -> bool {
        let outcome = |pick: &u32| &self.table[*pick as usize];
        let found = self.picks.binary_search_by(|pick| (*outcome(pick).name).cmp(name));
        found.is_ok_and(|index| outcome(&self.picks[index]).value(kind).is_some())
    }

    pub fn changes_since<'a>(&'a self, earlier: &'a Self) -> Vec<Entry<'a>> {
        if earlier.picks.len() != self.picks.len() {
            return merge(earlier.outcomes(), self.outcomes());
        }
        let pairs = earlier.outcomes().zip(self.outcomes());
        let (before, after): (Vec<_>, Vec<_>) =
            pairs.filter(|(old, new)| old.digest != new.digest).unzip();
        merge(before.into_iter(), after.into_iter())
    }
}

/// Both come in the order of their names.
fn merge<'a>(
    before: impl Iterator<Item = &'a Outcome>,
    after: impl Iterator<Item = &'a Outcome>,
) -> Vec<Entry<'a>> {
    let (mut before, mut after) = (before.peekable(), after.peekable());
    let mut changes = Vec::new();
    loop {
        let order = match (before.peek(), after.peek()) {
            (Some(old), Some(new)) => old.name.cmp(&new.name),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        let (old, new) = (before.next_if(|_| order.is_le()), after.next_if(|_| order.is_ge()));
        let Some(Outcome { name, .. }) = new.or(old) else { return changes };
        for kind in KINDS {
            let value = new.and_then(|new| new.value(kind));
            if value != old.and_then(|old| old.value(kind)) {
                changes.push(Entry { kind, key: name, value });
            }
        }
    }
}
