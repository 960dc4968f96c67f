//! One configured server key, with its ways to the flag API.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    config::Upstream,
    protocol::{KeyDigest, KeyReport, KeySettings},
};
use crate::{
    outbound::Client,
    support::{crypto, token::Token},
    upstream::{Fetcher, Forwarder},
};

const SHORT_ID_LENGTH: usize = 8;

pub struct MirrorKey {
    pub upstream: Upstream,
    pub forwarder: Arc<Forwarder>,
    /// It is the same on every node, and tells nothing of the key.
    pub(super) id: String,
    pub(super) token: Token,
    pub(super) fetcher: Fetcher,
    pub(super) added_at: Instant,
    pub(super) report: Mutex<Option<KeyReport>>,
}

impl MirrorKey {
    pub(super) fn new(upstream: Upstream) -> Self {
        let Upstream { key, url, trust, .. } = &upstream;
        let id = crypto::short_digest(&[b"mirror ", key.as_bytes()].concat());
        let client = Client::new(trust).for_key(&id);
        Self {
            forwarder: Arc::new(Forwarder::new(key.kind, url, client.clone())),
            fetcher: Fetcher::new(key.kind, url, key.headers(), client, || {}),
            token: Token::presented(key.as_bytes()),
            added_at: Instant::now(),
            report: Mutex::default(),
            id,
            upstream,
        }
    }

    /// Names it in logs and metrics.
    pub fn short_id(&self) -> &str {
        &self.id[..SHORT_ID_LENGTH]
    }

    pub fn is_refused(&self) -> bool {
        self.report.lock().as_ref().is_some_and(|report| report.is_refused)
    }

    pub(super) fn settings(&self) -> KeySettings {
        let Upstream { environment, url, key, poll, .. } = &self.upstream;
        KeySettings {
            digest: KeyDigest(crypto::digest_u64(self.id.as_bytes())),
            api: crypto::digest_u64(url.host().as_bytes()),
            environment: environment.clone().or(key.environment()),
            shares_mirror: key.kind.keys_are_equal(),
            poll: *poll,
        }
    }
}
