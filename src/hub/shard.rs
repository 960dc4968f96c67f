//! A shard is the subscribers whose sockets one task owns. This file connects their
//! [`SubscriberSet`] to the dispatcher, the store and the clock.

use std::{pin::Pin, sync::Arc, task::Context, time::Duration};

use tokio::time::Sleep;

use super::{
    environment_index::{ShardHandle, ShardId, ShardMessage},
    handle::Hub,
    request::Request,
    subscriber_set::{Counts, SubscriberId, SubscriberSet, WatchChange},
    subscription::Subscription,
    writer::{ClientWriter, WriteStatus},
};
use crate::{access::Access, change::Time, support::mailbox::Mailbox, telemetry::METRICS};

/// Acknowledging competes with writing for the same cores, so it waits for a quiet moment, or
/// for this many entries.
const MAX_ENTRIES_KEPT_BACK: usize = 65_536;

/// Its owner calls [`work`](Self::work) each time that its task is polled, then whatever its
/// sockets call for, then [`end_turn`](Self::end_turn).
pub struct Shard<W: ClientWriter> {
    hub: Hub,
    id: ShardId,
    subscribers: SubscriberSet<W>,
    inbox: Mailbox<ShardMessage>,
    /// What its streams were last checked against.
    access: Arc<Access>,
    timer: Pin<Box<Sleep>>,
}

impl<W: ClientWriter> Shard<W> {
    pub fn new(hub: &Hub) -> Self {
        Self {
            hub: hub.clone(),
            id: hub.next_shard(),
            subscribers: SubscriberSet::new(hub.0.timing, hub.0.store.keeps_records()),
            inbox: Mailbox::default(),
            access: hub.0.access.current(),
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
        }
    }

    pub fn ids(&self) -> Vec<SubscriberId> {
        self.subscribers.ids()
    }

    /// Makes about `writes` of the writes that are due. Half a millisecond's worth is a good turn.
    pub fn work(&mut self, cx: &Context<'_>, writes: usize) {
        self.subscribers.set_clock(self.hub.now());
        let messages = self.inbox.take(cx);
        // On any notice, because a shard that was not yet watching is told of no change in it.
        if !messages.is_empty() {
            let earlier = std::mem::replace(&mut self.access, self.hub.0.access.current());
            if !Arc::ptr_eq(&earlier, &self.access) {
                self.subscribers.check_access(&self.access);
            }
        }
        for message in messages {
            match message {
                ShardMessage::Latest { key, recent, tallies, round } => {
                    self.subscribers.update(&key, recent, &tallies, round)
                }
                ShardMessage::Offer(key, offer) => self.subscribers.offer(&key, offer),
                ShardMessage::NodeState(node_state) => self.subscribers.set_node_state(node_state),
                ShardMessage::AccessChanged => {}
            }
        }
        self.subscribers.work(writes);
    }

    pub fn join(&mut self, subscription: Subscription, writer: impl FnOnce(SubscriberId) -> W) {
        self.subscribers.join(
            self.hub.next_client(),
            subscription,
            &self.hub.0.access.current(),
            writer,
        );
    }

    /// Asks the writer in `id` how its last write stands. By now the id may be another's.
    pub fn progress(&mut self, id: SubscriberId, check: impl FnOnce(&mut W) -> WriteStatus) {
        self.subscribers.progress(id, check);
    }

    /// Reports what happened. Returns false if there is more to do, after other tasks' turn.
    pub fn end_turn(&mut self, cx: &mut Context<'_>) -> bool {
        let is_busy = self.subscribers.is_busy();
        self.report(is_busy);
        let Some(timer_due) = self.subscribers.next_timer().filter(|_| !is_busy) else {
            return !is_busy;
        };
        let deadline = self.hub.0.started + Duration::from_millis(timer_due);
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
        self.timer.as_mut().poll(cx).is_pending()
    }

    fn report(&mut self, is_busy: bool) {
        let effects = self.subscribers.effects();
        if !effects.watch_changes.is_empty() {
            let shard = self.id;
            let requests =
                std::mem::take(&mut effects.watch_changes).into_iter().map(|change| match change {
                    WatchChange::Began(key, status) => {
                        let handle = ShardHandle { inbox: self.inbox.clone(), status };
                        Request::Watch { key, shard, handle }
                    }
                    WatchChange::Ended(key) => Request::Unwatch { key, shard },
                });
            self.hub.0.requests.post_all(requests);
        }
        if effects.delivery_events.len() > if is_busy { MAX_ENTRIES_KEPT_BACK } else { 0 } {
            self.hub.0.store.record(std::mem::take(&mut effects.delivery_events));
        }
        count(std::mem::take(&mut effects.counts));
    }
}

impl<W: ClientWriter> Drop for Shard<W> {
    fn drop(&mut self) {
        self.subscribers.clear();
        self.report(false);
    }
}

fn count(counts: Counts) {
    for (counter, amount) in [
        (&METRICS.events_written, counts.events),
        (&METRICS.repeats_written, counts.repeats),
        (&METRICS.heartbeats_written, counts.heartbeats),
        (&METRICS.streams_left, counts.left),
        (&METRICS.streams_ended, counts.ended),
        (&METRICS.streams_stalled, counts.stalled),
    ] {
        if amount > 0 {
            counter.inc_by(amount);
        }
    }
    if counts.deliveries.is_empty() && counts.progress.is_empty() {
        return;
    }
    let now = Time::now();
    counts.progress.iter().for_each(|(tally, progress)| tally.add_progress(*progress, now));
    if !counts.deliveries.is_empty() {
        let histogram = METRICS.delivery_seconds.local();
        for (accepted_at, clients) in counts.deliveries {
            let seconds = now.since(accepted_at).as_secs_f64();
            (0..clients).for_each(|_| histogram.observe(seconds));
        }
    }
}
