//! What can make Flagsmith give an identity other flags than its document tells.

use super::{
    condition::{Condition, Test},
    document::Document,
    property::Path,
};

/// Flagsmith keeps a cohort's members in traits that no answer shows.
const COHORT_TRAIT_PREFIX: &str = "flagsmith_cohort_";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum BlindSpot {
    /// Splits and variants hash a database id.
    HashedIds,
    /// The document lacks the identity overrides.
    MissingOverrides,
    /// An operator, a path or a pattern that this engine can't evaluate.
    UnknownCondition,
    Cohort,
    /// Some of Flagsmith's releases never match a condition on another flag.
    FlagCondition,
    /// Answers don't show an identity's stored traits.
    HiddenTraits,
}

impl BlindSpot {
    pub(super) fn of_settings(document: &Document) -> Vec<Self> {
        let settings = [
            (Self::HashedIds, document.use_identity_composite_key_for_hashing == Some(false)),
            (Self::MissingOverrides, document.use_identity_overrides_in_local_eval == Some(false)),
            (Self::HiddenTraits, document.hide_sensitive_data == Some(true)),
        ];
        settings.into_iter().filter_map(|(spot, applies)| applies.then_some(spot)).collect()
    }

    pub(super) fn of_condition(condition: &Condition, of_settings: &[Self]) -> Option<Self> {
        let Condition { property, test } = condition;
        let hashes_key = matches!(property.path, Some(Path::IdentityKey))
            || (matches!(test, Test::Split { .. }) && property.name.is_empty());
        if matches!(test, Test::Unknown) || property.is_unknown_path() {
            Some(Self::UnknownCondition)
        } else if hashes_key {
            Some(Self::HashedIds).filter(|spot| of_settings.contains(spot))
        } else if matches!(property.path, Some(Path::Flag(..))) {
            Some(Self::FlagCondition)
        } else if property.trait_name()?.starts_with(COHORT_TRAIT_PREFIX) {
            Some(Self::Cohort)
        } else {
            Some(Self::HiddenTraits).filter(|spot| of_settings.contains(spot))
        }
    }

    /// Whether it also matters where only a context's own traits are meant to count.
    pub fn affects_any_context(self) -> bool {
        !matches!(self, Self::FlagCondition | Self::HiddenTraits)
    }

    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::HashedIds => "use_identity_composite_key_for_hashing is off in Flagsmith",
            Self::MissingOverrides => "use_identity_overrides_in_local_eval is off in Flagsmith",
            Self::UnknownCondition => {
                "a segment has a pattern, an operator or a path that flagcast can't evaluate"
            }
            Self::Cohort => "a segment is a cohort, whose members only Flagsmith knows",
            Self::FlagCondition => "a segment depends on a flag",
            Self::HiddenTraits => "hide_sensitive_data is on in Flagsmith",
        }
    }
}
