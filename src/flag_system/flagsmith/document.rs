//! The parts of the environment document that decide a value.

use serde::{Deserialize, Deserializer};
use serde_json::{Value, value::RawValue};

#[derive(Deserialize)]
pub struct Document<'a> {
    pub id: Option<i64>,
    pub api_key: String,
    #[serde(default, deserialize_with = "or_default")]
    pub name: String,
    pub hide_disabled_flags: Option<bool>,
    pub allow_client_traits: Option<bool>,
    pub hide_sensitive_data: Option<bool>,
    pub use_identity_composite_key_for_hashing: Option<bool>,
    pub use_identity_overrides_in_local_eval: Option<bool>,
    pub feature_states: Vec<FeatureState>,
    pub project: Project,
    /// Each is an [`Identity`]. There can be a hundred thousand, so they are read one at a time.
    #[serde(borrow, default, deserialize_with = "or_default")]
    pub identity_overrides: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
pub struct Project {
    pub id: Option<i64>,
    #[serde(default, deserialize_with = "or_default")]
    pub organisation: Organisation,
    pub hide_disabled_flags: Option<bool>,
    #[serde(default, deserialize_with = "or_default")]
    pub server_key_only_feature_ids: Vec<i64>,
    #[serde(default, deserialize_with = "or_default")]
    pub segments: Vec<Segment>,
}

#[derive(Default, Deserialize)]
pub struct Organisation {
    pub persist_trait_data: Option<bool>,
}

#[derive(Deserialize)]
pub struct Segment {
    pub id: i64,
    pub rules: Vec<Rule>,
    #[serde(default, deserialize_with = "or_default")]
    pub feature_states: Vec<FeatureState>,
}

#[derive(Deserialize, Hash)]
pub struct Rule {
    #[serde(rename = "type")]
    pub quantifier: Quantifier,
    #[serde(default, deserialize_with = "or_default")]
    pub conditions: Vec<Condition>,
    #[serde(default, deserialize_with = "or_default")]
    pub rules: Vec<Rule>,
}

#[derive(Clone, Copy, Deserialize, Hash)]
#[serde(rename_all = "UPPERCASE")]
pub enum Quantifier {
    All,
    Any,
    None,
}

#[derive(Deserialize, Hash)]
pub struct Condition {
    #[serde(rename = "property_", default, deserialize_with = "or_default")]
    pub property: String,
    pub operator: String,
    #[serde(default)]
    pub value: Value,
}

#[derive(Deserialize)]
pub struct Identity {
    pub identifier: String,
    pub django_id: Option<u64>,
    #[serde(default, deserialize_with = "or_default")]
    pub identity_features: Vec<FeatureState>,
}

#[derive(Deserialize)]
pub struct FeatureState {
    pub feature: Feature,
    pub enabled: bool,
    #[serde(rename = "feature_state_value", default)]
    pub value: Value,
    pub django_id: Option<u64>,
    #[serde(rename = "featurestate_uuid", default, deserialize_with = "or_default")]
    pub uuid: String,
    #[serde(
        rename = "multivariate_feature_state_values",
        default,
        deserialize_with = "or_default"
    )]
    pub variants: Vec<Variant>,
    pub feature_segment: Option<FeatureSegment>,
}

#[derive(Deserialize)]
pub struct Feature {
    pub id: i64,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: Option<String>,
}

#[derive(Deserialize)]
pub struct FeatureSegment {
    pub priority: Option<i64>,
}

#[derive(Deserialize)]
pub struct Variant {
    pub id: Option<u64>,
    #[serde(rename = "mv_fs_value_uuid", default, deserialize_with = "or_default")]
    pub uuid: String,
    pub percentage_allocation: f64,
    #[serde(rename = "multivariate_feature_option")]
    pub option: VariantOption,
}

#[derive(Deserialize)]
pub struct VariantOption {
    #[serde(default)]
    pub value: Value,
    pub key: Option<String>,
}

impl FeatureState {
    /// What a user's variant is hashed with.
    pub fn salt(&self) -> String {
        self.django_id.filter(|id| *id != 0).map_or_else(|| self.uuid.clone(), |id| id.to_string())
    }
}

impl Variant {
    pub fn rank(&self) -> u128 {
        let by_uuid = || u128::from_str_radix(&self.uuid.replace('-', ""), 16).unwrap_or(u128::MAX);
        self.id.filter(|id| *id != 0).map_or_else(by_uuid, u128::from)
    }
}

pub fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}
