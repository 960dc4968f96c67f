//! The answer of `/api/client/features`. Features and segments stay the text that Unleash sent, so
//! fields that we don't know pass through.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

use crate::{
    change::Details,
    flag_system::json::unreadable,
    support::{crypto::digest_u64, text},
};

pub struct Snapshot {
    pub json: Bytes,
    pub fingerprint: u64,
    pub revision: Option<u64>,
    /// By name.
    pub(super) features: BTreeMap<String, Item>,
    /// By id.
    pub(super) segments: BTreeMap<i64, Item>,
    /// What the token limits the answer to.
    pub(super) query: Value,
    /// All other fields, such as `version` and `meta`.
    pub(super) rest: BTreeMap<String, Box<RawValue>>,
}

pub(super) struct Item {
    /// On one line.
    pub json: String,
    pub digest: u64,
    pub project: Option<String>,
}

#[derive(Deserialize)]
struct Lists<'a> {
    #[serde(borrow)]
    features: Vec<&'a RawValue>,
    #[serde(borrow)]
    segments: Option<Vec<&'a RawValue>>,
}

#[derive(Deserialize)]
struct Feature {
    name: String,
}

#[derive(Deserialize)]
struct Segment {
    id: i64,
}

impl Snapshot {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        Self::read(on_one_line(&text::decode(bytes)))
            .map_err(|error| unreadable("Unleash's features", &error))
    }

    fn read(json: String) -> serde_json::Result<Self> {
        let lists: Lists = serde_json::from_str(&json)?;
        let (mut features, mut segments) = (BTreeMap::new(), BTreeMap::new());
        for raw in lists.features {
            features.insert(serde_json::from_str::<Feature>(raw.get())?.name, Item::read(raw)?);
        }
        for raw in lists.segments.into_iter().flatten() {
            segments.insert(serde_json::from_str::<Segment>(raw.get())?.id, Item::read(raw)?);
        }
        let mut rest: BTreeMap<String, &RawValue> = serde_json::from_str(&json)?;
        let value = |raw: Option<&RawValue>| {
            raw.and_then(|raw| raw.get().parse::<Value>().ok()).unwrap_or_default()
        };
        let (query, revision) =
            (value(rest.remove("query")), value(rest.get("meta").copied())["revisionId"].as_u64());
        rest.retain(|name, _| !["features", "segments"].contains(&name.as_str()));
        let others = rest.iter().filter(|(name, _)| *name != "meta");
        let others = others.flat_map(|(name, raw)| name.bytes().chain(raw.get().bytes()));
        let items =
            features.values().chain(segments.values()).flat_map(|item| item.digest.to_be_bytes());
        let fingerprint = digest_u64(&items.chain(others).collect::<Vec<_>>());
        let rest = rest.into_iter().map(|(name, raw)| (name, raw.to_owned())).collect();
        Ok(Self { json: json.into(), fingerprint, revision, features, segments, query, rest })
    }

    pub fn environment_name(&self) -> &str {
        self.query["environment"].as_str().unwrap_or_default()
    }

    /// Names the feature, if only one differs.
    pub fn change_since(&self, old: &Self) -> Details {
        let mut segments =
            updated(&self.segments, &old.segments).chain(removed(&self.segments, &old.segments));
        let updates = updated(&self.features, &old.features).map(|(name, _)| (name, None));
        let mut changes = updates.chain(
            removed(&self.features, &old.features).map(|(name, _)| (name, Some("delete".into()))),
        );
        match (changes.next(), changes.next(), segments.next()) {
            (Some((name, action)), None, None)
                if (1..=Details::MAX_BYTES).contains(&name.len()) =>
            {
                Details { flag_key: Some(name.clone()), action, ..Details::default() }
            }
            _ => Details::default(),
        }
    }
}

impl Item {
    fn read(raw: &RawValue) -> serde_json::Result<Self> {
        let mut fields: serde_json::Map<_, _> = serde_json::from_str(raw.get())?;
        // Older servers have it, and it moves whenever an SDK reports usage.
        fields.remove("lastSeenAt");
        fields.sort_keys();
        let project = fields.get("project").and_then(Value::as_str).map(String::from);
        Ok(Self {
            json: raw.get().into(),
            digest: digest_u64(&serde_json::to_vec(&fields)?),
            project,
        })
    }
}

pub(super) fn updated<'a, K: Ord>(
    new: &'a BTreeMap<K, Item>,
    old: &'a BTreeMap<K, Item>,
) -> impl Iterator<Item = (&'a K, &'a Item)> {
    new.iter().filter(|(key, item)| old.get(key).is_none_or(|old| old.digest != item.digest))
}

pub(super) fn removed<'a, K: Ord>(
    new: &'a BTreeMap<K, Item>,
    old: &'a BTreeMap<K, Item>,
) -> impl Iterator<Item = (&'a K, &'a Item)> {
    old.iter().filter(|(key, _)| !new.contains_key(key))
}

pub(super) fn json_list<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    ["[", &Vec::from_iter(items).join(","), "]"].concat()
}

/// JSON has a line break only between its values, and the other three only inside strings.
fn on_one_line(json: &str) -> String {
    json.replace(['\n', '\r'], " ")
        .replace('\u{85}', r"\u0085")
        .replace('\u{2028}', r"\u2028")
        .replace('\u{2029}', r"\u2029")
}
