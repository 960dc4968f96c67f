//! The store of any number of nodes: one JetStream stream, with a subject per environment.
//!
//! The [`supervisor`] keeps the stream and the [`node_consumer`] alive. In `per-client` delivery,
//! [`client_consumers`] keeps a consumer for each client beside that. No client ever waits for
//! its consumer, so losing one loses a delivery record and never a delivery.

mod advice;
mod api;
mod append_locks;
mod backlog;
mod bucket;
mod bus;
mod change_stream;
mod complaints;
mod config;
mod connection;
mod durable;
mod failover;
mod heads;
mod held_messages;
mod inbox;
mod login;
mod node_consumer;
mod node_list;
mod per_client;
mod publish;
mod queue;
mod session;
mod shared;
mod side_connection;
mod stream_creation;
mod subjects;
mod supervisor;
mod write_check;

use std::sync::{Arc, OnceLock, atomic::AtomicBool};

use append_locks::AppendLocks;
pub use config::{Delivery, JetStreamConfig, Login, UserKey};
use heads::Heads;
use parking_lot::Mutex;
use shared::Shared;
use subjects::Subjects;
use tokio::{
    sync::{Notify, mpsc, watch},
    time::Instant,
};

use super::{
    error::StoreError,
    events::{DeliveryEvent, StoreEvent},
    health::Reporter,
};
use crate::{
    change::{EnvironmentKey, Epoch, Stored},
    support::{mailbox::Mailbox, tasks::Tasks},
};

pub struct JetStream {
    node: Arc<Shared>,
    /// Each task holds a receiver until it has tidied up.
    closing: watch::Sender<bool>,
}

impl JetStream {
    pub fn start(
        config: JetStreamConfig,
        events: mpsc::Sender<StoreEvent>,
        health: Reporter,
        tasks: &mut Tasks,
    ) -> Self {
        let name = format!("{:012x}", fastrand::u64(..1 << 48));
        tracing::info!(
            store = "jetstream",
            delivery = if config.delivery == Delivery::Shared { "shared" } else { "per-client" },
            servers = config.servers.join(","),
            stream = config.namespace,
            node = name,
            "store chosen"
        );
        let node = Arc::new(Shared {
            subjects: Subjects::new(&config.namespace),
            has_one_connection: config.one_connection.into(),
            config,
            name,
            session: watch::Sender::new(None),
            check_now: Notify::new(),
            write_failed: AtomicBool::new(false),
            needs_consumer_room: AtomicBool::new(false),
            lacks_servers_since: OnceLock::new(),
            changed_at: Mutex::new(Instant::now()),
            heads: Heads::default(),
            append_locks: AppendLocks::default(),
            delivery_events: Mailbox::default(),
            events,
            health,
        });
        let store = Self { node, closing: watch::Sender::new(false) };
        tasks.spawn(supervisor::run(Arc::clone(&store.node), store.closing.subscribe()));
        if store.keeps_records() {
            tasks.spawn(per_client::run(Arc::clone(&store.node), store.closing.subscribe()));
        }
        store
    }

    pub async fn latest(&self, key: &EnvironmentKey) -> Result<Option<Stored>, StoreError> {
        let session = self.node.session()?;
        Ok(heads::read(&session, &self.node.subjects.of(key)).await?.latest)
    }

    pub async fn recent(
        &self,
        key: &EnvironmentKey,
        count: usize,
    ) -> Result<Vec<Stored>, StoreError> {
        let session = self.node.session()?;
        let mut changes = Vec::from_iter(self.latest(key).await?);
        while let Some(last) = changes.last().filter(|_| changes.len() < count)
            && let Some(earlier) = heads::before(&session, last).await?
        {
            changes.push(earlier);
        }
        Ok(changes)
    }

    pub async fn environments(&self) -> Result<Vec<EnvironmentKey>, StoreError> {
        Ok(change_stream::environments(&self.node.session()?.api, &self.node.subjects).await?)
    }

    pub fn epoch(&self) -> Option<Epoch> {
        self.node.session.borrow().as_ref().map(|session| session.epoch)
    }

    pub fn keeps_records(&self) -> bool {
        self.node.config.delivery == Delivery::PerClient
    }

    pub fn record(&self, delivery_events: Vec<DeliveryEvent>) {
        self.node.delivery_events.post_all(delivery_events);
    }

    /// [`close`](Self::close) waits for it to end.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let running = self.closing.subscribe();
        tokio::spawn(async move {
            task.await;
            drop(running);
        });
    }

    pub async fn close(&self) {
        self.closing.send_replace(true);
        self.closing.closed().await;
        // Acknowledgements are only queued. NATS has read them once it has answered something later.
        if let Ok(session) = self.node.session() {
            change_stream::find(&session.api).await.ok();
        }
    }
}
