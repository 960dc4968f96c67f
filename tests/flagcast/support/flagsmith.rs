//! A stand-in for one Flagsmith environment, with the real API's bad habits: an `updated_at` that
//! can't be relied on, false 304s, a random `identity_uuid`, lists in any order, pages and outages.

mod identities;

use std::{ops::Deref, sync::Arc};

use bytes::Bytes;
use http::Response;
pub use identities::{IDENTITIES, StoredIdentities};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{
    FlagApi,
    documents::{document, feature},
    flag_api::{DOCUMENT, Received, answer},
    node::Setup,
};

pub const CLIENT_KEY: &str = "client-key";
pub const SERVER_KEY: &str = "ser.server-key";
const FIRST_TIME: u64 = 1_700_000_000;

pub struct Flagsmith {
    api: FlagApi,
    state: Arc<Mutex<State>>,
}

/// What an edit does to `updated_at`.
#[derive(Clone, Copy, Debug)]
pub enum UpdatedAt {
    Moves,
    /// Moves after the edit has been fetched once.
    Lags,
    StandsStill,
    GoesBack,
}

#[derive(Clone)]
pub enum Outage {
    Hangs,
    Answers(Response<Bytes>),
    /// As a cache or a lagging replica does.
    Serves(Value),
    ServesOnce(Value),
    LacksLaterPages,
}

struct State {
    server_keys: Vec<String>,
    document: Value,
    time: u64,
    greatest_time: u64,
    is_lagging: bool,
    overrides_per_page: usize,
    outage: Option<Outage>,
    rng: fastrand::Rng,
}

impl UpdatedAt {
    pub const ALL: [Self; 4] = [Self::Moves, Self::Lags, Self::StandsStill, Self::GoesBack];
}

impl Outage {
    pub fn status(status: u16, body: &str) -> Self {
        Self::Answers(Response::builder().status(status).body(body.to_owned().into()).unwrap())
    }
}

impl Flagsmith {
    /// It has one flag, `banner`, whose value is `old`.
    pub async fn start() -> Self {
        Self::with_keys(CLIENT_KEY, SERVER_KEY).await
    }

    pub async fn with_keys(client_key: &str, server_key: &str) -> Self {
        let mut document = document(Value::Null, &[feature("banner", true, json!("old"))], &[]);
        document["api_key"] = client_key.into();
        let state = Arc::new(Mutex::new(State {
            server_keys: vec![server_key.into()],
            document,
            time: FIRST_TIME,
            greatest_time: FIRST_TIME,
            is_lagging: false,
            overrides_per_page: usize::MAX,
            outage: None,
            rng: fastrand::Rng::with_seed(1),
        }));
        let (api, shared) = (FlagApi::start().await, Arc::clone(&state));
        api.on(DOCUMENT, move |request| shared.lock().answer(request));
        Self { api, state }
    }

    /// The whole set-up of a mirror.
    pub fn mirrored_by(&self, node: Setup) -> Setup {
        node.set("FLAGCAST_FLAGSMITH_URL", format!("{}/api/v1/", self.url()))
            .set("FLAGCAST_FLAGSMITH_KEYS", &self.state.lock().server_keys[0])
    }

    /// The same as a line of the config file.
    pub fn upstream(&self, more: &str) -> String {
        let (url, key) = (self.url(), &self.state.lock().server_keys[0]);
        format!("upstream = {{ kind = 'flagsmith', url = '{url}', key = '{key}'{more} }}")
    }

    pub fn edit(&self, updated_at: UpdatedAt, edit: impl FnOnce(&mut Value)) {
        let mut state = self.state.lock();
        edit(&mut state.document);
        match updated_at {
            UpdatedAt::Moves => {
                // Or this content would come with two times, and only one node might see the first.
                state.is_lagging = false;
                state.move_time();
            }
            UpdatedAt::Lags => state.is_lagging = true,
            UpdatedAt::StandsStill => {}
            UpdatedAt::GoesBack => state.time -= 1,
        }
    }

    pub fn set_banner(&self, value: impl Into<Value>) {
        self.set_banner_with(UpdatedAt::Moves, value);
    }

    pub fn set_banner_with(&self, updated_at: UpdatedAt, value: impl Into<Value>) {
        self.edit(updated_at, |it| it["feature_states"][0]["feature_state_value"] = value.into());
    }

    pub fn document(&self) -> Value {
        self.state.lock().current()
    }

    pub fn set_page_size(&self, overrides: usize) {
        self.state.lock().overrides_per_page = overrides;
    }

    pub fn set_server_keys(&self, keys: &[&str]) {
        self.state.lock().server_keys = keys.iter().map(|key| key.to_string()).collect();
    }

    pub fn fail(&self, outage: Outage) {
        self.state.lock().outage = Some(outage);
    }

    pub fn recover(&self) {
        self.state.lock().outage = None;
    }

    pub fn polls(&self) -> usize {
        self.requests(DOCUMENT).iter().filter(|seen| seen.uri.query().is_none()).count()
    }

    pub async fn until_polled(&self, times: usize) {
        let wanted = self.polls() + times;
        super::eventually("it has been polled", async || self.polls() >= wanted).await;
    }
}

impl Deref for Flagsmith {
    type Target = FlagApi;

    fn deref(&self) -> &FlagApi {
        &self.api
    }
}

impl State {
    fn move_time(&mut self) {
        // Far enough for the edits that go back not to meet an earlier time.
        self.greatest_time += 100;
        self.time = self.greatest_time;
    }

    fn current(&self) -> Value {
        let mut document = self.document.clone();
        let time = jiff::Timestamp::from_second(self.time as i64).unwrap();
        document["updated_at"] = time.to_string().replace('Z', "+00:00").into();
        document
    }

    fn answer(&mut self, request: &Received) -> Option<Response<Bytes>> {
        let page =
            request.uri.query().map_or(0, |query| query["page_id=".len()..].parse().unwrap());
        let document = match self.outage.clone() {
            Some(Outage::Hangs) => return None,
            Some(Outage::Answers(response)) => return Some(response),
            Some(Outage::Serves(document)) => document,
            Some(Outage::ServesOnce(document)) => {
                self.outage = None;
                document
            }
            Some(Outage::LacksLaterPages) if page > 0 => return Some(answer(404, &json!({}), &[])),
            _ => self.current(),
        };
        let key = request.headers.get("x-environment-key");
        if !self.server_keys.iter().any(|known| key.is_some_and(|key| key == known)) {
            let refusal = json!({ "detail": "Invalid or missing Environment Key" });
            return Some(answer(403, &refusal, &[]));
        }
        if request.headers.contains_key("if-modified-since") {
            return Response::builder().status(304).body(Bytes::new()).ok();
        }
        if std::mem::take(&mut self.is_lagging) {
            self.move_time();
        }
        Some(self.page(document, page))
    }

    fn page(&mut self, mut document: Value, page: usize) -> Response<Bytes> {
        self.rng.shuffle(document["feature_states"].as_array_mut().unwrap());
        let overrides = document["identity_overrides"].as_array_mut().unwrap();
        overrides.drain(..overrides.len().min(page * self.overrides_per_page));
        let has_more = overrides.len() > self.overrides_per_page;
        overrides.truncate(self.overrides_per_page);
        for identity in overrides {
            identity["identity_uuid"] = format!("{:032x}", self.rng.u128(..)).into();
        }
        let link = format!("<{DOCUMENT}?page_id={}>; rel=\"next\"", page + 1);
        let headers = [("last-modified", "Tue, 14 Nov 2023 22:13:20 GMT"), ("link", &link)];
        answer(200, &document, &headers[..1 + usize::from(has_more)])
    }
}
