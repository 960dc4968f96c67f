//! The task between the store and the shards. It does the [`EnvironmentIndex`]'s I/O.

use std::{collections::VecDeque, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, interval},
};

use super::{
    clock::Millis,
    environment_index::{EnvironmentIndex, ShardMessage},
    handle::Hub,
    lifetime::{MAX_TIME_WITHOUT_STORE, NodeState},
    report::HubReport,
    request::Request,
};
use crate::{
    change::{EnvironmentKey, Stored},
    store::{Condition, StoreEvent},
    telemetry::METRICS,
};

const TICK: Duration = Duration::from_secs(1);
const AUDIT_EVERY: Duration = Duration::from_secs(5);
/// An audit that overtook the changes on their way would make a gap of them.
const AUDIT_LAG: Duration = Duration::from_secs(1);
const MAX_LOOKUPS_IN_FLIGHT: usize = 48;
const CHANGES_IN_REPORT: usize = 100;
const EVENTS_PER_TURN: usize = 256;
const SHARDS_PER_TURN: usize = 16;

#[derive(Default)]
struct Dispatcher {
    index: EnvironmentIndex,
    /// Of any environment, for the console.
    last_changes: VecDeque<(EnvironmentKey, Stored)>,
    /// A lookup failed, so the rest wait for the next tick or resync.
    lookups_paused: bool,
    store_lost_at: Option<Millis>,
    is_store_lost: bool,
    draining: bool,
}

pub async fn run(
    hub: Hub,
    mut events: mpsc::Receiver<StoreEvent>,
    observe: impl Fn(&StoreEvent),
) -> Result<(), String> {
    let store = &hub.0.store;
    let mut dispatcher = Dispatcher::default();
    let mut lookups = FuturesUnordered::new();
    let mut batch = Vec::new();
    let mut access = hub.0.access.clone();
    let [mut ticks, mut audits] = [TICK, AUDIT_EVERY].map(|period| {
        let mut timer = interval(period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    loop {
        while !dispatcher.lookups_paused
            && lookups.len() < MAX_LOOKUPS_IN_FLIGHT
            && let Some(lookup) = dispatcher.index.next_lookup()
        {
            lookups.push(async move {
                let answer = store.latest(&lookup.key).await;
                if lookup.is_audit && answer.is_ok() {
                    tokio::time::sleep(AUDIT_LAG).await;
                }
                (answer, lookup)
            });
        }
        let has_more_shards = dispatcher.index.notify(SHARDS_PER_TURN);
        tokio::select! {
            1.. = events.recv_many(&mut batch, EVENTS_PER_TURN) => {
                for event in batch.drain(..) {
                    observe(&event);
                    dispatcher.on_store_event(event);
                }
            }
            requests = hub.0.requests.receive() => {
                requests.into_iter().for_each(|request| dispatcher.on_request(request));
                METRICS.environments.set(dispatcher.index.len() as i64);
            }
            Some((answer, lookup)) = lookups.next() => {
                dispatcher.lookups_paused |= !dispatcher.index.looked_up(lookup, answer);
            }
            _ = ticks.tick() => {
                let is_down = matches!(store.health().borrow().condition, Condition::Down(_));
                dispatcher.tick(hub.now(), is_down);
            }
            _ = access.next() => dispatcher.index.broadcast(|| ShardMessage::AccessChanged),
            _ = audits.tick() => dispatcher.index.audit(),
            () = tokio::task::yield_now(), if has_more_shards => {}
        }
    }
}

impl Dispatcher {
    fn on_store_event(&mut self, event: StoreEvent) {
        match event {
            StoreEvent::Change { key, stored, guard } => {
                self.remember(&key, &stored);
                self.index.changed(key, stored, guard);
            }
            StoreEvent::Resync(epoch) => {
                METRICS.store_resyncs.inc();
                self.lookups_paused = false;
                self.index.resync(epoch);
            }
        }
    }

    /// Any consumer may bring a change, so it can come more than once.
    fn remember(&mut self, key: &EnvironmentKey, stored: &Stored) {
        if self.last_changes.iter().rev().any(|(_, known)| known.id() == stored.id()) {
            return;
        }
        if self.last_changes.len() == CHANGES_IN_REPORT {
            self.last_changes.pop_front();
        }
        self.last_changes.push_back((key.clone(), stored.clone()));
    }

    fn on_request(&mut self, request: Request) {
        match request {
            Request::Watch { key, shard, handle } => self.index.watch(key, shard, handle),
            Request::HubReport(reply) => {
                let changes = self.last_changes.iter().cloned().collect();
                reply.send(HubReport { clients: self.index.subscriber_counts(), changes }).ok();
            }
            Request::Reach(changes, reply) => {
                let reaches = changes.iter().flat_map(|(key, ids)| self.index.reach(key, ids));
                reply.send(reaches.collect()).ok();
            }
            Request::Unwatch { key, shard } => self.index.unwatch(&key, shard),
            Request::ChangedLocally(key, time) => self.index.changed_locally(key, time),
            Request::Offer(key, offer) => self.index.offer(key, offer),
            Request::Drain(window) => {
                self.draining = true;
                self.index.set_node_state(NodeState::Draining(window));
            }
        }
    }

    fn tick(&mut self, now: Millis, store_is_down: bool) {
        self.lookups_paused = false;
        self.store_lost_at = store_is_down.then(|| self.store_lost_at.unwrap_or(now));
        // Shards hear a little early, or the streams that are due first would end together.
        let since = self.store_lost_at.filter(|since| now + 2000 >= since + MAX_TIME_WITHOUT_STORE);
        if since.is_some() && !self.is_store_lost {
            tracing::warn!(
                "a minute without the store; ending streams so that they can try another node"
            );
        }
        self.is_store_lost = since.is_some();
        if !self.draining {
            self.index.set_node_state(
                since.map_or(NodeState::Running, |since| NodeState::StoreLost { since }),
            );
        }
    }
}
