//! The streams of one station: who is owed what, and when. It is handed the time and its wires,
//! so every rule here can be tested without waiting.

mod alarms;
mod outbox;
mod subscriber;
#[cfg(test)]
mod tests;
mod topic;

use std::collections::{HashMap, VecDeque};

use alarms::Alarms;
pub use outbox::{Interest, Outbox, Tally};
use slab::Slab;
use subscriber::{Departure, Subscriber};
use topic::Topic;

use super::{
    Flow, Millis, Subscription, Timing, Wire,
    laps::{Duty, Laps},
    lifetime::Outlook,
    millis,
    recent::Recent,
};
use crate::{access::Access, change::EnvironmentKey, store::ClientId};

/// Where a subscriber sits. Seats are reused, so one is only ever a hint to look.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seat {
    audience: u32,
    chair: u32,
}

impl From<Seat> for u64 {
    fn from(seat: Seat) -> Self {
        u64::from(seat.audience) << 32 | u64::from(seat.chair)
    }
}

impl From<u64> for Seat {
    fn from(token: u64) -> Self {
        Self { audience: (token >> 32) as u32, chair: token as u32 }
    }
}

pub struct Roster<W> {
    audiences: Slab<Audience<W>>,
    by_key: HashMap<EnvironmentKey, usize>,
    /// Audiences with a lap under way. They take turns, and a newcomer goes first.
    lapping: VecDeque<usize>,
    desk: Desk,
}

/// The subscribers of one environment.
struct Audience<W> {
    chairs: Slab<Subscriber<W>>,
    topic: Topic,
    laps: Laps,
}

/// What all subscribers have in common.
struct Desk {
    now: Millis,
    timing: Timing,
    heartbeat: Millis,
    write_timeout: Millis,
    spread: Millis,
    outlook: Outlook,
    alarms: Alarms,
    outbox: Outbox,
}

impl<W: Wire> Roster<W> {
    pub fn new(timing: Timing, keeps_records: bool) -> Self {
        let desk = Desk {
            now: 0,
            timing,
            heartbeat: millis(timing.heartbeat),
            write_timeout: millis(timing.write_timeout),
            spread: millis(timing.spread),
            outlook: Outlook::Steady,
            alarms: Alarms::default(),
            outbox: Outbox::new(keeps_records),
        };
        Self { audiences: Slab::new(), by_key: HashMap::new(), lapping: VecDeque::new(), desk }
    }

    pub fn is_empty(&self) -> bool {
        self.audiences.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        !self.lapping.is_empty() || self.next_alarm().is_some_and(|alarm| alarm <= self.desk.now)
    }

    pub fn next_alarm(&self) -> Option<Millis> {
        self.desk.alarms.next()
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.desk.outbox
    }

    pub fn set_clock(&mut self, now: Millis) {
        self.desk.now = now;
    }

    pub fn join(
        &mut self,
        client: ClientId,
        subscription: Subscription,
        access: &Access,
        wire: impl FnOnce(Seat) -> W,
    ) {
        let key = &subscription.key;
        let index = *self.by_key.entry(key.clone()).or_insert_with(|| {
            let topic = Topic::new(key.clone());
            self.desk.outbox.interests.push(Interest::Began(key.clone(), topic.headcount.clone()));
            // Most environments of a large install have a single client on this station.
            let chairs = Slab::with_capacity(1);
            self.audiences.insert(Audience { chairs, topic, laps: Laps::default() })
        });
        let audience = &mut self.audiences[index];
        let seat = Seat { audience: index as u32, chair: audience.chairs.vacant_key() as u32 };
        audience.chairs.insert(Subscriber::new(client, &subscription, wire(seat), &self.desk));
        audience.topic.arrears.joined();
        audience.topic.headcount.set(audience.chairs.len());
        self.review_seat(seat, access);
    }

    pub fn progress(&mut self, seat: Seat, check: impl FnOnce(&mut W) -> Flow) {
        self.visit(seat, |subscriber, topic, desk| {
            let flow = check(&mut subscriber.wire);
            subscriber.take(flow, topic, desk)
        });
    }

    pub fn learn(&mut self, key: &EnvironmentKey, recent: Recent, duty: Duty) {
        let Some(&index) = self.by_key.get(key) else { return };
        let Audience { chairs, topic, laps } = &mut self.audiences[index];
        let is_news = topic.learn(recent, chairs.len());
        if is_news {
            topic.heard_at = self.desk.now;
        }
        topic.arrears.hold(duty.hold);
        let hurries = duty.urgent && self.desk.spread > 0;
        if (is_news || hurries) && laps.begin(Duty { hold: None, ..duty }) {
            self.lapping.push_front(index);
        }
    }

    pub fn set_outlook(&mut self, outlook: Outlook) {
        if outlook == self.desk.outlook {
            return;
        }
        self.desk.outlook = outlook;
        for seat in self.seats() {
            self.audiences[seat.audience as usize].chairs[seat.chair as usize]
                .plan_end(seat, &mut self.desk);
        }
    }

    /// Ends the streams that `access` no longer admits.
    pub fn review(&mut self, access: &Access) {
        self.seats().into_iter().for_each(|seat| self.review_seat(seat, access));
    }

    /// Visits about `budget` subscribers. Changes come first, but never starve the timers.
    pub fn work(&mut self, budget: usize) {
        let mut left = budget;
        while left > 0
            && let Some(index) = self.lapping.pop_front()
        {
            left -= self.lap(index, left);
        }
        for _ in 0..left.max(budget / 8) {
            let Some((alarm, seat)) = self.desk.alarms.pop_due(self.desk.now) else { break };
            self.visit(seat, |subscriber, _, _| {
                subscriber.alarm_rang(alarm);
                Ok(())
            });
        }
    }

    /// Lets everyone go, because their connection is gone.
    pub fn clear(&mut self, cause: Flow) {
        for seat in self.seats() {
            self.progress(seat, |_| cause);
        }
    }

    fn review_seat(&mut self, seat: Seat, access: &Access) {
        self.visit(seat, |subscriber, topic, _| {
            subscriber.review(topic, access);
            Ok(())
        });
    }

    /// Carries one audience's lap on, and returns how many chairs it passed.
    fn lap(&mut self, index: usize, budget: usize) -> usize {
        let Some(audience) = self.audiences.get(index) else { return 0 };
        let Some(urgent) = audience.laps.duty().map(|duty| duty.urgent) else { return 0 };
        let (from, last) = (audience.laps.cursor as usize, audience.chairs.capacity());
        let to = last.min(from + budget);
        for chair in from..to {
            self.visit(
                Seat { audience: index as u32, chair: chair as u32 },
                |subscriber, topic, desk| {
                    subscriber.offer(topic, urgent, desk);
                    Ok(())
                },
            );
        }
        if let Some(Audience { laps, .. }) = self.audiences.get_mut(index) {
            if to == last {
                laps.finish()
            } else {
                laps.cursor = to as u64
            }
            if laps.duty().is_some() {
                self.lapping.push_back(index);
            }
        }
        to - from
    }

    /// Lets `prompt` act on the subscriber, then writes whatever it is owed.
    fn visit(
        &mut self,
        seat: Seat,
        prompt: impl FnOnce(&mut Subscriber<W>, &mut Topic, &mut Desk) -> Result<(), Departure>,
    ) {
        let desk = &mut self.desk;
        let Some(Audience { chairs, topic, .. }) = self.audiences.get_mut(seat.audience as usize)
        else {
            return;
        };
        let Some(subscriber) = chairs.get_mut(seat.chair as usize) else { return };
        let outcome =
            prompt(subscriber, topic, desk).and_then(|()| subscriber.serve(seat, topic, desk));
        if let Err(departure) = outcome {
            chairs.remove(seat.chair as usize).depart(departure, topic, desk);
            topic.headcount.set(chairs.len());
            if chairs.is_empty() {
                self.disband(seat.audience as usize);
            }
        }
    }

    fn disband(&mut self, index: usize) {
        let key = self.audiences.remove(index).topic.key;
        self.by_key.remove(&key);
        self.desk.outbox.interests.push(Interest::Ended(key));
        if self.audiences.is_empty() {
            // Give back what a crowd made these grow to.
            (self.audiences, self.by_key, self.lapping, self.desk.alarms) = Default::default();
        }
    }

    fn seats(&self) -> Vec<Seat> {
        let audiences = self.audiences.iter();
        let seats = audiences.flat_map(|(index, audience)| {
            audience
                .chairs
                .iter()
                .map(move |(chair, _)| Seat { audience: index as u32, chair: chair as u32 })
        });
        seats.collect()
    }
}
