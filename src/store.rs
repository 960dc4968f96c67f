//! Keeps changes and hands them out.
//!
//! The hub sees every store through the same three things: [`StoreEvent`] as it happens,
//! [`Store::latest`] to catch up, and [`Store::record`] to say what was written to whom.

mod ack_guard;
mod append;
mod backlog;
mod bucket;
mod bus;
mod embedded;
mod error;
mod events;
mod health;
mod jetstream;
mod node_list;
mod record;

use std::{path::PathBuf, time::Duration};

pub use ack_guard::AckGuard;
pub use append::Origin;
pub use backlog::{Claimed, InboxMessage, QueuedChange};
pub use bucket::{BucketEntry, BucketWrite, KEPT_FOR, REWRITE_EVERY};
pub use bus::{Bus, BusSender};
use embedded::Embedded;
pub use error::StoreError;
pub use events::{ClientId, DeliveryEvent, StoreEvent};
pub use health::Condition;
use health::Health;
use jetstream::JetStream;
pub use jetstream::{Delivery, JetStreamConfig, Login, UserKey};
pub use node_list::NodeList;
use tokio::sync::{mpsc, watch};

use crate::{
    change::{Change, EnvironmentKey, Epoch, Stored},
    support::tasks::Tasks,
};

const MAX_WAITING_EVENTS: usize = 1024;

pub enum Config {
    /// The folder of the store's file.
    Embedded(PathBuf),
    JetStream(Box<JetStreamConfig>),
}

pub struct Store {
    backend: Backend,
    health: watch::Receiver<Health>,
}

enum Backend {
    Embedded(Embedded),
    JetStream(JetStream),
}

impl Store {
    /// Does not wait for NATS: [`Store::health`] tells when it is there.
    pub fn open(
        config: Config,
        tasks: &mut Tasks,
    ) -> Result<(Self, mpsc::Receiver<StoreEvent>), StoreError> {
        let (events, received) = mpsc::channel(MAX_WAITING_EVENTS);
        let (reporter, health) = health::channel();
        let backend = match config {
            Config::Embedded(dir) => {
                Backend::Embedded(Embedded::open(&dir, events, reporter, tasks)?)
            }
            Config::JetStream(config) => {
                Backend::JetStream(JetStream::start(*config, events, reporter, tasks))
            }
        };
        Ok((Self { backend, health }, received))
    }

    /// Returns the environment's latest change: this one, unless the store had it already.
    /// If this is cancelled, the change may or may not be stored.
    pub async fn append(
        &self,
        key: &EnvironmentKey,
        change: &Change,
        origin: Origin,
    ) -> Result<Stored, StoreError> {
        match &self.backend {
            Backend::Embedded(store) => store.append(key, change, origin).await,
            Backend::JetStream(store) => store.append(key, change, origin).await,
        }
    }

    pub async fn latest(&self, key: &EnvironmentKey) -> Result<Option<Stored>, StoreError> {
        match &self.backend {
            Backend::Embedded(store) => store.latest(key).await,
            Backend::JetStream(store) => store.latest(key).await,
        }
    }

    /// Up to `count` of the environment's last changes, newest first.
    pub async fn recent(
        &self,
        key: &EnvironmentKey,
        count: usize,
    ) -> Result<Vec<Stored>, StoreError> {
        match &self.backend {
            Backend::Embedded(store) => store.recent(key, count).await,
            Backend::JetStream(store) => store.recent(key, count).await,
        }
    }

    /// Every environment that has had a change.
    pub async fn environments(&self) -> Result<Vec<EnvironmentKey>, StoreError> {
        match &self.backend {
            Backend::Embedded(store) => store.environments().await,
            Backend::JetStream(store) => store.environments().await,
        }
    }

    /// The same on all nodes of an install, and on no other. `None` until the store is reached.
    pub fn epoch(&self) -> Option<Epoch> {
        match &self.backend {
            Backend::Embedded(store) => Some(store.epoch()),
            Backend::JetStream(store) => store.epoch(),
        }
    }

    /// Every change since a node first asked for `name`, each for one node to deal with. A change
    /// comes again, here or elsewhere, unless it is settled.
    pub fn backlog(&self, name: &str) -> mpsc::Receiver<Claimed<QueuedChange>> {
        let (changes, received) = mpsc::channel(backlog::MAX_HELD);
        match &self.backend {
            Backend::Embedded(store) => store.backlog(name, changes),
            Backend::JetStream(store) => store.backlog(name, changes),
        }
        received
    }

    pub async fn forget_backlog(&self, name: &str) {
        match &self.backend {
            Backend::Embedded(store) => store.forget_backlog(name),
            Backend::JetStream(store) => store.forget_backlog(name).await,
        }
    }

    /// What publishers send straight to NATS, in order, each for one node to take in.
    pub fn inbox(&self) -> mpsc::Receiver<Claimed<InboxMessage>> {
        let (messages, received) = mpsc::channel(1);
        if let Backend::JetStream(store) = &self.backend {
            store.inbox(messages);
        }
        received
    }

    pub fn bus(&self, topic: &'static str) -> Bus {
        let Backend::JetStream(store) = &self.backend else { return Bus::alone() };
        let (bus, end) = Bus::pair();
        store.bus(topic, end);
        bus
    }

    /// Whether other nodes may use this store.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::JetStream(_))
    }

    /// Returns the install's nodes after `edit`, which runs again if another node wrote first. A
    /// store that is not shared keeps no list.
    pub async fn edit_nodes(&self, edit: impl Fn(&mut NodeList)) -> Result<NodeList, StoreError> {
        match &self.backend {
            Backend::Embedded(_) => Ok(NodeList::new()),
            Backend::JetStream(store) => store.edit_nodes(edit).await,
        }
    }

    /// Reads from the [`bucket`].
    pub async fn get(&self, key: &str) -> Result<Option<BucketEntry>, StoreError> {
        match &self.backend {
            Backend::Embedded(store) => store.bucket.get(key).await,
            Backend::JetStream(store) => store.get(key).await,
        }
    }

    /// Returns the key's new revision, or `None` if it did not have the expected one.
    pub async fn put(&self, write: BucketWrite<'_>) -> Result<Option<u64>, StoreError> {
        match &self.backend {
            Backend::Embedded(store) => store.bucket.put(write).await,
            Backend::JetStream(store) => store.put(write).await,
        }
    }

    /// Removes every key that starts with `prefix` and a dot.
    pub async fn remove_under(&self, prefix: &str) -> Result<(), StoreError> {
        match &self.backend {
            Backend::Embedded(store) => store.bucket.remove_under(prefix).await,
            Backend::JetStream(store) => store.remove_under(prefix).await,
        }
    }

    pub fn max_value_bytes(&self) -> usize {
        match &self.backend {
            Backend::Embedded(_) => usize::MAX,
            Backend::JetStream(store) => store.max_value_bytes(),
        }
    }

    /// Whether each client has a delivery record, so that [`Store::record`] does anything.
    pub fn keeps_records(&self) -> bool {
        matches!(&self.backend, Backend::JetStream(store) if store.keeps_records())
    }

    pub fn record(&self, entries: Vec<DeliveryEvent>) {
        if let Backend::JetStream(store) = &self.backend {
            store.record(entries);
        }
    }

    pub fn health(&self) -> &watch::Receiver<Health> {
        &self.health
    }

    /// Leaves the store tidy: the node's consumers deleted, or the file closed.
    pub async fn close(&self, timeout: Duration) {
        let closing = async {
            match &self.backend {
                Backend::Embedded(store) => store.close().await,
                Backend::JetStream(store) => store.close().await,
            }
        };
        if tokio::time::timeout(timeout, closing).await.is_err() {
            tracing::warn!("the store did not answer in time; it will tidy up by itself");
        }
    }
}
