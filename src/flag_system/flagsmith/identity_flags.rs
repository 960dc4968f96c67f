//! One identity's flags: the copy's, and Flagsmith's own wherever the copy can't tell.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{
    engine::{Engine, Feature, KeyKind, OutcomeIndex, flag_digest},
    evaluation::{Subject, made_up_identifier},
    identity_answer::{DecidedFlag, IdentityAnswer},
    identity_request::IdentityRequest,
    pages::Snapshot,
    traits::TraitValues,
};
use crate::flag_system::context::Context;

pub struct IdentityFlags<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) key: KeyKind,
    pub(super) identifier: Arc<str>,
    pub(super) traits: Context,
    gets_overrides: bool,
    /// One for each feature.
    pub(super) picks: Vec<OutcomeIndex>,
    /// By feature: where Flagsmith has decided otherwise.
    pub(super) decided: BTreeMap<usize, DecidedFlag>,
    /// A pattern took too long on these traits.
    gave_up: bool,
}

impl<'a> IdentityFlags<'a> {
    /// `traits` are all that count: the request's, and the stored ones.
    pub fn evaluate(
        snapshot: &'a Snapshot,
        request: &IdentityRequest,
        key: KeyKind,
        traits: TraitValues,
    ) -> Self {
        let (traits, gets_overrides) = (Context::of_traits(traits), request.gets_overrides());
        let identifier = if request.identifier.is_empty() {
            let random = || format!("{:032x}", fastrand::u128(..));
            made_up_identifier(&traits).unwrap_or_else(random).into()
        } else {
            Arc::clone(&request.identifier)
        };
        let subject = Subject { identifier: &identifier, traits: &traits, gets_overrides };
        let (picks, gave_up) = snapshot.engine.picks_for(&subject);
        let decided = BTreeMap::new();
        Self { snapshot, key, identifier, traits, gets_overrides, picks, decided, gave_up }
    }

    pub fn engine(&self) -> &'a Engine {
        &self.snapshot.engine
    }

    /// Whether there is a flag that only Flagsmith can decide.
    pub fn need_flagsmith(&self) -> bool {
        self.gave_up || self.snapshot.engine.needs_flagsmith()
    }

    /// A digest of all that those flags depend on, as far as it is known here. It is the same on every
    /// node, and an edit of any other flag leaves it alone.
    pub fn basis(&self) -> u64 {
        let Snapshot { content, engine, .. } = self.snapshot;
        let features = engine.features.iter().filter(|feature| self.is_undecided(feature));
        let mut hasher = DefaultHasher::new();
        content.digest_of_flags(features.map(|feature| &*feature.name)).hash(&mut hasher);
        self.gets_overrides.hash(&mut hasher);
        self.traits.scalars().for_each(|pair| pair.hash(&mut hasher));
        hasher.finish()
    }

    /// What `answer` says of the flags that only Flagsmith can decide, without those that it left at
    /// their default.
    pub fn decided_in(&self, answer: &IdentityAnswer) -> Vec<DecidedFlag> {
        let engine = &self.snapshot.engine;
        let answered: HashMap<_, _> = answer.flags.iter().map(|it| (it.feature.id, it)).collect();
        let decide = |feature: &Feature| {
            let default = engine.decided_flag(feature, feature.default.control);
            let flag = match answered.get(&feature.id) {
                Some(flag) => DecidedFlag {
                    feature: feature.id,
                    enabled: flag.enabled,
                    value: flag.value.clone(),
                    variant: flag.variant.clone(),
                },
                None if engine.hides_disabled => DecidedFlag { enabled: false, ..default.clone() },
                None => return None,
            };
            (flag != default).then_some(flag)
        };
        engine.features.iter().filter(|it| self.is_undecided(it)).filter_map(decide).collect()
    }

    /// `flags` are from [`decided_in`](Self::decided_in), with the same basis.
    pub fn defer_to(&mut self, flags: &[DecidedFlag]) {
        let engine = &self.snapshot.engine;
        let flags: HashMap<_, _> = flags.iter().map(|flag| (flag.feature, flag)).collect();
        for (index, feature) in engine.features.iter().enumerate() {
            match flags.get(&feature.id) {
                _ if !self.is_undecided(feature) => {}
                None => self.picks[index] = feature.default.control,
                Some(flag) if **flag == engine.decided_flag(feature, self.picks[index]) => {}
                Some(flag) => drop(self.decided.insert(index, (*flag).clone())),
            }
        }
    }

    /// Of the flags that the caller gets.
    pub fn digest(&self) -> u64 {
        let engine = &self.snapshot.engine;
        let digest = |index| match self.decided.get(&index) {
            Some(flag) => flag_digest(flag.feature, flag.enabled, &flag.value),
            None => engine.results[self.picks[index] as usize].digest,
        };
        let shown = (0..self.picks.len()).filter(|index| self.is_shown(*index));
        shown.map(digest).fold(0, u64::wrapping_add)
    }

    /// Whether Flagsmith's own body says the same, traits included.
    pub fn agree_with(&self, answer: &IdentityAnswer) -> bool {
        let (theirs, hides) = (answer.trait_values(), self.snapshot.engine.hides_sensitive_data);
        let ours = self.traits.scalars().filter(|_| !hides);
        self.digest() == answer.digest()
            && ours.eq(theirs.iter().map(|(key, value)| (key.as_str(), value)))
    }

    pub(super) fn is_shown(&self, index: usize) -> bool {
        let engine = &self.snapshot.engine;
        let own = || engine.is_enabled(self.picks[index]);
        let is_enabled = || self.decided.get(&index).map_or_else(own, |flag| flag.enabled);
        engine.shows(&engine.features[index], is_enabled, self.key)
    }

    fn is_undecided(&self, feature: &Feature) -> bool {
        feature.needs_flagsmith || (self.gave_up && !feature.overrides.is_empty())
    }
}

impl Engine {
    /// Whether there is a flag that only Flagsmith can decide, for every identity.
    pub fn needs_flagsmith(&self) -> bool {
        self.has_undecided_feature
    }

    /// Whether some identity has had a trait on which a pattern took too long.
    pub fn has_given_up(&self) -> bool {
        self.has_given_up.load(Relaxed)
    }

    /// Whether no stored trait could change the flags of `request`.
    pub fn has_all_it_reads_in(&self, request: &IdentityRequest) -> bool {
        !request.uses_stored_traits() || self.traits_read.iter().all(|key| request.has_trait(key))
    }

    fn decided_flag(&self, feature: &Feature, pick: OutcomeIndex) -> DecidedFlag {
        let result = &self.results[pick as usize];
        DecidedFlag {
            feature: feature.id,
            enabled: self.is_enabled(pick),
            value: result.value.clone(),
            variant: result.variant.clone(),
        }
    }
}
