//! Who may read which environment, as the config file says. No I/O.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    hash::Hash,
    num::NonZeroU64,
};

use ring::digest::{SHA256, digest};

use crate::{change::EnvironmentKey, support::text};

/// Without a config file it is empty: every environment is open, and no key is known.
#[derive(Default)]
pub struct Access {
    environments: BTreeMap<EnvironmentKey, Environment>,
    names: HashSet<String>,
    keys: HashMap<KeyId, (ClientKey, EnvironmentKey)>,
}

pub struct Environment {
    /// As FeatureSignals and EdgeFlags clients name it.
    pub name: String,
    /// The open routes need a client key too.
    pub private: bool,
}

/// Only its digest is kept, so it can't reach a log, and comparing it tells nothing by its timing.
#[derive(Clone, PartialEq)]
pub struct ClientKey([u8; 32]);

/// What a stream remembers of the key that opened it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyId(NonZeroU64);

/// Someone who may read an environment.
pub struct Caller {
    pub environment: EnvironmentKey,
    /// `None` on an open route.
    pub key: Option<KeyId>,
    /// The start of the key, for the tail.
    pub hint: String,
}

impl ClientKey {
    pub fn new(key: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(digest(&SHA256, key).as_ref());
        Self(bytes)
    }

    pub fn from_digest(hex: &str) -> Option<Self> {
        let digits: Vec<_> = hex.chars().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
        let (pairs, []) = digits.as_chunks() else { return None };
        let bytes: Vec<_> = pairs.iter().map(|[high, low]| (high << 4 | low) as u8).collect();
        bytes.try_into().ok().map(Self)
    }

    pub fn id(&self) -> KeyId {
        let first = u64::from_le_bytes(std::array::from_fn(|index| self.0[index]));
        KeyId(NonZeroU64::new(first).unwrap_or(NonZeroU64::MAX))
    }
}

impl Access {
    pub fn add_environment(&mut self, key: EnvironmentKey, environment: Environment) {
        self.names.insert(environment.name.clone());
        self.environments.insert(key, environment);
    }

    /// Returns false if the key belongs to another environment.
    pub fn add_key(&mut self, key: ClientKey, environment: &EnvironmentKey) -> bool {
        self.keys.entry(key.id()).or_insert((key, environment.clone())).1 == *environment
    }

    pub fn environments(&self) -> impl Iterator<Item = &EnvironmentKey> {
        self.environments.keys()
    }

    pub fn owner(&self, key: &ClientKey) -> Option<(&EnvironmentKey, KeyId)> {
        let (_, environment) = self.keys.get(&key.id()).filter(|(known, _)| known == key)?;
        Some((environment, key.id()))
    }

    /// Whether a stream that was opened with `key`, or with none, may go on.
    pub fn admits(&self, environment: &EnvironmentKey, key: Option<KeyId>) -> bool {
        match key {
            Some(id) => self.keys.get(&id).is_some_and(|(_, owner)| owner == environment),
            None => self.environments.get(environment).is_none_or(|entry| !entry.private),
        }
    }

    pub fn is_called(&self, environment: &EnvironmentKey, name: &str) -> bool {
        environment.as_str() == name
            || self.environments.get(environment).is_some_and(|entry| entry.name == name)
    }

    /// Whether `key` is what some environment is called, and the key of none.
    pub fn is_only_a_name(&self, key: &EnvironmentKey) -> bool {
        self.names.contains(key.as_str()) && !self.environments.contains_key(key)
    }

    /// The keys of the environments that have this name, or else the key itself.
    pub fn keys_for(&self, key_or_name: EnvironmentKey) -> Vec<EnvironmentKey> {
        if !self.is_only_a_name(&key_or_name) {
            return vec![key_or_name];
        }
        self.environments()
            .filter(|key| self.is_called(key, key_or_name.as_str()))
            .cloned()
            .collect()
    }

    /// Whether `new` opens an environment that is private here, or lacks one of these client keys.
    pub fn loses_in(&self, new: &Self) -> bool {
        self.environments().any(|key| !self.admits(key, None) && new.admits(key, None))
            || self.keys.iter().any(|(id, (_, owner))| !new.admits(owner, Some(*id)))
    }

    /// The environment's name for operators. One that is a client key, or that is the environment's
    /// own key and too long to be a mere word, is cut short.
    pub fn label(&self, environment: &EnvironmentKey) -> String {
        let key = environment.as_str();
        let name = self.environments.get(environment).map_or(key, |entry| &entry.name);
        if self.owner(&ClientKey::new(name.as_bytes())).is_some() {
            hint(name)
        } else if name == key {
            text::cut(key, HINT_LENGTH).into_owned()
        } else {
            name.to_owned()
        }
    }

    /// A log has more readers than the console, and even a short key opens a stream.
    pub fn label_for_log(&self, environment: &EnvironmentKey) -> String {
        match self.environments.get(environment) {
            Some(entry) if entry.name != environment.as_str() => self.label(environment),
            _ => hint(environment.as_str()),
        }
    }
}

/// Of a [`hint`], with its dots.
pub const HINT_LENGTH: usize = 15;

/// Enough of a key to tell it from others, and never more than half.
pub fn hint(key: &str) -> String {
    let shown = (key.chars().count() / 2).min(HINT_LENGTH - "...".len());
    key.chars().take(shown).chain("...".chars()).collect()
}
