//! A digest of everything that decides which outcomes a context gets, but not of their values.
//! Most edits only switch a flag or change its value. They keep the digest, and so need no evaluation.

use std::hash::{BuildHasher, Hash, Hasher};

use super::{
    document::Segment,
    engine::{Engine, FlagState, HASHER, Rule},
    property::Path,
};

#[derive(Clone, Copy, PartialEq)]
pub struct Targeting(u64);

/// An engine's conditions are compiled, so they are hashed as the document has them.
pub fn digest_of_rules(segments: &[Segment]) -> u64 {
    HASHER.hash_one(segments.iter().map(|it| (it.id, &it.rules)).collect::<Vec<_>>())
}

impl Targeting {
    /// `None` if a condition reads a flag, since any value may then decide.
    pub(super) fn of(engine: &Engine, digest_of_rules: u64) -> Option<Self> {
        // Every field is named, so that a new one must be decided on here.
        let Engine {
            api_key,
            name,
            hides_disabled,
            allows_client_traits,
            features,
            segments,
            identities,
            table,
            // These follow from `features`.
            overridden_by: _,
            multivariate: _,
            default_picks: _,
            has_server_only: _,
            in_id_order: _,
            has_undecided_feature: _,
            // These decide no pick, unless a condition reads a flag.
            results: _,
            id: _,
            project_id: _,
            hides_sensitive_data: _,
            persists_traits: _,
            blind_spots: _,
            has_given_up: _,
            traits_read: _,
        } = engine;
        let mut conditions = segments.iter().flat_map(|rules| Rule::conditions_in(rules));
        if conditions.any(|it| matches!(it.property.path, Some(Path::Flag(..)))) {
            return None;
        }
        // A sum has no order, like the map.
        let identities = identities.iter().map(|it| HASHER.hash_one(it)).fold(0, u64::wrapping_add);
        let shown: Option<Vec<_>> =
            hides_disabled.then(|| table.iter().map(|it| it.flag).collect());
        let settings = (api_key, name, allows_client_traits);
        Some(Self(HASHER.hash_one((settings, features, digest_of_rules, identities, shown))))
    }
}

impl Hash for FlagState {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Self { control, salt, variants } = self;
        (control, salt, variants.len()).hash(hasher);
        variants.iter().for_each(|(share, pick)| (share.to_bits(), pick).hash(hasher));
    }
}
