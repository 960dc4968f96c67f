//! A stand-in for open-source Unleash, with the real server's habits: an ETag that follows its
//! revision, a 304 without one, lists in any order, a token's scope, and no stream.

use std::{ops::Deref, sync::Arc};

use bytes::Bytes;
use http::Response;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{
    FlagApi,
    flag_api::{Received, answer},
    node::Setup,
};

pub const FEATURES: &str = "/api/client/features";
pub const STREAMING: &str = "/api/client/streaming";
pub const ALL_PROJECTS: &str = "*:production.s3cret";
pub const ONE_PROJECT: &str = "shop:production.s3cret-too";
pub const FRONTEND: &str = "*:production.s3cret-frontend";

pub struct Unleash {
    api: FlagApi,
    pub state: Arc<Mutex<State>>,
}

pub struct State {
    pub features: Vec<Value>,
    pub segments: Vec<Value>,
    pub revision: u64,
    pub tokens: Vec<&'static str>,
    pub outage: Option<Response<Bytes>>,
    rng: fastrand::Rng,
}

pub fn feature(name: &str, project: &str, enabled: bool) -> Value {
    let strategy =
        json!({ "name": "default", "constraints": [], "parameters": {}, "variants": [] });
    json!({ "name": name, "project": project, "enabled": enabled, "strategies": [strategy], "variants": [], "stale": false, "impressionData": false, "type": "release" })
}

/// It takes in one user.
pub fn segment(id: u64, user: &str) -> Value {
    json!({ "id": id, "name": "users", "constraints": [{ "contextName": "userId", "operator": "IN", "values": [user] }] })
}

impl Unleash {
    /// It has `dark-mode` in the project `default` and `checkout` in `shop`. Both are off.
    pub async fn start() -> Self {
        let state = Arc::new(Mutex::new(State {
            features: vec![
                feature("dark-mode", "default", false),
                feature("checkout", "shop", false),
            ],
            segments: Vec::new(),
            revision: 10,
            tokens: vec![ALL_PROJECTS, ONE_PROJECT],
            outage: None,
            rng: fastrand::Rng::with_seed(1),
        }));
        let (api, shared) = (FlagApi::start().await, Arc::clone(&state));
        api.on(FEATURES, move |request| Some(shared.lock().answer(request)));
        api.refuse(STREAMING, 404);
        for path in ["/api/client/register", "/api/client/metrics"] {
            api.on(path, |_| Response::builder().status(202).body(Bytes::new()).ok());
        }
        Self { api, state }
    }

    pub fn mirrored_by(&self, node: Setup) -> Setup {
        node.set("FLAGCAST_UNLEASH_URL", format!("{}/api/", self.url()))
            .set("FLAGCAST_UNLEASH_TOKENS", format!("{ALL_PROJECTS},{ONE_PROJECT}"))
            .set("FLAGCAST_POLL", "200ms")
    }

    pub fn edit(&self, edit: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        edit(&mut state);
        state.revision += 1;
    }

    pub fn set_dark_mode(&self, enabled: bool) {
        self.edit(|state| state.features[0]["enabled"] = enabled.into());
    }

    pub async fn until_polled(&self, times: usize) {
        self.until_requests(FEATURES, self.requests(FEATURES).len() + times).await;
    }
}

impl Deref for Unleash {
    type Target = FlagApi;

    fn deref(&self) -> &FlagApi {
        &self.api
    }
}

impl State {
    fn answer(&mut self, request: &Received) -> Response<Bytes> {
        let token = request.headers["authorization"].to_str().unwrap();
        let etag = format!("\"hash:{}:v1\"", self.revision);
        if let Some(outage) = &self.outage {
            return outage.clone();
        } else if token == FRONTEND {
            return answer(
                403,
                &json!({ "message": "invalid token: expected a different token type" }),
                &[],
            );
        } else if !self.tokens.contains(&token) {
            return answer(401, &json!({ "message": "This endpoint requires an API token." }), &[]);
        } else if request.headers.get("if-none-match").is_some_and(|known| *known == etag) {
            return Response::builder().status(304).body(Bytes::new()).unwrap();
        }
        assert!(request.headers.contains_key("unleash-client-spec"), "segments would be inlined");
        let project = token.split(':').next().filter(|project| *project != "*");
        let mut features = self.features.clone();
        features.retain(|feature| project.is_none_or(|project| feature["project"] == project));
        self.rng.shuffle(&mut features);
        let mut query = json!({ "environment": "production", "inlineSegmentConstraints": false });
        project.inspect(|project| query["project"] = json!([project]));
        let meta = json!({ "revisionId": self.revision, "etag": etag, "queryHash": "hash" });
        let body = json!({ "version": 2, "features": features, "segments": self.segments, "query": query, "meta": meta, "unknown": [1] });
        answer(200, &body, &[("etag", &etag)])
    }
}
