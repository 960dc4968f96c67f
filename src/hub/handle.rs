//! The handle through which the rest of the node reaches the hub.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use tokio::{sync::oneshot, time::Instant};

use super::{
    clock::{Millis, millis},
    config::HubConfig,
    environment_index::ShardId,
    lifetime,
    reach::Reach,
    report::{ChangeIds, HubReport},
    request::Request,
    state_offer::StateOffer,
};
use crate::{
    access::Access,
    change::{EnvironmentKey, Time},
    store::{ClientId, Store},
    support::{mailbox::Mailbox, reloading::Reloading},
};

#[derive(Clone)]
pub struct Hub(pub(super) Arc<HubState>);

pub(super) struct HubState {
    pub store: Arc<Store>,
    pub access: Reloading<Arc<Access>>,
    pub timing: HubConfig,
    pub started: Instant,
    pub requests: Mailbox<Request>,
    next_client: AtomicU64,
    next_shard: AtomicU64,
}

impl Hub {
    pub(super) fn new(
        store: Arc<Store>,
        access: Reloading<Arc<Access>>,
        timing: HubConfig,
    ) -> Self {
        Self(Arc::new(HubState {
            store,
            access,
            timing,
            started: Instant::now(),
            requests: Mailbox::default(),
            next_client: AtomicU64::new(1),
            next_shard: AtomicU64::new(0),
        }))
    }

    /// Ends all streams, evenly over `window`. Each keeps receiving until it ends.
    pub fn drain(&self, window: Duration) {
        self.0.requests.post(Request::Drain(self.now()..self.now() + millis(window)));
    }

    /// Tells this node's clients of a change that could not be stored. Their event has no id.
    pub fn announce_locally(&self, key: EnvironmentKey, time: Time) {
        self.0.requests.post(Request::ChangedLocally(key, time));
    }

    /// Replaces the environment's last offer.
    pub fn offer(&self, key: EnvironmentKey, offer: StateOffer) {
        self.0.requests.post(Request::Offer(key, offer.into()));
    }

    /// When an HTTP/2 connection should stop taking streams, or those that end of old age would
    /// come straight back to this node.
    pub fn connection_age(&self) -> Option<Duration> {
        self.0
            .timing
            .max_stream_age
            .map(|age| Duration::from_millis(lifetime::earliest_end(millis(age))))
    }

    pub async fn report(&self) -> HubReport {
        let (reply, report) = oneshot::channel();
        self.0.requests.post(Request::HubReport(reply));
        report.await.unwrap_or_default()
    }

    /// One for each id, in their order.
    pub async fn reach(&self, changes: Vec<ChangeIds>) -> Vec<Reach> {
        let (reply, reaches) = oneshot::channel();
        self.0.requests.post(Request::Reach(changes, reply));
        reaches.await.unwrap_or_default()
    }

    pub(super) fn next_shard(&self) -> ShardId {
        self.0.next_shard.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn now(&self) -> Millis {
        millis(self.0.started.elapsed())
    }

    pub(super) fn next_client(&self) -> ClientId {
        ClientId(self.0.next_client.fetch_add(1, Ordering::Relaxed))
    }
}
