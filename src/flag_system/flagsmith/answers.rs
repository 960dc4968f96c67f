//! The bodies of `/flags/` and `/identities/`, in the API's shape. A field that the document lacks
//! is null, as the API itself sends it under `hide_sensitive_data`.

use serde::Serialize;
use serde_json::Value;

use super::{
    engine::{Engine, Feature, KeyKind, OutcomeIndex},
    evaluation::{Subject, made_up_identifier},
    identity_request::{IdentityRequest, Trait},
};
use crate::flag_system::context::Context;

#[derive(Serialize)]
struct FlagBody<'a> {
    id: Option<u64>,
    feature: FeatureBody<'a>,
    feature_state_value: &'a Value,
    environment: Option<i64>,
    identity: Option<u64>,
    feature_segment: (),
    enabled: bool,
    /// Only `/identities/` has this field.
    #[serde(skip_serializing_if = "Option::is_none")]
    variant: Option<Option<&'a str>>,
}

#[derive(Serialize)]
struct FeatureBody<'a> {
    id: i64,
    name: &'a str,
    created_date: (),
    description: (),
    initial_value: (),
    default_enabled: (),
    #[serde(rename = "type")]
    kind: &'a str,
}

#[derive(Serialize)]
struct IdentityBody<'a> {
    identifier: &'a str,
    traits: &'a [Trait],
    flags: Vec<FlagBody<'a>>,
}

impl Engine {
    pub fn flags_body(&self, key: KeyKind) -> Vec<u8> {
        encode(&self.flag_bodies(self.default_picks.clone(), key, false))
    }

    /// For `/flags/?feature=`, which ignores case.
    pub fn flag_body(&self, name: &str, key: KeyKind) -> Option<Vec<u8>> {
        let name = name.to_lowercase();
        let mut visible = self.visible(self.default_picks.clone(), key);
        let (feature, pick) = visible.find(|(feature, _)| feature.name.to_lowercase() == name)?;
        Some(encode(&self.flag(feature, pick, false)))
    }

    /// `None` if the request asks for one feature, and there is none of that name.
    pub fn identity_body(&self, mut request: IdentityRequest, key: KeyKind) -> Option<Vec<u8>> {
        if key == KeyKind::Client && !self.allows_client_traits {
            request.traits.clear();
        }
        let pairs = request.traits.iter().map(|it| (it.trait_key.clone(), it.trait_value.clone()));
        let traits = Context::of_traits(pairs);
        request.traits.retain(|it| !it.trait_value.is_null());
        if request.identifier.is_empty() {
            let random = || format!("{:032x}", fastrand::u128(..));
            request.identifier = made_up_identifier(&traits).unwrap_or_else(random);
            request.traits.iter_mut().for_each(|it| it.transient = true);
        }
        let (identifier, gets_overrides) = (&*request.identifier, request.gets_overrides);
        let picks = self.picks_for(&Subject { identifier, traits: &traits, gets_overrides });
        let flags = self.flag_bodies(picks, key, true);
        match request.feature {
            Some(name) => flags.iter().find(|flag| flag.feature.name == name).map(encode),
            None => {
                let traits = if self.hides_sensitive_data { &[] } else { &request.traits[..] };
                Some(encode(&IdentityBody { identifier, traits, flags }))
            }
        }
    }

    fn flag_bodies(
        &self,
        picks: Vec<OutcomeIndex>,
        key: KeyKind,
        has_variant: bool,
    ) -> Vec<FlagBody<'_>> {
        let mut flags: Vec<_> = self.visible(picks, key).collect();
        flags.sort_by_key(|(feature, _)| feature.id);
        flags.into_iter().map(|(feature, pick)| self.flag(feature, pick, has_variant)).collect()
    }

    fn flag<'a>(
        &'a self,
        feature: &'a Feature,
        pick: OutcomeIndex,
        has_variant: bool,
    ) -> FlagBody<'a> {
        let (result, shows_ids) = (&self.results[pick as usize], !self.hides_sensitive_data);
        FlagBody {
            id: result.state_id.filter(|_| shows_ids),
            feature: FeatureBody {
                id: feature.id,
                name: &feature.name,
                created_date: (),
                description: (),
                initial_value: (),
                default_enabled: (),
                kind: feature.kind.as_deref().unwrap_or("STANDARD"),
            },
            feature_state_value: &result.value,
            environment: self.id.filter(|_| shows_ids),
            identity: result.identity_id.filter(|_| shows_ids),
            feature_segment: (),
            enabled: self.table[pick as usize].flag == Some(true),
            variant: has_variant.then_some(result.variant.as_deref()),
        }
    }
}

fn encode(body: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(body).expect("an answer is plain data")
}
