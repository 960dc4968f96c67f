//! A flag in the API's shape, and the bodies of `/flags/`. A field that the document lacks is null, as
//! the API itself sends it under `hide_sensitive_data`.

use serde::Serialize;
use serde_json::Value;

use super::engine::{Engine, Feature, KeyKind, OutcomeIndex};

#[derive(Serialize)]
pub(super) struct FlagBody<'a> {
    pub id: Option<u64>,
    pub feature: FeatureBody<'a>,
    pub feature_state_value: &'a Value,
    pub environment: Option<i64>,
    pub identity: Option<u64>,
    pub feature_segment: (),
    pub enabled: bool,
    /// Only `/identities/` has this field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variant: Option<Option<&'a str>>,
}

#[derive(Serialize)]
pub(super) struct FeatureBody<'a> {
    id: i64,
    name: &'a str,
    created_date: (),
    description: (),
    initial_value: (),
    default_enabled: (),
    #[serde(rename = "type")]
    kind: &'a str,
}

impl Engine {
    pub fn flags_body(&self, key: KeyKind) -> Vec<u8> {
        let mut flags: Vec<_> = self.visible(self.default_picks.clone(), key).collect();
        flags.sort_by_key(|(feature, _)| feature.id);
        encode(
            &flags.into_iter().map(|(feature, pick)| self.flag(feature, pick)).collect::<Vec<_>>(),
        )
    }

    /// For `/flags/?feature=`, which ignores case.
    pub fn flag_body(&self, name: &str, key: KeyKind) -> Option<Vec<u8>> {
        let name = name.to_lowercase();
        let mut visible = self.visible(self.default_picks.clone(), key);
        let (feature, pick) = visible.find(|(feature, _)| feature.name.to_lowercase() == name)?;
        Some(encode(&self.flag(feature, pick)))
    }

    pub(super) fn flag<'a>(&'a self, feature: &'a Feature, pick: OutcomeIndex) -> FlagBody<'a> {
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
            enabled: self.is_enabled(pick),
            variant: None,
        }
    }
}

pub(super) fn encode(body: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(body).expect("an answer is plain data")
}
