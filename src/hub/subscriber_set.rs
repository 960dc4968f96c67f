//! The streams of one shard: who is owed what, and when. It is handed the time and its writers,
//! so every rule here can be tested without waiting.

mod context;
mod effects;
mod id;
mod owed;
mod subscriber;
#[cfg(test)]
mod tests;
mod timers;
mod topic;

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use context::ShardContext;
use effects::Effects;
pub use effects::{Counts, WatchChange};
pub use id::SubscriberId;
use slab::Slab;
use subscriber::{CloseReason, Subscriber};
use timers::Timers;
use topic::Topic;

use super::{
    clock::{Millis, millis},
    config::HubConfig,
    lifetime::NodeState,
    reach::Tallies,
    recent_changes::RecentChanges,
    round_robin::{Round, RoundRobin},
    state_offer::StateOffer,
    subscription::{Payload, Subscription},
    writer::{ClientWriter, WriteStatus},
};
use crate::{access::Access, change::EnvironmentKey, store::ClientId};

pub struct SubscriberSet<W> {
    groups: Slab<SubscriberGroup<W>>,
    by_key: HashMap<EnvironmentKey, usize>,
    /// Groups with a round under way. They take turns, and the newest round goes first.
    active_rounds: VecDeque<usize>,
    context: ShardContext,
}

/// The subscribers of one environment.
struct SubscriberGroup<W> {
    slots: Slab<Subscriber<W>>,
    topic: Topic,
    rounds: RoundRobin,
}

impl<W: ClientWriter> SubscriberSet<W> {
    pub fn new(timing: HubConfig, keeps_records: bool) -> Self {
        let context = ShardContext {
            now: 0,
            timing,
            heartbeat: millis(timing.heartbeat),
            write_timeout: millis(timing.write_timeout),
            spread: millis(timing.spread),
            node_state: NodeState::Running,
            timers: Timers::default(),
            effects: Effects::new(keeps_records),
        };
        Self {
            groups: Slab::new(),
            by_key: HashMap::new(),
            active_rounds: VecDeque::new(),
            context,
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.active_rounds.is_empty()
            || self.next_timer().is_some_and(|timer_due| timer_due <= self.context.now)
    }

    pub fn next_timer(&self) -> Option<Millis> {
        self.context.timers.next()
    }

    pub fn effects(&mut self) -> &mut Effects {
        &mut self.context.effects
    }

    pub fn set_clock(&mut self, now: Millis) {
        self.context.now = now;
    }

    pub fn join(
        &mut self,
        client: ClientId,
        subscription: Subscription,
        access: &Access,
        writer: impl FnOnce(SubscriberId) -> W,
    ) {
        let key = &subscription.key;
        let index = *self.by_key.entry(key.clone()).or_insert_with(|| {
            let topic = Topic::new(key.clone());
            self.context
                .effects
                .watch_changes
                .push(WatchChange::Began(key.clone(), topic.status.clone()));
            // Most environments of a large install have a single client on this shard.
            let slots = Slab::with_capacity(1);
            self.groups.insert(SubscriberGroup { slots, topic, rounds: RoundRobin::default() })
        });
        let group = &mut self.groups[index];
        let id = SubscriberId { group: index as u32, slot: group.slots.vacant_key() as u32 };
        group.slots.insert(Subscriber::new(client, &subscription, writer(id), &self.context));
        group.topic.pending.joined();
        group.topic.owed.joined(client, subscription.payload == Payload::Computed);
        group.topic.status.set_subscribers(group.slots.len());
        self.check_access_of(id, access);
    }

    pub fn progress(&mut self, id: SubscriberId, check: impl FnOnce(&mut W) -> WriteStatus) {
        self.visit(id, |subscriber, topic, context| {
            let status = check(&mut subscriber.writer);
            subscriber.on_write_status(status, topic, context)
        });
    }

    pub fn update(
        &mut self,
        key: &EnvironmentKey,
        recent: RecentChanges,
        tallies: &Tallies,
        round: Round,
    ) {
        let Some(&index) = self.by_key.get(key) else { return };
        let SubscriberGroup { slots, topic, rounds } = &mut self.groups[index];
        let is_new = topic.update(recent, slots.len());
        topic.count_owed(tallies, slots.len());
        if is_new {
            topic.changed_at = self.context.now;
        }
        topic.pending.guard(round.guard);
        let skips_spread = round.urgent && self.context.spread > 0;
        if (is_new || skips_spread) && rounds.begin(Round { guard: None, ..round }) {
            self.active_rounds.push_front(index);
        }
    }

    pub fn offer(&mut self, key: &EnvironmentKey, offer: Arc<StateOffer>) {
        let Some(&index) = self.by_key.get(key) else { return };
        let SubscriberGroup { topic, rounds, .. } = &mut self.groups[index];
        let is_new =
            topic.offer.replace(Arc::clone(&offer)).is_none_or(|old| !Arc::ptr_eq(&old, &offer));
        if is_new && rounds.begin(Round::default()) {
            self.active_rounds.push_front(index);
        }
    }

    pub fn set_node_state(&mut self, node_state: NodeState) {
        if node_state == self.context.node_state {
            return;
        }
        self.context.node_state = node_state;
        for id in self.ids() {
            self.groups[id.group as usize].slots[id.slot as usize].plan_end(id, &mut self.context);
        }
    }

    /// Ends the streams that `access` no longer admits.
    pub fn check_access(&mut self, access: &Access) {
        self.ids().into_iter().for_each(|id| self.check_access_of(id, access));
    }

    /// Visits about `budget` subscribers. Changes come first, but never starve the timers.
    pub fn work(&mut self, budget: usize) {
        let mut left = budget;
        while left > 0
            && let Some(index) = self.active_rounds.pop_front()
        {
            left -= self.continue_round(index, left);
        }
        for _ in 0..left.max(budget / 8) {
            let Some((timer_due, id)) = self.context.timers.pop_due(self.context.now) else {
                break;
            };
            self.visit(id, |subscriber, _, _| {
                subscriber.on_timer(timer_due);
                Ok(())
            });
        }
    }

    /// Lets everyone go, because their connection is gone.
    pub fn clear(&mut self) {
        for id in self.ids() {
            self.progress(id, |_| WriteStatus::Gone);
        }
    }

    fn check_access_of(&mut self, id: SubscriberId, access: &Access) {
        self.visit(id, |subscriber, topic, _| {
            subscriber.check_access(topic, access);
            Ok(())
        });
    }

    /// Carries one group's round on, and returns how many slots it passed.
    fn continue_round(&mut self, index: usize, budget: usize) -> usize {
        let Some(group) = self.groups.get(index) else { return 0 };
        let Some(urgent) = group.rounds.round().map(|round| round.urgent) else { return 0 };
        let (from, last) = (group.rounds.cursor as usize, group.slots.capacity());
        let to = last.min(from + budget);
        for slot in from..to {
            self.visit(
                SubscriberId { group: index as u32, slot: slot as u32 },
                |subscriber, topic, context| {
                    subscriber.schedule_event(topic, urgent, context);
                    Ok(())
                },
            );
        }
        if let Some(SubscriberGroup { rounds, .. }) = self.groups.get_mut(index) {
            if to == last {
                rounds.finish()
            } else {
                rounds.cursor = to as u64
            }
            if rounds.round().is_some() {
                self.active_rounds.push_back(index);
            }
        }
        to - from
    }

    /// Lets `prompt` act on the subscriber, then writes whatever it is owed.
    fn visit(
        &mut self,
        id: SubscriberId,
        action: impl FnOnce(
            &mut Subscriber<W>,
            &mut Topic,
            &mut ShardContext,
        ) -> Result<(), CloseReason>,
    ) {
        let context = &mut self.context;
        let Some(SubscriberGroup { slots, topic, .. }) = self.groups.get_mut(id.group as usize)
        else {
            return;
        };
        let Some(subscriber) = slots.get_mut(id.slot as usize) else { return };
        let outcome =
            action(subscriber, topic, context).and_then(|()| subscriber.serve(id, topic, context));
        if let Err(reason) = outcome {
            slots.remove(id.slot as usize).close(reason, topic, context);
            topic.status.set_subscribers(slots.len());
            if slots.is_empty() {
                self.remove_group(id.group as usize);
            }
        }
    }

    fn remove_group(&mut self, index: usize) {
        let key = self.groups.remove(index).topic.key;
        self.by_key.remove(&key);
        self.context.effects.watch_changes.push(WatchChange::Ended(key));
        if self.groups.is_empty() {
            // Free the memory that a peak of clients left behind.
            (self.groups, self.by_key, self.active_rounds, self.context.timers) =
                Default::default();
        }
    }

    pub fn ids(&self) -> Vec<SubscriberId> {
        let groups = self.groups.iter();
        let ids = groups.flat_map(|(index, group)| {
            group
                .slots
                .iter()
                .map(move |(slot, _)| SubscriberId { group: index as u32, slot: slot as u32 })
        });
        ids.collect()
    }
}
