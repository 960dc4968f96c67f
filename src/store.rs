//! Keeps changes and hands them out.
//!
//! The hub sees every store through the same three things: [`News`] as it happens,
//! [`Store::latest`] to catch up, and [`Store::record`] to say what was written to whom.

mod append;
mod backlog;
mod bus;
mod embedded;
mod health;
mod hold;
mod jetstream;
mod record;

use std::{path::PathBuf, time::Duration};

pub use append::Origin;
pub use backlog::{Claimed, Letter, Parcel};
pub use bus::Bus;
use embedded::Embedded;
pub use health::{Condition, Health};
pub use hold::Hold;
use jetstream::JetStream;
pub use jetstream::{Delivery, JetStreamConfig, Login};
use tokio::sync::{mpsc, watch};

use crate::{
    change::{Change, EnvironmentKey, Epoch, Position, Stored},
    tasks::Tasks,
};

/// How many changes of each environment a store keeps.
const KEPT_PER_ENVIRONMENT: u64 = 64;
const NEWS_CAPACITY: usize = 1024;

pub enum Config {
    /// The folder of the store's file.
    Embedded(PathBuf),
    JetStream(JetStreamConfig),
}

/// What went wrong, and what to do about it. It holds no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(String);

impl StoreError {
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// A store's side of the promise: every change comes as `Change`, or is followed by `Resync`.
pub enum News {
    /// Changes may have been missed, so look every environment up. It is also the first news.
    Resync(Epoch),
    /// It may come twice, and a later change may come before it.
    Change { key: EnvironmentKey, stored: Stored, hold: Option<Hold> },
}

/// Names one stream for as long as the node runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// A line in a client's delivery record.
#[derive(Debug, PartialEq)]
pub enum Entry {
    /// The client's first event, which needs no acknowledgement, stands at `after`.
    Opened {
        client: ClientId,
        key: EnvironmentKey,
        after: Position,
    },
    /// The operating system took all bytes of an event that covers everything up to `through`.
    /// Nothing else leads to an acknowledgement on a client's consumer.
    Written {
        client: ClientId,
        through: Position,
    },
    Closed {
        client: ClientId,
    },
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
    ) -> Result<(Self, mpsc::Receiver<News>), StoreError> {
        let (news, received) = mpsc::channel(NEWS_CAPACITY);
        let (reporter, health) = health::channel();
        let backend = match config {
            Config::Embedded(dir) => {
                Backend::Embedded(Embedded::open(&dir, news, reporter, tasks)?)
            }
            Config::JetStream(config) => {
                Backend::JetStream(JetStream::start(config, news, reporter, tasks))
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
    pub fn backlog(&self, name: &str) -> mpsc::Receiver<Claimed<Parcel>> {
        let (parcels, received) = mpsc::channel(backlog::MOST_HELD);
        match &self.backend {
            Backend::Embedded(store) => store.backlog(name, parcels),
            Backend::JetStream(store) => store.backlog(name, parcels),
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
    pub fn inbox(&self) -> mpsc::Receiver<Claimed<Letter>> {
        let (letters, received) = mpsc::channel(1);
        if let Backend::JetStream(store) = &self.backend {
            store.inbox(letters);
        }
        received
    }

    pub fn bus(&self) -> Bus {
        let Backend::JetStream(store) = &self.backend else { return Bus::alone() };
        let (bus, end) = Bus::pair();
        store.bus(end);
        bus
    }

    /// Whether each client has a delivery record, so that [`Store::record`] does anything.
    pub fn keeps_records(&self) -> bool {
        matches!(&self.backend, Backend::JetStream(store) if store.keeps_records())
    }

    pub fn record(&self, entries: Vec<Entry>) {
        if let Backend::JetStream(store) = &self.backend {
            store.record(entries);
        }
    }

    pub fn health(&self) -> &watch::Receiver<Health> {
        &self.health
    }

    /// Leaves the store tidy: the node's consumers deleted, or the file closed.
    pub async fn close(&self, patience: Duration) {
        let closing = async {
            match &self.backend {
                Backend::Embedded(store) => store.close().await,
                Backend::JetStream(store) => store.close().await,
            }
        };
        if tokio::time::timeout(patience, closing).await.is_err() {
            tracing::warn!("the store did not answer in time; it will tidy up by itself");
        }
    }
}
