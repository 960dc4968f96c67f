//! Changes that a PostgreSQL database announces with `NOTIFY`.
//!
//! A notification has no id, so copies that several nodes heard could not be told from a repeat.
//! One node listens at a time: the one that holds an advisory lock. Whoever takes the lock over
//! can't know what was sent in between, and announces a change to every environment. It has the
//! other nodes do so too, for environments that only they know of.

mod database;
mod listener;
mod tls;

use std::{
    cmp::Reverse,
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

pub use database::Database;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::warn;

use super::{Node, RETRY_EVERY, body, insist};
use crate::{
    change::{Change, EnvironmentKey, Time},
    store::{Origin, Store},
    telemetry::{METRICS, Raised},
};

/// In a store outage or a flood. Past this they are dropped, and count as a gap.
const MOST_KEPT: usize = 100_000;
/// Anyone can make a key up, and a change announced for it stays in the store.
const MOST_UNKNOWN_ENVIRONMENTS: usize = 1000;
const RECONNECT_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub struct Postgres {
    pub database: Database,
    pub channel: String,
    /// Those that the database speaks for. By default, all.
    pub environments: Option<BTreeSet<EnvironmentKey>>,
}

/// What has been heard, and is not yet in the store.
#[derive(Default)]
struct Heard {
    queue: Mutex<Queue>,
    arrived: Notify,
}

#[derive(Default)]
struct Queue {
    items: VecDeque<Item>,
    last_time: Time,
    /// Since the other nodes were last told of a gap.
    has_overflowed: bool,
}

enum Item {
    Change(EnvironmentKey, Change),
    Gap(Reach),
}

/// Which environments this node is to announce a gap to.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    /// Those with a stream here, that neither the store nor the config file has heard of.
    Unknown,
    All,
}

impl Postgres {
    pub async fn run(&self, node: &Node) {
        let heard = Heard::default();
        tokio::join!(self.keep_listening(&node.store, &heard), self.pass_on(node, &heard));
    }

    async fn keep_listening(&self, store: &Store, heard: &Heard) {
        let mut down = None;
        loop {
            let Err(cause) = listener::attend(self, store, heard, || down = None).await else {
                continue;
            };
            if down.as_ref().is_none_or(|(said, _)| *said != cause) {
                warn!(channel = self.channel, cause, "cannot listen to PostgreSQL");
                down = Some((cause, Raised::new(&METRICS.databases_down)));
            }
            tokio::time::sleep(RECONNECT_EVERY.mul_f32(0.5 + fastrand::f32() / 2.0)).await;
        }
    }

    async fn pass_on(&self, node: &Node, heard: &Heard) {
        let store = &node.store;
        loop {
            let item = heard.queue.lock().items.pop_front();
            match item {
                None => heard.arrived.notified().await,
                Some(Item::Change(key, change)) => insist(store, &key, &change, Origin::Here).await,
                Some(Item::Gap(reach)) => {
                    for key in self.exposed(node, reach).await {
                        let now = heard.queue.lock().next_time();
                        insist(store, &key, &Change::environment_wide(now, now), Origin::Here)
                            .await;
                    }
                }
            }
        }
    }

    /// The environments that may have missed a notification.
    async fn exposed(&self, node: &Node, reach: Reach) -> Vec<EnvironmentKey> {
        if let Some(listed) = &self.environments {
            return listed.iter().filter(|_| reach == Reach::All).cloned().collect();
        }
        let mut watched = node.hub.census().await.clients;
        let mut known = loop {
            match node.store.environments().await {
                Ok(stored) => break BTreeSet::from_iter(stored),
                Err(_) => tokio::time::sleep(RETRY_EVERY).await,
            }
        };
        known.extend(node.access.current().environments().cloned());
        watched.retain(|(key, _)| !known.contains(key));
        watched.sort_unstable_by_key(|(_, clients)| Reverse(*clients));
        let unknown = watched.into_iter().take(MOST_UNKNOWN_ENVIRONMENTS).map(|(key, _)| key);
        known.into_iter().filter(|_| reach == Reach::All).chain(unknown).collect()
    }
}

impl Heard {
    fn notification(&self, source: &Postgres, payload: &str) {
        let mut queue = self.queue.lock();
        let now = queue.next_time();
        let complain = |cause: body::BodyError| {
            METRICS.changes_invalid.inc();
            warn!(channel = source.channel, %cause, "a notification can't be read");
        };
        let Ok((key, change)) = body::parse_notification(payload, now).map_err(complain) else {
            return;
        };
        if source.environments.as_ref().is_some_and(|listed| !listed.contains(&key)) {
            return;
        }
        if queue.items.len() >= MOST_KEPT {
            warn!(channel = source.channel, "100,000 notifications wait; counting them as a gap");
            queue.items = [Item::Gap(Reach::All)].into();
            queue.has_overflowed = true;
        }
        let change =
            change.map_err(complain).unwrap_or_else(|()| Change::environment_wide(now, now));
        queue.items.push_back(Item::Change(key, change));
        self.arrived.notify_one();
    }

    fn take_overflow(&self) -> bool {
        std::mem::take(&mut self.queue.lock().has_overflowed)
    }

    fn gap(&self, reach: Reach) {
        let items = &mut self.queue.lock().items;
        if !matches!(items.back(), Some(Item::Gap(last)) if [reach, Reach::All].contains(last)) {
            items.push_back(Item::Gap(reach));
        }
        self.arrived.notify_one();
    }
}

impl Queue {
    /// No two alike, or a retry could take the change before for its own.
    fn next_time(&mut self) -> Time {
        self.last_time = Time::now().max(self.last_time.next());
        self.last_time
    }
}
