//! Digests of what clients could get from a document. They tell whether a document is new, and which
//! flag differs. They leave out times, `identity_uuid`, and the order of every list.

use std::collections::{BTreeMap, HashSet};

use serde::Deserialize;
use serde_json::{Value, value::RawValue};

use super::document::or_default;
use crate::{change::Details, support::crypto};

#[derive(Default)]
pub struct Content {
    flags: BTreeMap<String, Flag>,
    /// Of the settings, and of the segments' rules.
    rest: u64,
    /// Whether a segment looks at a flag, so that a change to one flag can change others.
    has_dependencies: bool,
}

#[derive(Default, PartialEq)]
struct Flag {
    digest: u64,
    /// False too for a deleted feature of which only an override is left.
    is_public: bool,
}

#[derive(Deserialize)]
struct Identity {
    identifier: Value,
    #[serde(default)]
    django_id: Value,
    #[serde(default, deserialize_with = "or_default")]
    identity_features: Vec<Value>,
}

impl Content {
    /// Identities and states are read one at a time, because a parsed tree is ten times its text.
    pub(super) fn of(mut fields: BTreeMap<String, &RawValue>) -> serde_json::Result<Self> {
        let mut list = |name| {
            let text = fields.remove(name).map_or("null", RawValue::get);
            serde_json::from_str::<Option<Vec<&RawValue>>>(text).map(Option::unwrap_or_default)
        };
        let (states, identities) = (list("feature_states")?, list("identity_overrides")?);
        let mut rest = serde_json::to_value(fields)?;
        let mut content = Self::default();

        let server_only = take_list(&mut rest["project"], "server_key_only_feature_ids");
        let server_only: HashSet<_> = server_only.iter().collect();
        for state in states {
            let state: Value = state.get().parse()?;
            content.add(&state, &Value::Null).is_public =
                !server_only.contains(&state["feature"]["id"]);
        }
        let mut segments = take_list(&mut rest["project"], "segments");
        for segment in &mut segments {
            for state in take_list(segment, "feature_states") {
                content.add(&state, &segment["id"]);
            }
            content.has_dependencies |= segment["rules"].to_string().contains("$.flags");
        }
        for identity in identities {
            let identity: Identity = serde_json::from_str(identity.get())?;
            let owner = Value::Array(vec![identity.identifier, identity.django_id]);
            for state in &identity.identity_features {
                content.add(state, &owner);
            }
        }
        content.rest = digest_of([&rest, &segments.into()]);
        Ok(content)
    }

    /// The same for the same content, on every node.
    pub fn fingerprint(&self) -> u64 {
        let of_flag = |flag: &Flag| flag.digest.rotate_left(flag.is_public.into());
        self.flags.values().map(of_flag).fold(self.rest, u64::wrapping_add)
    }

    /// Of all that can decide these flags.
    pub fn digest_of_flags<'a>(&self, names: impl Iterator<Item = &'a str>) -> u64 {
        if self.has_dependencies {
            return self.fingerprint();
        }
        let digests = names.filter_map(|name| self.flags.get(name)).map(|flag| flag.digest);
        digests.fold(self.rest, u64::wrapping_add)
    }

    /// Names the flag, if only one differs and clients may know of it.
    pub fn change_since(&self, old: &Self) -> Details {
        let new_names = self.flags.keys().filter(|name| !old.flags.contains_key(*name));
        let names = old.flags.keys().chain(new_names);
        let mut differing = names.filter(|name| self.flags.get(*name) != old.flags.get(*name));
        let (Some(name), None) = (differing.next(), differing.next()) else {
            return Details::default();
        };
        let is_secret =
            [self, old].iter().any(|it| it.flags.get(name).is_some_and(|flag| !flag.is_public));
        if is_secret
            || self.rest != old.rest
            || self.has_dependencies
            || name.len() > Details::MAX_BYTES
        {
            return Details::default();
        }
        let action = (!self.flags.contains_key(name)).then(|| "delete".to_owned());
        Details { flag_key: Some(name.clone()), action, ..Details::default() }
    }

    /// `owner` is the segment or the identity that the state is for. A sum has no order.
    fn add(&mut self, state: &Value, owner: &Value) -> &mut Flag {
        let name = state["feature"]["name"].as_str().unwrap_or_default();
        let flag = self.flags.entry(name.to_owned()).or_default();
        flag.digest = flag.digest.wrapping_add(digest_of([state, owner]));
        flag
    }
}

fn take_list(object: &mut Value, name: &str) -> Vec<Value> {
    match object.as_object_mut().and_then(|fields| fields.remove(name)) {
        Some(Value::Array(items)) => items,
        _ => Vec::new(),
    }
}

fn digest_of(values: [&Value; 2]) -> u64 {
    crypto::digest_u64(values.map(canonical).join("\n").as_bytes())
}

fn canonical(value: &Value) -> String {
    let mut parts: Vec<_> = match value {
        Value::Array(items) => items.iter().map(canonical).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| format!("{name}:{}", canonical(value))).collect()
        }
        scalar => return scalar.to_string(),
    };
    parts.sort_unstable();
    format!("({})", parts.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_override_that_outlives_its_feature_is_never_named() {
        let content = |json| Content::of(serde_json::from_str(json).unwrap()).unwrap();
        let left_over = content(
            r#"{"identity_overrides": [{"identifier": "a", "identity_features": [{"feature": {"name": "secret"}}]}]}"#,
        );
        assert_eq!(content("{}").change_since(&left_over).flag_key, None);
    }
}
