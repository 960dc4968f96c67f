//! Flagsmith's own answer from `/identities/`.

use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};

use super::{
    document::{Feature, or_default},
    engine::{Engine, flag_digest},
    traits::{Trait, TraitValues},
};
use crate::flag_system::json::unreadable;

#[derive(Deserialize)]
pub struct IdentityAnswer {
    #[serde(default, deserialize_with = "or_default")]
    traits: Vec<Trait>,
    pub(super) flags: Vec<AnsweredFlag>,
}

#[derive(Deserialize)]
pub(super) struct AnsweredFlag {
    /// Null under `hide_sensitive_data`. The Edge API has no such field.
    #[serde(default = "absent")]
    id: Option<Value>,
    pub feature: Feature,
    pub enabled: bool,
    #[serde(rename = "feature_state_value", default)]
    pub value: Value,
    pub variant: Option<String>,
}

/// One flag of one identity, as Flagsmith decided it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DecidedFlag {
    pub(super) feature: i64,
    pub(super) enabled: bool,
    pub(super) value: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) variant: Option<String>,
}

fn absent() -> Option<Value> {
    Some(Value::Null)
}

impl IdentityAnswer {
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(body).map_err(|error| unreadable("an identity's flags", &error))
    }

    /// Flagsmith's workers can go on hiding them for a minute after the document says otherwise.
    pub fn shows_traits(&self, engine: &Engine) -> bool {
        let hides = engine.hides_sensitive_data || self.flags.iter().any(|flag| flag.id.is_none());
        !hides || !self.traits.is_empty()
    }

    pub fn trait_values(&self) -> TraitValues {
        let present = self.traits.iter().filter(|it| !it.value.is_null());
        present.map(|it| (it.key.clone(), it.value.clone())).collect()
    }

    /// The same as that of the copy's flags, if they agree.
    pub fn digest(&self) -> u64 {
        let digests = self.flags.iter().map(|it| flag_digest(it.feature.id, it.enabled, &it.value));
        digests.fold(0, u64::wrapping_add)
    }

    /// One feature's entry in `body`, which this was parsed from.
    pub fn entry_in(&self, body: &[u8], feature: &str) -> Option<Vec<u8>> {
        #[derive(Deserialize)]
        struct Entries<'a> {
            #[serde(borrow)]
            flags: Vec<&'a RawValue>,
        }
        let place = self.flags.iter().position(|flag| flag.feature.name == feature)?;
        Some(serde_json::from_slice::<Entries>(body).ok()?.flags.get(place)?.get().into())
    }
}
