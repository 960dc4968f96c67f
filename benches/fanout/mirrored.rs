//! A Flagsmith for the mirror's scenarios. Its answers are made beforehand, so it costs next to nothing.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

use serde_json::json;
use tokio::runtime::Runtime;

use crate::{
    clients::{Clients, Protocol},
    environment::hundred_flags,
    server::{Kind, Options, ServerUnderTest},
    support::{
        FlagApi,
        documents::{feature, identity},
        eventually,
        flag_api::{DOCUMENT, answer},
        flagsmith::CLIENT_KEY,
    },
};

/// In each of a mirror's events.
pub const EVENT_MARK: &[u8] = b"updated_at";

pub struct MirroredApi {
    pub api: FlagApi,
    /// Its own thread, since the driver's blocks while it reads.
    runtime: Option<Runtime>,
    revision: AtomicU64,
    /// How many identities have an override.
    pub identities: usize,
}

/// An edit that the API now shows.
pub struct Edit {
    /// What the flags now contain.
    pub text: String,
    pub document_bytes: usize,
    polls_before: usize,
}

impl MirroredApi {
    pub async fn start() -> Self {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let api = runtime.spawn(FlagApi::start()).await.unwrap();
        Self { api, runtime: Some(runtime), revision: AtomicU64::new(1), identities: 0 }
    }

    /// Returns a node that has announced its first copy, and that edit.
    pub async fn mirror(&self, kind: Kind) -> (ServerUnderTest, Edit) {
        let edit = self.edit();
        let config = format!(
            "[environments.{CLIENT_KEY}.upstream]\nkind = 'flagsmith'\nurl = '{}'\n\
             key = 'ser.key'\npoll = '200ms'",
            self.api.url()
        );
        let options = Options { config: Some(config.leak()), ..Options::default() };
        let server = ServerUnderTest::start(kind, options).await;
        let path = format!("/sse/environments/{CLIENT_KEY}/latest");
        let is_announced = async || server.client.get(&path).await.json()["id"].is_string();
        eventually("the first copy is announced", is_announced).await;
        (server, edit)
    }

    pub fn edit(&self) -> Edit {
        let revision = self.revision.fetch_add(1, Ordering::Relaxed);
        let mut document = hundred_flags(revision);
        let user = |n| identity(&format!("user_{n}"), &[feature("feature_01", true, json!(n))]);
        document["identity_overrides"] = (0..self.identities).map(user).collect();
        let response = answer(200, &document, &[]);
        let document_bytes = response.body().len();
        self.api.on(DOCUMENT, move |_| Some(response.clone()));
        Edit { text: format!("revision {revision}"), document_bytes, polls_before: self.polls() }
    }

    /// When the poll came that found it.
    pub fn polled_at(&self, edit: &Edit) -> Instant {
        self.api.requests(DOCUMENT)[edit.polls_before].at
    }

    pub fn polls(&self) -> usize {
        self.api.requests(DOCUMENT).len()
    }
}

impl Drop for MirroredApi {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Returns once they have read the event that a new stream may get.
pub async fn listeners(server: &mut ServerUnderTest, count: usize) -> Clients {
    let mut client_set =
        Clients::connect(&server.client, Protocol::Http1, count, |_| CLIENT_KEY.into());
    server.until_consumers(count).await;
    client_set.discard_events();
    client_set
}
