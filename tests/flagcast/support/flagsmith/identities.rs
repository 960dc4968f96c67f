//! The stand-in's `/identities/`. It stores traits, and has the real one's bad habits: few workers, a
//! cache that trails the document, and a 500 for an integer that its database can't hold.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::Response;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::{Flagsmith, Outage, State};
use crate::support::flag_api::{DOCUMENT, Received, answer};

pub const IDENTITIES: &str = "/api/v1/identities/";

type Traits = BTreeMap<String, Value>;

#[derive(Clone, Default)]
pub struct StoredIdentities(Arc<Mutex<Database>>);

#[derive(Default)]
struct Database {
    traits: HashMap<String, Traits>,
    cached_document: Option<Value>,
    longest_poll: Duration,
}

impl Flagsmith {
    pub fn store_identities(&self) -> StoredIdentities {
        let identities = StoredIdentities::default();
        let (database, state) = (identities.clone(), Arc::clone(&self.state));
        self.on(IDENTITIES, move |request| database.0.lock().answer(&state.lock(), request));
        let database = identities.clone();
        self.on("/api/v1/traits/", move |request| {
            let body = request.json();
            let [identifier, key] = [&body["identity"]["identifier"], &body["trait_key"]].map(text);
            database.set(identifier, key, body["trait_value"].clone());
            Some(answer(200, &body, &[]))
        });
        identities
    }
}

impl StoredIdentities {
    /// As a backend does, straight in Flagsmith.
    pub fn set(&self, identifier: &str, key: &str, value: impl Into<Value>) {
        self.0.lock().traits.entry(identifier.into()).or_default().insert(key.into(), value.into());
    }

    pub fn get(&self, identifier: &str, key: &str) -> Value {
        let database = self.0.lock();
        database.traits.get(identifier).and_then(|it| it.get(key)).cloned().unwrap_or_default()
    }

    /// Identities are answered from this document, until it is set to `None`.
    pub fn cache(&self, document: Option<Value>) {
        self.0.lock().cached_document = document;
    }

    /// Two workers take all requests in their order, polls included.
    pub fn limit_to(&self, flagsmith: &Flagsmith, per_second: u32) {
        let (workers, identities) = (Arc::new(Semaphore::new(2)), self.clone());
        flagsmith.delay(move |request| {
            let (workers, identities, began) =
                (Arc::clone(&workers), identities.clone(), Instant::now());
            let is_poll = request.uri.path() == DOCUMENT;
            async move {
                let _worker = workers.acquire().await;
                if is_poll {
                    let longest = &mut identities.0.lock().longest_poll;
                    *longest = began.elapsed().max(*longest);
                } else {
                    tokio::time::sleep(Duration::from_secs(2) / per_second).await;
                }
            }
        });
    }

    /// That a poll has waited for a worker.
    pub fn longest_poll(&self) -> Duration {
        self.0.lock().longest_poll
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

impl Database {
    fn answer(&mut self, state: &State, request: &Received) -> Option<Response<Bytes>> {
        match state.outage.clone() {
            Some(Outage::Hangs) => return None,
            Some(Outage::Answers(response)) => return Some(response),
            _ => {}
        }
        let document = self.cached_document.as_ref().unwrap_or(&state.document);
        let body = match request.uri.query() {
            Some(query) => form_urlencoded::parse(query.as_bytes()).collect(),
            None => request.json(),
        };
        let is_server =
            state.server_keys.iter().any(|key| request.headers["x-environment-key"] == key);
        let takes_traits = is_server || document["allow_client_traits"] != false;
        let persists = document["project"]["organisation"]["persist_trait_data"] != false;
        let given = if takes_traits { list(&body["traits"]) } else { &[] };
        let is_stored =
            |it: &&Value| persists && it["transient"] != true && body["transient"] != true;
        let is_too_large = |it: &Value| it["trait_value"].as_i64() > Some(i32::MAX.into());
        if given.iter().filter(is_stored).any(is_too_large) {
            return Some(answer(500, &json!({}), &[]));
        }
        let pair = |it: &Value| (text(&it["trait_key"]).to_owned(), it["trait_value"].clone());
        let stored = self.traits.entry(text(&body["identifier"]).into()).or_default();
        stored.extend(given.iter().filter(is_stored).map(pair));
        stored.retain(|_, value| !value.is_null());
        let mut traits = stored.clone();
        traits.extend(given.iter().filter(|it| !is_stored(it)).map(pair));

        let hides = document["hide_sensitive_data"] == true;
        let shown = traits.iter().filter(|_| !hides).map(|(key, value)| {
            json!({ "id": 1, "trait_key": key, "trait_value": value, "transient": false })
        });
        let body = json!({
            "identifier": body["identifier"],
            "traits": shown.collect::<Value>(),
            "flags": flags(document, &traits, hides),
        });
        Some(answer(
            200,
            &body,
            &[("x-flagsmith-document-updated-at", &format!("{}.0", state.time))],
        ))
    }
}

/// It knows segments of one condition, and takes every operator for equality.
fn flags(document: &Value, traits: &Traits, hides: bool) -> Value {
    let is_in = |segment: &&Value| {
        let condition = &segment["rules"][0]["conditions"][0];
        traits.get(text(&condition["property_"])) == Some(&condition["value"])
    };
    let segments = list(&document["project"]["segments"]).iter().filter(is_in);
    let overrides: Vec<_> = segments.flat_map(|segment| list(&segment["feature_states"])).collect();
    let flag = |default: &Value| {
        let is_same = |it: &&Value| it["feature"]["name"] == default["feature"]["name"];
        let state = overrides.iter().copied().find(is_same).unwrap_or(default);
        json!({
            "id": (!hides).then_some(1),
            "feature": state["feature"],
            "enabled": state["enabled"],
            "feature_state_value": state["feature_state_value"],
        })
    };
    list(&document["feature_states"]).iter().map(flag).collect()
}
