//! One stream. It has no queue: one write is in flight at most, and the next is chosen when that
//! is through. So a slow client costs a fixed amount, and is never written a stale event.

use super::{Desk, Seat, Topic, arrears::Version};
use crate::{
    change::{Position, Time},
    dialect::{
        Frame, Heartbeat,
        flagsmith::{Habit, REPEAT_AFTER_MILLIS},
    },
    hub::{Flow, Millis, NEVER, Subscription, Wire, lifetime},
    store::{ClientId, Entry},
};

/// Heartbeats are early by up to this part of their period, so that they go out in batches.
const HEARTBEAT_BATCHES: Millis = 50;
/// The alarm of a subscriber that has left stays in the table until it rings.
const FARTHEST_ALARM: Millis = 60_000;

pub struct Subscriber<W> {
    pub wire: W,
    client: ClientId,
    habit: Habit,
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
        resume: Option<Position>,
    },
    /// Its next event only brings it up to date.
    CatchingUp,
    Following,
    /// It reads only once the response ends, and there is news in it.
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
            habit: subscription.habit,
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
                subscription.habit,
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
        self.end_due =
            lifetime::end(self.client, self.habit, self.born, &desk.timing, &desk.outlook);
        self.wake_by(self.end_due, seat, desk);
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
        if let Stage::Waiting { resume } = self.stage
            && topic.known
        {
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

    fn introduce(&mut self, resume: Option<Position>, topic: &mut Topic, desk: &mut Desk) {
        let latest = topic.latest.as_ref().map(|(stored, _)| stored.position);
        let (client, after) = (self.client, latest.unwrap_or_default());
        desk.outbox.record(|| Entry::Opened { client, key: topic.key.clone(), after });
        if latest.is_none() || latest == resume {
            self.stage = Stage::Following;
            (self.sent, self.written) = (topic.arrears.version(), topic.arrears.version());
            topic.arrears.moved(0, self.written);
        } else {
            self.stage = Stage::CatchingUp;
            self.event_due = desk.now;
        }
    }

    fn begin_write(&mut self, topic: &Topic, desk: &Desk) -> Option<(Write, Flow)> {
        let now = desk.now;
        let is_ending = now >= self.end_due || self.stage == Stage::Done;
        if let Some((stored, frame)) = &topic.latest {
            // Whatever else is due, a client that is behind gets the event rather than that.
            let is_behind = self.sent < topic.arrears.version();
            if is_behind
                && (now >= self.event_due || now >= self.repeat_due || is_ending)
                && self.stage != Stage::Done
            {
                let is_live = self.note_event(topic.arrears.version(), now);
                let accepted_at = is_live.then_some(stored.change.accepted_at);
                return Some((
                    Write::Event { through: stored.position, accepted_at },
                    self.wire.send(frame),
                ));
            }
            if now >= self.repeat_due && !is_ending {
                self.repeat_due = NEVER;
                self.fetching_until = now + REPEAT_AFTER_MILLIS;
                return Some((Write::Repeat, self.wire.send(frame)));
            }
        }
        if is_ending {
            Some((Write::End, self.wire.finish()))
        } else if self.wrote_at == NEVER {
            Some((Write::Head, self.wire.send(&Frame::NOTHING)))
        } else if now >= self.heartbeat_due(desk) {
            Some((Write::Heartbeat, self.wire.send(&self.heartbeat.frame())))
        } else {
            None
        }
    }

    /// Returns whether the event is news that came while the client was connected.
    fn note_event(&mut self, version: Version, now: Millis) -> bool {
        let is_live = self.stage == Stage::Following;
        let is_crowded = now < self.fetching_until || (is_live && version > self.sent + 1);
        self.fetching_until = now + REPEAT_AFTER_MILLIS;
        self.repeat_due = if is_crowded { self.fetching_until } else { NEVER };
        self.event_due = NEVER;
        self.sent = version;
        self.stage =
            if is_live && self.habit == Habit::ReadsAtEnd { Stage::Done } else { Stage::Following };
        is_live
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
