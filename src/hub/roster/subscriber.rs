//! One stream. It has no queue: one write is in flight at most, and the next is chosen when that
//! is through. So a slow client costs a fixed amount, and is never written a stale event.

use super::{Desk, Seat, Topic};
use crate::{
    access::{Access, KeyId},
    change::{ChangeId, Position, Time},
    dialect::{
        Dialect, Frame, Heartbeat,
        flagsmith::{Habit, REPEAT_AFTER_MILLIS},
    },
    hub::{Flow, Millis, NEVER, Subscription, Wire, lifetime, recent::Version},
    store::{ClientId, Entry},
};

/// Heartbeats are early by up to this part of their period, so that they go out in batches.
const HEARTBEAT_BATCHES: Millis = 50;
/// The alarm of a subscriber that has left stays in the table until it rings.
const FARTHEST_ALARM: Millis = 60_000;

pub struct Subscriber<W> {
    pub wire: W,
    client: ClientId,
    client_key: Option<KeyId>,
    dialect: Dialect,
    heartbeat: Heartbeat,
    stage: Stage,
    in_flight: Option<Write>,
    /// The last version that was handed to the wire, and the last that came through.
    sent: Version,
    written: Version,
    born: Millis,
    /// When the last write began. `NEVER` before the response's head has gone out.
    wrote_at: Millis,
    /// An event before this may find the client still fetching.
    fetching_until: Millis,
    event_due: Millis,
    repeat_due: Millis,
    end_due: Millis,
    alarm: Millis,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The hub has yet to say what the latest change is.
    Waiting {
        resume: Option<ChangeId>,
    },
    /// Its next event only brings it up to date.
    CatchingUp,
    Following,
    /// It gets nothing more: its key is gone, or it reads its news only once the response ends.
    Done,
}

#[derive(Clone, Copy)]
enum Write {
    Head,
    Heartbeat,
    Repeat,
    /// `accepted_at` is `None` for an event that only brings a new client up to date.
    Event {
        through: Position,
        accepted_at: Option<Time>,
    },
    End,
}

pub enum Departure {
    Left,
    Ended,
    Stalled,
}

impl<W: Wire> Subscriber<W> {
    pub fn new(client: ClientId, subscription: &Subscription, wire: W, desk: &Desk) -> Self {
        Self {
            wire,
            client,
            client_key: subscription.client_key,
            dialect: subscription.dialect,
            heartbeat: subscription.heartbeat,
            stage: Stage::Waiting { resume: subscription.resume },
            in_flight: None,
            sent: 0,
            written: 0,
            born: desk.now,
            wrote_at: NEVER,
            fetching_until: 0,
            event_due: NEVER,
            repeat_due: NEVER,
            end_due: lifetime::end(
                client,
                subscription.dialect.habit(),
                desk.now,
                &desk.timing,
                &desk.outlook,
            ),
            alarm: NEVER,
        }
    }

    /// A lap has come by. A later change never puts off the turn that an earlier one was given.
    pub fn offer(&mut self, topic: &Topic, urgent: bool, desk: &Desk) {
        if self.sent < topic.arrears.version() && !matches!(self.stage, Stage::Waiting { .. }) {
            let wait = if urgent { 0 } else { lifetime::share(self.client, desk.spread) };
            self.event_due = self.event_due.min(topic.heard_at + wait);
        }
    }

    pub fn plan_end(&mut self, seat: Seat, desk: &mut Desk) {
        self.end_due = lifetime::end(
            self.client,
            self.dialect.habit(),
            self.born,
            &desk.timing,
            &desk.outlook,
        );
        self.wake_by(self.end_due, seat, desk);
    }

    pub fn review(&mut self, topic: &Topic, access: &Access) {
        if !access.admits(&topic.key, self.client_key) {
            self.stage = Stage::Done;
        }
    }

    pub fn alarm_rang(&mut self, alarm: Millis) {
        if self.alarm == alarm {
            self.alarm = NEVER;
        }
    }

    /// Writes all that is due, as far as the wire takes it, and sets the alarm for the rest.
    pub fn serve(
        &mut self,
        seat: Seat,
        topic: &mut Topic,
        desk: &mut Desk,
    ) -> Result<(), Departure> {
        if let Stage::Waiting { resume } = self.stage {
            self.introduce(resume, topic, desk);
        }
        while self.in_flight.is_none()
            && let Some((write, flow)) = self.begin_write(topic, desk)
        {
            self.in_flight = Some(write);
            self.wrote_at = desk.now;
            self.take(flow, topic, desk)?;
        }
        let next = match self.in_flight {
            Some(_) if desk.now >= self.wrote_at + desk.write_timeout => {
                return Err(Departure::Stalled);
            }
            Some(_) => self.wrote_at + desk.write_timeout,
            None => {
                self.heartbeat_due(desk).min(self.event_due).min(self.repeat_due).min(self.end_due)
            }
        };
        self.wake_by(next, seat, desk);
        Ok(())
    }

    /// Takes the wire's word on the write in flight. All receipts come from here.
    pub fn take(
        &mut self,
        flow: Flow,
        topic: &mut Topic,
        desk: &mut Desk,
    ) -> Result<(), Departure> {
        match flow {
            Flow::Gone => return Err(Departure::Left),
            Flow::TimedOut => return Err(Departure::Stalled),
            Flow::Pending => return Ok(()),
            Flow::Written => {}
        }
        let outbox = &mut desk.outbox;
        match self.in_flight.take() {
            None | Some(Write::Head) => {}
            Some(Write::Heartbeat) => outbox.tally.heartbeats += 1,
            Some(Write::Repeat) => outbox.tally.repeats += 1,
            Some(Write::End) => return Err(Departure::Ended),
            Some(Write::Event { through, accepted_at }) => {
                topic.arrears.moved(self.written, self.sent);
                self.written = self.sent;
                outbox.record(|| Entry::Written { client: self.client, through });
                outbox.tally.events += 1;
                if let Some(accepted_at) = accepted_at {
                    outbox.tally.delivered(accepted_at);
                }
            }
        }
        Ok(())
    }

    pub fn depart(self, departure: Departure, topic: &mut Topic, desk: &mut Desk) {
        topic.arrears.left(self.written);
        desk.outbox.record(|| Entry::Closed { client: self.client });
        let tally = &mut desk.outbox.tally;
        match departure {
            Departure::Left => tally.left += 1,
            Departure::Ended => tally.ended += 1,
            Departure::Stalled => tally.stalled += 1,
        }
    }

    fn introduce(&mut self, resume: Option<ChangeId>, topic: &mut Topic, desk: &mut Desk) {
        let Some(recent) = &topic.recent else { return };
        let (client, after) = (self.client, recent.position());
        desk.outbox.record(|| Entry::Opened { client, key: topic.key.clone(), after });
        // Only Flagsmith's SDKs fetch by themselves, and they need a time.
        let is_current = resume == Some(recent.everything().id());
        if is_current || (recent.latest().is_none() && self.dialect.is_flagsmith()) {
            self.stage = Stage::Following;
            (self.sent, self.written) = (topic.arrears.version(), topic.arrears.version());
            topic.arrears.moved(0, self.written);
        } else {
            self.stage = Stage::CatchingUp;
            self.event_due = desk.now;
        }
    }

    fn begin_write(&mut self, topic: &mut Topic, desk: &Desk) -> Option<(Write, Flow)> {
        let now = desk.now;
        let is_ending = now >= self.end_due || self.stage == Stage::Done;
        let is_behind = self.sent < topic.arrears.version() && self.stage != Stage::Done;
        let is_fresh = self.wrote_at == NEVER;

        if is_fresh && let Some(greeting) = self.dialect.greeting(&topic.key) {
            Some((Write::Head, self.wire.send(&greeting)))
        } else if is_behind && (now >= self.event_due || now >= self.repeat_due || is_ending) {
            // Whatever else is due, a client that is behind gets the event rather than that.
            self.begin_event(topic, now)
        } else if is_ending {
            Some((Write::End, self.wire.finish()))
        } else if now >= self.repeat_due {
            self.repeat_due = NEVER;
            self.fetching_until = now + REPEAT_AFTER_MILLIS;
            Some((Write::Repeat, self.wire.send(&topic.event(self.dialect, None)?.frame)))
        } else if is_fresh {
            Some((Write::Head, self.wire.send(&Frame::NOTHING)))
        } else if now >= self.heartbeat_due(desk) {
            Some((Write::Heartbeat, self.wire.send(&self.heartbeat.frame())))
        } else {
            None
        }
    }

    fn begin_event(&mut self, topic: &mut Topic, now: Millis) -> Option<(Write, Flow)> {
        let is_live = self.stage == Stage::Following;
        let newest = topic.arrears.version();
        let event = topic.event(self.dialect, is_live.then_some(self.sent))?;
        if self.dialect.is_flagsmith() {
            let is_crowded = now < self.fetching_until || (is_live && newest > self.sent + 1);
            self.fetching_until = now + REPEAT_AFTER_MILLIS;
            self.repeat_due = if is_crowded { self.fetching_until } else { NEVER };
        }
        self.sent = event.version;
        self.event_due = if self.sent < newest { now } else { NEVER };
        let is_last = is_live && self.dialect.habit() == Habit::ReadsAtEnd;
        self.stage = if is_last { Stage::Done } else { Stage::Following };
        let accepted_at = event.accepted_at.filter(|_| is_live);
        Some((Write::Event { through: event.through, accepted_at }, self.wire.send(&event.frame)))
    }

    fn heartbeat_due(&self, desk: &Desk) -> Millis {
        let due = self.wrote_at + desk.heartbeat;
        due - due % (desk.heartbeat / HEARTBEAT_BATCHES).max(1)
    }

    fn wake_by(&mut self, deadline: Millis, seat: Seat, desk: &mut Desk) {
        let deadline = deadline.min(desk.now + FARTHEST_ALARM);
        if deadline < self.alarm {
            self.alarm = deadline;
            desk.alarms.set(deadline, seat);
        }
    }
}
