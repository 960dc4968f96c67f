//! A digest of everything that decides which outcomes a context gets, but not of their values.
//! Most edits only switch a flag or change its value. They keep the digest, and so need no evaluation.

use std::{
    hash::{BuildHasher, Hash, Hasher, RandomState},
    sync::LazyLock,
};

use super::{
    document::Segment,
    engine::{Engine, Rule, State},
    property::Path,
};

/// Its key is random, so nobody can choose two documents with one digest.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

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
            // These decide no pick, unless a condition reads a flag.
            results: _,
            id: _,
            project_id: _,
            hides_sensitive_data: _,
            inexact_setting: _,
        } = engine;
        if segments.iter().flatten().any(reads_a_flag) {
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

fn reads_a_flag(rule: &Rule) -> bool {
    rule.conditions.iter().any(|it| matches!(it.property.path, Some(Path::Flag(..))))
        || rule.rules.iter().any(reads_a_flag)
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Self { control, salt, variants } = self;
        // With Flagsmith's feature versioning, each edit gives a state a new id, and so a new salt.
        let salt = (!variants.is_empty()).then_some(salt);
        (control, salt, variants.len()).hash(hasher);
        variants.iter().for_each(|(share, pick)| (share.to_bits(), pick).hash(hasher));
    }
}
