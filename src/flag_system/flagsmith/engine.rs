//! An environment document, prepared so that an evaluation parses and copies nothing.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use serde_json::Value;

use super::{
    condition::{Condition, Test},
    document::{self, Document, FeatureState, Quantifier},
};
use crate::flag_system::{edgeflags, flag_values::Outcome};

pub struct Engine {
    /// The environment's client-side key.
    pub api_key: String,
    pub(super) id: Option<i64>,
    pub(super) project_id: Option<i64>,
    pub name: String,
    pub(super) hides_disabled: bool,
    pub(super) hides_sensitive_data: bool,
    pub(super) allows_client_traits: bool,
    /// The setting for which the API can give an identity other values than this engine does.
    pub inexact_setting: Option<&'static str>,
    /// In the order of their names.
    pub(super) features: Vec<Feature>,
    pub(super) segments: Vec<Vec<Rule>>,
    /// By segment: the features that it overrides.
    pub(super) overridden_by: Vec<Vec<usize>>,
    /// The features whose default has variants.
    pub(super) multivariate: Vec<usize>,
    pub(super) default_picks: Vec<OutcomeIndex>,
    pub(super) has_server_only: bool,
    /// By identifier: a feature, and its outcome.
    pub(super) identities: HashMap<String, Vec<(usize, State)>>,
    pub(super) table: Arc<[Outcome]>,
    /// What another flag's condition sees of each outcome.
    pub(super) results: Vec<FlagResult>,
}

/// Flagsmith gives each environment one public client-side key, and any number of server keys.
#[derive(Clone, Copy, PartialEq)]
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
    pub default: State,
    /// In the document's order, in which the first wins a tie.
    pub overrides: Vec<Override>,
}

#[derive(Hash)]
pub struct Override {
    pub segment: usize,
    pub priority: i64,
    pub state: State,
}

pub struct State {
    pub control: OutcomeIndex,
    pub salt: String,
    /// Each with its share of 100.
    pub variants: Vec<(f64, OutcomeIndex)>,
}

pub struct FlagResult {
    pub value: Value,
    pub variant: Option<String>,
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
    pub(super) fn new(document: Document) -> Self {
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
                id: state.feature.id,
                kind: state.feature.kind.clone(),
                default: outcomes.add_state(&name, state, "default", None),
                overrides: Vec::new(),
                name,
            })
            .collect();

        let mut segments = Vec::new();
        for segment in project.segments {
            let rules = Rule::list(segment.rules, segment.id);
            let reason = if rules.iter().any(Rule::splits) { "rollout" } else { "targeting" };
            for state in segment.feature_states {
                let Some(index) = find(&features, &state.feature.name) else { continue };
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

        let mut identities = HashMap::<_, Vec<_>>::new();
        for identity in identity_overrides {
            let overrides = identities.entry(identity.identifier).or_default();
            for state in identity.identity_features {
                let Some(index) = find(&features, &state.feature.name) else { continue };
                let name = &features[index].name;
                overrides
                    .push((index, outcomes.add_state(name, state, "override", identity.django_id)));
            }
        }

        let inexact_settings = [
            (
                "use_identity_composite_key_for_hashing",
                document.use_identity_composite_key_for_hashing,
            ),
            ("use_identity_overrides_in_local_eval", document.use_identity_overrides_in_local_eval),
        ];
        Self {
            id: document.id,
            project_id: project.id,
            hides_sensitive_data: document.hide_sensitive_data == Some(true),
            allows_client_traits: document.allow_client_traits != Some(false),
            inexact_setting: inexact_settings
                .iter()
                .find(|(_, value)| *value == Some(false))
                .map(|(name, _)| *name),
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
        }
    }

    pub fn inexact_warning(&self) -> Option<String> {
        Some(format!(
            "{} is off in Flagsmith, so an identity that is evaluated here can get other values than \
             from its API. Switch it on, or use an upstream with identities = \"forward\"",
            self.inexact_setting?
        ))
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

    fn splits(&self) -> bool {
        self.conditions.iter().any(|condition| matches!(condition.test, Test::Split { .. }))
            || self.rules.iter().any(Self::splits)
    }
}

impl Outcomes {
    fn add_state(
        &mut self,
        name: &Arc<str>,
        mut state: FeatureState,
        reason: &'static str,
        identity_id: Option<u64>,
    ) -> State {
        let (salt, enabled, state_id) = (state.salt(), state.enabled, state.django_id);
        let result = |value, variant| FlagResult { value, variant, state_id, identity_id };
        state.variants.sort_by_key(document::Variant::rank);
        let variant = (!state.variants.is_empty()).then(|| "control".to_owned());
        let control = self.add(name, enabled, result(state.value, variant), reason);
        let variants = state.variants.into_iter().map(|variant| {
            let reading = result(variant.option.value, variant.option.key);
            (variant.percentage_allocation, self.add(name, enabled, reading, "rollout"))
        });
        State { control, salt, variants: variants.collect() }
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
