//! A request to `/identities/`, checked as the API checks it.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    engine::{Engine, KeyKind},
    traits::{MAX_TEXT_CHARS, Trait, TraitValues, boolean_field, is_clean_text, text_field},
};
use crate::support::text;

const MAX_TRAITS: usize = 1000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct IdentityRequest {
    /// Empty if Flagsmith is to make one up.
    pub identifier: Arc<str>,
    pub traits: Vec<Trait>,
    /// Answer with this one feature.
    pub feature: Option<String>,
    is_post: bool,
    is_transient: bool,
}

impl IdentityRequest {
    /// Unlike a POST's, the identifier is not trimmed. `None` without one.
    pub fn from_query(query: &str) -> Option<Self> {
        let parameter = |name| query_parameter(query, name).filter(|it| !it.is_empty());
        Some(Self {
            identifier: parameter("identifier")?.into(),
            traits: Vec::new(),
            feature: parameter("feature"),
            is_post: false,
            is_transient: parameter("transient").is_some(),
        })
    }

    /// The error is the body of the API's 400.
    pub fn from_body(body: &[u8]) -> Result<Self, Value> {
        Self::from_clean_body(body).map_or_else(|| Self::from_any_body(body), Ok)
    }

    /// What SDKs send needs no mending, and is read without a tree of values.
    fn from_clean_body(body: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Clean {
            identifier: String,
            traits: Vec<Trait>,
            #[serde(default)]
            transient: bool,
        }
        let Clean { identifier, traits, transient } = serde_json::from_slice(body).ok()?;
        // serde would also take a list for an object.
        let is_clean = memchr::memchr_iter(b'[', body).count() == 1
            && is_clean_text(&identifier)
            && traits.len() <= MAX_TRAITS
            && traits.iter().all(Trait::is_clean);
        is_clean.then(|| Self::posted(identifier, traits, transient))
    }

    fn from_any_body(body: &[u8]) -> Result<Self, Value> {
        let body: Value = text::decode(body)
            .parse()
            .map_err(|error| json!({ "detail": format!("JSON parse error - {error}") }))?;
        if !body.is_object() {
            return Err(json!({ "non_field_errors": ["Invalid data. Expected a dictionary."] }));
        }
        let identifier = match body.get("identifier") {
            None | Some(Value::Null) => String::new(),
            given => text_field(given).map_err(|cause| json!({ "identifier": [cause] }))?,
        };
        let traits = match body.get("traits") {
            None => &[][..],
            Some(Value::Array(traits)) if traits.len() <= MAX_TRAITS => traits,
            Some(Value::Null) => return Err(json!({ "traits": ["This field may not be null."] })),
            Some(_) => {
                let cause = "Expected a list of at most 1000 items.";
                return Err(json!({ "traits": { "non_field_errors": [cause] } }));
            }
        };
        let checked: Vec<_> = traits.iter().map(Trait::read).collect();
        if checked.iter().any(Result::is_err) {
            let errors = checked.into_iter().map(|it| it.err().unwrap_or_else(|| json!({})));
            return Err(json!({ "traits": errors.collect::<Value>() }));
        }
        let is_transient = boolean_field(body.get("transient"))?;
        Ok(Self::posted(identifier, checked.into_iter().flatten().collect(), is_transient))
    }

    fn posted(identifier: String, mut traits: Vec<Trait>, is_transient: bool) -> Self {
        if is_transient || identifier.is_empty() {
            traits.iter_mut().for_each(|it| it.is_transient = true);
        }
        let identifier = identifier.into();
        Self { identifier, traits, feature: None, is_post: true, is_transient }
    }

    pub fn without_traits(identifier: Arc<str>) -> Self {
        Self { identifier, traits: Vec::new(), feature: None, is_post: false, is_transient: false }
    }

    /// One that gets the same flags if Flagsmith has stored this one's traits, and stores none.
    pub fn as_look_up(&self, engine: &Engine, key: KeyKind) -> Self {
        Self { traits: self.unstored_traits(engine, key).cloned().collect(), ..self.clone() }
    }

    pub fn has_trait(&self, key: &str) -> bool {
        self.traits.iter().any(|it| it.key == key)
    }

    /// Unless it has that trait. One that would be neither stored nor deleted is left out.
    pub fn add_trait(&mut self, mut added: Trait) {
        added.is_transient |= self.is_transient;
        let has_effect = !added.is_transient || !added.value.is_null();
        if has_effect && !self.has_trait(&added.key) {
            self.traits.push(added);
            self.is_post = true;
        }
    }

    /// Whether Flagsmith's database could have an identity of this name.
    pub fn fits_database(&self) -> bool {
        self.identifier.chars().nth(MAX_TEXT_CHARS).is_none() && !self.identifier.contains('\0')
    }

    pub fn uses_stored_traits(&self) -> bool {
        !self.identifier.is_empty() && self.gets_overrides()
    }

    pub(super) fn gets_overrides(&self) -> bool {
        self.is_post || !self.is_transient
    }

    /// Leaves out the traits that Flagsmith would ignore.
    pub fn drop_ignored_traits(&mut self, engine: &Engine, key: KeyKind) {
        if key == KeyKind::Client && !engine.allows_client_traits {
            self.traits.clear();
        } else if !engine.persists_traits && !self.is_transient {
            self.traits.retain(|it| !it.value.is_null());
        }
    }

    /// A trait that would make Flagsmith fail still counts, but is not stored. Returns whether
    /// there was one.
    pub fn make_unstorable_traits_transient(&mut self) -> bool {
        let has_one = self.traits.iter().any(|it| !it.fits_database());
        let unstorable = self.traits.iter_mut().filter(|it| !it.fits_database());
        unstorable.for_each(|it| it.is_transient = true);
        has_one
    }

    /// Those that Flagsmith stores when it gets this request. A null deletes one.
    pub fn traits_to_store(
        &self,
        engine: &Engine,
        key: KeyKind,
    ) -> impl Iterator<Item = &Trait> + Clone + use<'_> {
        let stores = engine.stores_traits_of(key);
        self.traits.iter().filter(move |it| stores && !it.is_transient)
    }

    /// Those that count for this request alone. In Flagsmith's answer they hide the stored ones.
    pub fn unstored_traits(
        &self,
        engine: &Engine,
        key: KeyKind,
    ) -> impl Iterator<Item = &Trait> + use<'_> {
        let stores = engine.stores_traits_of(key);
        self.traits.iter().filter(move |it| !stores || it.is_transient)
    }

    /// The request's traits, over the stored ones.
    pub fn traits_over(&self, mut stored: TraitValues) -> TraitValues {
        // Of two with one key, Flagsmith takes a transient one, or else the last.
        let of_kind =
            |is_transient| self.traits.iter().filter(move |it| it.is_transient == is_transient);
        for Trait { key, value, .. } in of_kind(false).chain(of_kind(true)) {
            if stored.get(key) != Some(value) {
                stored.insert(key.clone(), value.clone());
            }
        }
        stored.retain(|_, value| !value.is_null());
        stored
    }

    /// What to send to Flagsmith. It asks for all features, since only then does an answer have traits.
    pub fn query_and_body(&self) -> (String, Option<String>) {
        let Self { identifier, traits, is_transient, .. } = self;
        if self.is_post {
            let body =
                json!({ "identifier": identifier, "transient": is_transient, "traits": traits });
            return (String::new(), Some(body.to_string()));
        }
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("identifier", identifier);
        query.extend_pairs(is_transient.then_some(("transient", "true")));
        (query.finish(), None)
    }
}

/// The last of that name, as Django takes it.
pub fn query_parameter(query: &str, name: &str) -> Option<String> {
    let pairs = form_urlencoded::parse(query.as_bytes());
    pairs.filter(|(key, _)| key == name).last().map(|(_, value)| value.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_of_reading_a_body_agree() {
        let (long_key, long_value) = (json!("k".repeat(201)), json!("v".repeat(2001)));
        let texts =
            [json!("é"), json!(" a"), json!(""), json!("a\0"), json!(7), json!(null), long_key];
        let values =
            [json!(" a"), json!(1.5), json!(null), json!({ "a": 1 }), json!([1]), long_value];
        let mut clean = 0;
        for (identifier, key) in texts.iter().flat_map(|a| texts.iter().map(move |b| (a, b))) {
            for value in &values {
                let as_object = json!({ "trait_key": key, "trait_value": value });
                for (given, transient) in
                    [(&as_object, true), (&as_object, false), (&json!([key, value]), false)]
                {
                    let body = json!({ "identifier": identifier, "traits": [given], "transient": transient });
                    let body = body.to_string().into_bytes();
                    clean += usize::from(IdentityRequest::from_clean_body(&body).is_some());
                    assert!(
                        IdentityRequest::from_body(&body) == IdentityRequest::from_any_body(&body)
                    );
                }
            }
        }
        assert_eq!(clean, 12);
    }
}
