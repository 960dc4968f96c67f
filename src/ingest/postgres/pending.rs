//! The notifications that have arrived and are not yet in the store.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::warn;

use super::config::Postgres;
use crate::{
    change::{Change, EnvironmentKey, Time},
    ingest::body,
    telemetry::METRICS,
};

/// In a store outage or a flood. Past this they are dropped, and count as a gap.
const MAX_KEPT: usize = 100_000;

/// What has been heard, and is not yet in the store.
#[derive(Default)]
pub struct PendingNotifications {
    pub queue: Mutex<Queue>,
    pub arrived: Notify,
}

#[derive(Default)]
pub struct Queue {
    pub items: VecDeque<PendingItem>,
    pub last_time: Time,
    /// Since the other nodes were last told of a gap.
    pub has_overflowed: bool,
}

pub enum PendingItem {
    Change(EnvironmentKey, Change),
    Gap(GapScope),
}

/// Which environments this node is to announce a gap to.
#[derive(Clone, Copy, PartialEq)]
pub enum GapScope {
    /// Those with a stream here, that neither the store nor the config file has heard of.
    Unknown,
    All,
}

impl PendingNotifications {
    pub fn notification(&self, source: &Postgres, payload: &str) {
        let mut queue = self.queue.lock();
        let now = queue.next_time();
        let report = |cause: body::BodyError| {
            METRICS.changes_invalid.inc();
            warn!(channel = source.channel, %cause, "a notification can't be read");
        };
        let Ok((key, change)) = body::parse_notification(payload, now).map_err(report) else {
            return;
        };
        if source.environments.as_ref().is_some_and(|listed| !listed.contains(&key)) {
            return;
        }
        if queue.items.len() >= MAX_KEPT {
            warn!(channel = source.channel, "100,000 notifications wait; counting them as a gap");
            queue.items = [PendingItem::Gap(GapScope::All)].into();
            queue.has_overflowed = true;
        }
        let change = change.map_err(report).unwrap_or_else(|()| Change::environment_wide(now, now));
        queue.items.push_back(PendingItem::Change(key, change));
        self.arrived.notify_one();
    }

    pub fn take_overflow(&self) -> bool {
        std::mem::take(&mut self.queue.lock().has_overflowed)
    }

    pub fn gap(&self, scope: GapScope) {
        let items = &mut self.queue.lock().items;
        if !matches!(items.back(), Some(PendingItem::Gap(last)) if [scope, GapScope::All].contains(last))
        {
            items.push_back(PendingItem::Gap(scope));
        }
        self.arrived.notify_one();
    }
}

impl Queue {
    /// No two alike, or a retry could take the change before for its own.
    pub fn next_time(&mut self) -> Time {
        self.last_time = Time::now().max(self.last_time.next());
        self.last_time
    }
}
