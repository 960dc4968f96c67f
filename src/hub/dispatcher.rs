//! The task between the store and the stations. It does the [`Directory`]'s I/O.

use std::{collections::VecDeque, ops::Range, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::{mpsc, oneshot},
    time::{MissedTickBehavior, interval},
};

use super::{
    Census, Hub, Millis,
    directory::{Directory, Notice, StationId, Watcher},
    lifetime::{HELD_WITHOUT_STORE, Outlook},
};
use crate::{
    change::{EnvironmentKey, Stored},
    store::{Condition, News},
    telemetry::METRICS,
};

const TICK: Duration = Duration::from_secs(1);
const AUDIT_EVERY: Duration = Duration::from_secs(5);
/// An audit that overtook the changes on their way would make a gap of them.
const AUDIT_LAG: Duration = Duration::from_secs(1);
const MOST_LOOKUPS_IN_FLIGHT: usize = 48;
const CHANGES_IN_CENSUS: usize = 100;
const NEWS_PER_TURN: usize = 256;
const STATIONS_PER_TURN: usize = 16;

pub enum Request {
    Watch { key: EnvironmentKey, station: StationId, watcher: Watcher },
    Unwatch { key: EnvironmentKey, station: StationId },
    Drain(Range<Millis>),
    Census(oneshot::Sender<Census>),
}

#[derive(Default)]
struct Dispatcher {
    directory: Directory,
    /// Of any environment, for the console.
    last_changes: VecDeque<(EnvironmentKey, Stored)>,
    /// A lookup failed, so the rest wait for the next tick or resync.
    lookups_paused: bool,
    store_lost_at: Option<Millis>,
    stranded: bool,
    draining: bool,
}

pub async fn run(hub: Hub, mut news: mpsc::Receiver<News>) -> Result<(), String> {
    let store = &hub.0.store;
    let mut dispatcher = Dispatcher::default();
    let mut lookups = FuturesUnordered::new();
    let mut heard = Vec::new();
    let mut access = hub.0.access.clone();
    let [mut ticks, mut audits] = [TICK, AUDIT_EVERY].map(|period| {
        let mut timer = interval(period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    loop {
        while !dispatcher.lookups_paused
            && lookups.len() < MOST_LOOKUPS_IN_FLIGHT
            && let Some(lookup) = dispatcher.directory.next_lookup()
        {
            lookups.push(async move {
                let answer = store.latest(&lookup.key).await;
                if lookup.is_audit && answer.is_ok() {
                    tokio::time::sleep(AUDIT_LAG).await;
                }
                (answer, lookup)
            });
        }
        let more_to_tell = dispatcher.directory.notify(STATIONS_PER_TURN);
        tokio::select! {
            1.. = news.recv_many(&mut heard, NEWS_PER_TURN) => {
                heard.drain(..).for_each(|news| dispatcher.hear(news));
            }
            requests = hub.0.requests.receive() => {
                requests.into_iter().for_each(|request| dispatcher.grant(request));
                METRICS.environments.set(dispatcher.directory.len() as i64);
            }
            Some((answer, lookup)) = lookups.next() => {
                dispatcher.lookups_paused |= !dispatcher.directory.looked_up(lookup, answer);
            }
            _ = ticks.tick() => {
                let is_down = matches!(store.health().borrow().condition, Condition::Down(_));
                dispatcher.tick(hub.now(), is_down);
            }
            _ = access.next() => dispatcher.directory.tell_all(|| Notice::AccessChanged),
            _ = audits.tick() => dispatcher.directory.audit(),
            () = tokio::task::yield_now(), if more_to_tell => {}
        }
    }
}

impl Dispatcher {
    fn hear(&mut self, news: News) {
        match news {
            News::Change { key, stored, hold } => {
                self.remember(&key, &stored);
                self.directory.changed(key, stored, hold);
            }
            News::Resync(epoch) => {
                METRICS.store_resyncs.inc();
                self.lookups_paused = false;
                self.directory.resync(epoch);
            }
        }
    }

    /// Any consumer may bring a change, so it can come more than once.
    fn remember(&mut self, key: &EnvironmentKey, stored: &Stored) {
        if self.last_changes.iter().rev().any(|(_, known)| known.id() == stored.id()) {
            return;
        }
        if self.last_changes.len() == CHANGES_IN_CENSUS {
            self.last_changes.pop_front();
        }
        self.last_changes.push_back((key.clone(), stored.clone()));
    }

    fn grant(&mut self, request: Request) {
        match request {
            Request::Watch { key, station, watcher } => self.directory.watch(key, station, watcher),
            Request::Census(reply) => {
                let changes = self.last_changes.iter().cloned().collect();
                reply.send(Census { clients: self.directory.headcounts(), changes }).ok();
            }
            Request::Unwatch { key, station } => self.directory.unwatch(&key, station),
            Request::Drain(window) => {
                self.draining = true;
                self.directory.set_outlook(Outlook::Draining(window));
            }
        }
    }

    fn tick(&mut self, now: Millis, store_is_down: bool) {
        self.lookups_paused = false;
        self.store_lost_at = store_is_down.then(|| self.store_lost_at.unwrap_or(now));
        // Stations hear a little early, or the streams that are due first would end together.
        let since = self.store_lost_at.filter(|since| now + 2000 >= since + HELD_WITHOUT_STORE);
        if since.is_some() && !self.stranded {
            tracing::warn!(
                "a minute without the store; ending streams so that they can try another node"
            );
        }
        self.stranded = since.is_some();
        if !self.draining {
            self.directory
                .set_outlook(since.map_or(Outlook::Steady, |since| Outlook::Stranded { since }));
        }
    }
}
