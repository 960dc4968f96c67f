//! The store of any number of nodes: one JetStream stream, with a subject per environment.
//!
//! The [`supervisor`] keeps the stream and the node's [`feed`] of changes alive. In `per-client`
//! delivery, [`consumers`] keeps a consumer for each client beside that. No client ever waits for
//! its consumer, so losing one loses a delivery record and never a delivery.

mod api;
mod backlog;
mod bus;
mod connection;
mod consumers;
mod durable;
mod failover;
mod feed;
mod heads;
mod inbox;
mod ledger;
mod pace;
mod publish;
mod queue;
mod stream;
mod subjects;
mod supervisor;
mod write_check;

use std::{
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use api::Api;
use async_nats::ConnectOptions;
use heads::Heads;
use publish::Turns;
use subjects::Subjects;
use tokio::sync::{Notify, mpsc, watch};

use super::{Entry, News, StoreError, health::Reporter};
use crate::{
    change::{EnvironmentKey, Epoch, Stored},
    mailbox::Mailbox,
    tasks::Tasks,
};

pub struct JetStreamConfig {
    /// Without credentials.
    pub servers: Vec<String>,
    pub login: Option<Login>,
    pub ca: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<[PathBuf; 2]>,
    pub namespace: String,
    pub replicas: Option<usize>,
    pub delivery: Delivery,
    /// The longest that a change can wait to be written to a client that is still connected.
    pub longest_write: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Delivery {
    PerClient,
    Shared,
}

/// It has no `Debug`, so it can't be logged.
#[derive(PartialEq)]
pub enum Login {
    Password(String, String),
    Token(String),
    Creds(String),
}

impl Login {
    pub fn from_creds(creds: &str) -> Option<Self> {
        ConnectOptions::with_credentials(creds).ok().map(|_| Self::Creds(creds.to_owned()))
    }
}

pub struct JetStream {
    node: Arc<Node>,
    /// Each task holds a receiver until it has tidied up.
    closing: watch::Sender<bool>,
}

/// What the store's tasks share.
struct Node {
    config: JetStreamConfig,
    subjects: Subjects,
    /// Leads the names of this node's consumers.
    name: String,
    /// `None` until the stream has been seen.
    session: watch::Sender<Option<Session>>,
    /// Has the supervisor look at once, rather than at its next round.
    doubt: Notify,
    /// A change could not be stored, so a trial write is due.
    write_failed: AtomicBool,
    heads: Heads,
    turns: Turns,
    entries: Mailbox<Entry>,
    news: mpsc::Sender<News>,
    health: Reporter,
}

/// Lasts while the connection does, and the stream neither starts anew nor goes back in time.
#[derive(Clone)]
struct Session {
    api: Arc<Api>,
    epoch: Epoch,
    /// The stream's last sequence when the node first saw this epoch.
    first_seen_at: u64,
    /// Counts the node's sessions.
    number: u64,
}

impl JetStream {
    pub fn start(
        config: JetStreamConfig,
        news: mpsc::Sender<News>,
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
        let node = Arc::new(Node {
            subjects: Subjects::new(&config.namespace),
            config,
            name,
            session: watch::Sender::new(None),
            doubt: Notify::new(),
            write_failed: AtomicBool::new(false),
            heads: Heads::default(),
            turns: Turns::default(),
            entries: Mailbox::default(),
            news,
            health,
        });
        let store = Self { node, closing: watch::Sender::new(false) };
        tasks.spawn(supervisor::run(Arc::clone(&store.node), store.closing.subscribe()));
        if store.keeps_records() {
            tasks.spawn(consumers::run(Arc::clone(&store.node), store.closing.subscribe()));
        }
        store
    }

    pub async fn latest(&self, key: &EnvironmentKey) -> Result<Option<Stored>, StoreError> {
        let session = self.node.session()?;
        Ok(heads::read(&session, &self.node.subjects.of(key)).await?.latest)
    }

    pub async fn environments(&self) -> Result<Vec<EnvironmentKey>, StoreError> {
        Ok(stream::environments(&self.node.session()?.api, &self.node.subjects).await?)
    }

    pub fn epoch(&self) -> Option<Epoch> {
        self.node.session.borrow().as_ref().map(|session| session.epoch)
    }

    pub fn keeps_records(&self) -> bool {
        self.node.config.delivery == Delivery::PerClient
    }

    pub fn record(&self, entries: Vec<Entry>) {
        self.node.entries.post_all(entries);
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
            stream::find(&session.api).await.ok();
        }
    }
}

impl Node {
    async fn wait_for_session(&self) -> Session {
        let mut sessions = self.session.subscribe();
        loop {
            if let Some(session) = sessions.borrow_and_update().clone() {
                return session;
            }
            sessions.changed().await.ok();
        }
    }

    async fn session_ended(&self, session: &Session) {
        let is_another =
            |now: &Option<Session>| now.as_ref().is_none_or(|now| now.number != session.number);
        self.session.subscribe().wait_for(is_another).await.ok();
    }

    fn session(&self) -> Result<Session, StoreError> {
        self.session.borrow().clone().ok_or_else(|| {
            let fault = self.health.subscribe().borrow().fault().cloned();
            fault.unwrap_or_else(|| StoreError::new("the stream is not ready"))
        })
    }
}

/// Resolves once the store is closing.
async fn closed(closing: &mut watch::Receiver<bool>) {
    closing.wait_for(|closing| *closing).await.ok();
}
