//! An environment document, prepared so that an evaluation parses and copies nothing.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock, atomic::AtomicBool},
};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    blind_spot::BlindSpot,
    condition::{Condition, Test},
    document::{self, Document, FeatureState, Quantifier},
};
use crate::flag_system::{edgeflags, flag_values::Outcome};

/// Its key is random, so nobody can choose two inputs with one digest.
pub(super) static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

pub struct Engine {
    /// The environment's client-side key.
    pub api_key: String,
    pub id: Option<i64>,
    pub(super) project_id: Option<i64>,
    pub name: String,
    pub(super) hides_disabled: bool,
    pub hides_sensitive_data: bool,
    pub(super) allows_client_traits: bool,
    pub(super) persists_traits: bool,
    pub blind_spots: BTreeSet<BlindSpot>,
    pub(super) has_undecided_feature: bool,
    pub(super) has_given_up: AtomicBool,
    /// By the segments that override a feature.
    pub(super) traits_read: BTreeSet<String>,
    /// In the order of their names.
    pub(super) features: Vec<Feature>,
    /// Places in `features`, in the order of the API's answers.
    pub(super) in_id_order: Vec<usize>,
    pub(super) segments: Vec<Vec<Rule>>,
    /// By segment: the features that it overrides.
    pub(super) overridden_by: Vec<Vec<usize>>,
    /// The features whose default has variants.
    pub(super) multivariate: Vec<usize>,
    pub(super) default_picks: Vec<OutcomeIndex>,
    pub(super) has_server_only: bool,
    /// By identifier: a feature, and its outcome.
    pub(super) identities: HashMap<String, Vec<(usize, FlagState)>>,
    pub(super) table: Arc<[Outcome]>,
    /// What another flag's condition sees of each outcome.
    pub(super) results: Vec<FlagResult>,
}

/// Flagsmith gives each environment one public client-side key, and any number of server keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyKind {
    Client,
    Server,
}

/// A place in the table of outcomes.
pub type OutcomeIndex = u32;

#[derive(Hash)]
pub struct Feature {
    pub id: i64,
    pub kind: Option<String>,
    pub name: Arc<str>,
    pub is_server_only: bool,
    /// It depends on one of the blind spots.
    pub needs_flagsmith: bool,
    pub default: FlagState,
    /// In the document's order, in which the first wins a tie.
    pub overrides: Vec<Override>,
}

#[derive(Hash)]
pub struct Override {
    pub segment: usize,
    pub priority: i64,
    pub state: FlagState,
}

pub struct FlagState {
    pub control: OutcomeIndex,
    /// Empty without variants. With Flagsmith's feature versioning, each edit would change it.
    pub salt: String,
    /// Each with its share of 100.
    pub variants: Vec<(f64, OutcomeIndex)>,
}

pub struct FlagResult {
    pub value: Value,
    pub variant: Option<String>,
    /// See [`flag_digest`].
    pub digest: u64,
    /// The database's ids of the feature state, and of the identity if it is an override.
    pub state_id: Option<u64>,
    pub identity_id: Option<u64>,
}

pub struct Rule {
    pub quantifier: Quantifier,
    pub conditions: Vec<Condition>,
    pub rules: Vec<Rule>,
}

#[derive(Default)]
struct Outcomes {
    table: Vec<Outcome>,
    results: Vec<FlagResult>,
}

impl Engine {
    pub(super) fn new(document: Document) -> serde_json::Result<Self> {
        let of_settings = BlindSpot::of_settings(&document);
        let Document { project, feature_states, identity_overrides, .. } = document;
        let mut outcomes = Outcomes::default();
        let server_only: HashSet<_> = project.server_key_only_feature_ids.into_iter().collect();
        let by_name: BTreeMap<Arc<str>, _> = feature_states
            .into_iter()
            .map(|state| (state.feature.name.as_str().into(), state))
            .collect();
        let mut features: Vec<_> = (by_name.into_iter())
            .map(|(name, state)| Feature {
                is_server_only: server_only.contains(&state.feature.id),
                needs_flagsmith: of_settings.contains(&BlindSpot::MissingOverrides)
                    || (of_settings.contains(&BlindSpot::HashedIds) && !state.variants.is_empty()),
                id: state.feature.id,
                kind: state.feature.kind.clone(),
                default: outcomes.add_state(&name, state, "default", None),
                overrides: Vec::new(),
                name,
            })
            .collect();

        let (mut segments, mut traits_read) = (Vec::new(), BTreeSet::new());
        let mut blind_spots = BTreeSet::from_iter(of_settings.iter().copied());
        for segment in project.segments {
            let rules = Rule::list(segment.rules, segment.id);
            let conditions = Rule::conditions_in(&rules);
            let splits = conditions.iter().any(|it| matches!(it.test, Test::Split { .. }));
            let reason = if splits { "rollout" } else { "targeting" };
            let spots: Vec<_> = conditions
                .iter()
                .filter_map(|it| BlindSpot::of_condition(it, &of_settings))
                .collect();
            if !segment.feature_states.is_empty() {
                blind_spots.extend(&spots);
                traits_read.extend(
                    conditions.iter().filter_map(|it| it.property.trait_name()).map(String::from),
                );
            }
            for state in segment.feature_states {
                let Some(index) = find(&features, &state.feature.name) else { continue };
                features[index].needs_flagsmith |= !spots.is_empty()
                    || (of_settings.contains(&BlindSpot::HashedIds) && !state.variants.is_empty());
                let priority = state.feature_segment.as_ref().and_then(|link| link.priority);
                let state = outcomes.add_state(&features[index].name, state, reason, None);
                let (segment, priority) = (segments.len(), priority.unwrap_or(i64::MAX));
                features[index].overrides.push(Override { segment, priority, state });
            }
            segments.push(rules);
        }

        let mut overridden_by = vec![Vec::new(); segments.len()];
        for (index, feature) in features.iter().enumerate() {
            feature.overrides.iter().for_each(|it| overridden_by[it.segment].push(index));
        }

        outcomes.table.reserve(identity_overrides.len());
        outcomes.results.reserve(identity_overrides.len());
        let mut identities = HashMap::<_, Vec<_>>::with_capacity(identity_overrides.len());
        for identity in identity_overrides {
            let identity: document::Identity = serde_json::from_str(identity.get())?;
            let overrides = identities.entry(identity.identifier).or_default();
            overrides.reserve_exact(identity.identity_features.len());
            for state in identity.identity_features {
                let Some(index) = find(&features, &state.feature.name) else { continue };
                let name = &features[index].name;
                overrides
                    .push((index, outcomes.add_state(name, state, "override", identity.django_id)));
            }
        }

        let mut in_id_order: Vec<_> = (0..features.len()).collect();
        in_id_order.sort_by_key(|index| features[*index].id);
        Ok(Self {
            id: document.id,
            project_id: project.id,
            hides_sensitive_data: document.hide_sensitive_data == Some(true),
            allows_client_traits: document.allow_client_traits != Some(false),
            persists_traits: project.organisation.persist_trait_data != Some(false),
            blind_spots,
            has_undecided_feature: features.iter().any(|feature| feature.needs_flagsmith),
            has_given_up: AtomicBool::new(false),
            traits_read,
            in_id_order,
            api_key: document.api_key,
            name: document.name,
            hides_disabled: document.hide_disabled_flags.or(project.hide_disabled_flags)
                == Some(true),
            overridden_by,
            multivariate: (0..features.len())
                .filter(|it| !features[*it].default.variants.is_empty())
                .collect(),
            default_picks: features.iter().map(|feature| feature.default.control).collect(),
            has_server_only: features.iter().any(|feature| feature.is_server_only),
            features,
            segments,
            identities,
            table: outcomes.table.into(),
            results: outcomes.results,
        })
    }

    /// Whether Flagsmith stores the traits that come with this kind of key.
    pub fn stores_traits_of(&self, key: KeyKind) -> bool {
        self.persists_traits && (self.allows_client_traits || key == KeyKind::Server)
    }

    pub(super) fn is_enabled(&self, pick: OutcomeIndex) -> bool {
        self.table[pick as usize].flag == Some(true)
    }

    /// False for what the API hides from this kind of key.
    pub(super) fn shows(
        &self,
        feature: &Feature,
        is_enabled: impl Fn() -> bool,
        key: KeyKind,
    ) -> bool {
        (key == KeyKind::Server || !feature.is_server_only)
            && (!self.hides_disabled || is_enabled())
    }

    pub fn shows_to_clients(&self, feature_id: i64) -> bool {
        self.features.iter().any(|feature| feature.id == feature_id && !feature.is_server_only)
    }

    pub fn server_only_names(&self) -> impl Iterator<Item = &str> {
        self.features.iter().filter(|feature| feature.is_server_only).map(|feature| &*feature.name)
    }

    /// Every flag and config that some client could get.
    pub fn client_entries(&self) -> impl Iterator<Item = edgeflags::Entry<'_>> {
        let server_only: HashSet<_> = self.server_only_names().collect();
        let public = self.table.iter().filter(move |outcome| !server_only.contains(&*outcome.name));
        public.flat_map(Outcome::entries)
    }
}

/// Of what an application sees of one flag. A list of flags has the sum of theirs.
pub(super) fn flag_digest(feature: i64, enabled: bool, value: &Value) -> u64 {
    HASHER.hash_one((feature, enabled, value))
}

pub fn find(features: &[Feature], name: &str) -> Option<usize> {
    features.binary_search_by(|feature| (*feature.name).cmp(name)).ok()
}

impl Rule {
    fn list(rules: Vec<document::Rule>, segment: i64) -> Vec<Self> {
        let prepare = |rule: document::Rule| Self {
            quantifier: rule.quantifier,
            conditions: rule.conditions.into_iter().map(|it| Condition::new(it, segment)).collect(),
            rules: Self::list(rule.rules, segment),
        };
        rules.into_iter().map(prepare).collect()
    }

    /// At any depth.
    pub(super) fn conditions_in(rules: &[Self]) -> Vec<&Condition> {
        rules
            .iter()
            .flat_map(|it| it.conditions.iter().chain(Self::conditions_in(&it.rules)))
            .collect()
    }
}

impl Outcomes {
    fn add_state(
        &mut self,
        name: &Arc<str>,
        mut state: FeatureState,
        reason: &'static str,
        identity_id: Option<u64>,
    ) -> FlagState {
        let salt = if state.variants.is_empty() { String::new() } else { state.salt() };
        let (enabled, state_id) = (state.enabled, state.django_id);
        let feature = state.feature.id;
        let result = |value, variant| {
            let digest = flag_digest(feature, enabled, &value);
            FlagResult { value, variant, digest, state_id, identity_id }
        };
        state.variants.sort_by_key(document::Variant::rank);
        let variant = (!state.variants.is_empty()).then(|| "control".to_owned());
        let control = self.add(name, enabled, result(state.value, variant), reason);
        let variants = state.variants.into_iter().map(|variant| {
            let reading = result(variant.option.value, variant.option.key);
            (variant.percentage_allocation, self.add(name, enabled, reading, "rollout"))
        });
        FlagState { control, salt, variants: variants.collect() }
    }

    fn add(
        &mut self,
        name: &Arc<str>,
        enabled: bool,
        reading: FlagResult,
        reason: &'static str,
    ) -> OutcomeIndex {
        let reason = if !enabled && reason == "default" { "disabled" } else { reason };
        self.table.push(Outcome::new(Arc::clone(name), Some(enabled), &reading.value, reason));
        self.results.push(reading);
        (self.table.len() - 1) as OutcomeIndex
    }
}
