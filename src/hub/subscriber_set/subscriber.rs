//! One subscriber, on any transport. It has no queue: at most one write is in flight, and the next
//! is chosen when that one is done. So a slow client costs a fixed amount, and is never written a
//! stale event.

use super::{context::ShardContext, effects::Counts, id::SubscriberId, topic::Topic};
use crate::{
    access::{Access, KeyId},
    change::{ChangeId, Position, Time},
    flag_system::{Dialect, Frame, Heartbeat},
    hub::{
        clock::{Millis, NEVER, millis},
        lifetime,
        recent_changes::Version,
        state_offer::Step,
        subscription::{Payload, Subscription},
        writer::{ClientWriter, ComputedOutput, EndReason, WriteStatus},
    },
    store::{ClientId, DeliveryEvent},
};

/// Heartbeats are early by up to this part of their period, so that they go out in batches.
const HEARTBEAT_BATCHES: Millis = 50;
/// The timer of a subscriber that has left stays in the table until it fires.
const FARTHEST_TIMER: Millis = 60_000;

pub struct Subscriber<W> {
    pub writer: W,
    client: ClientId,
    client_key: Option<KeyId>,
    payload: Payload,
    heartbeat: Heartbeat,
    stage: Stage,
    in_flight: Option<Write>,
    /// The last version that was handed to the writer, and the last that came through.
    sent: Version,
    written: Version,
    /// The fingerprint of the state that was last handed to the writer.
    state: Option<u64>,
    opened_at: Millis,
    /// When the last write began. `NEVER` before the response's head has gone out.
    wrote_at: Millis,
    /// An event before this may find the client still fetching.
    fetching_until: Millis,
    event_due: Millis,
    repeat_due: Millis,
    end_due: Millis,
    timer_due: Millis,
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
    /// It gets nothing more, and its stream is about to end.
    Done(EndReason),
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
    Computed {
        version: Version,
    },
    State {
        version: Version,
    },
    End,
}

pub enum CloseReason {
    Left,
    Ended,
    Stalled,
}

impl<W: ClientWriter> Subscriber<W> {
    pub fn new(
        client: ClientId,
        subscription: &Subscription,
        writer: W,
        context: &ShardContext,
    ) -> Self {
        Self {
            writer,
            client,
            client_key: subscription.client_key,
            payload: subscription.payload,
            heartbeat: subscription.heartbeat,
            stage: Stage::Waiting { resume: subscription.resume },
            in_flight: None,
            sent: 0,
            written: 0,
            state: None,
            opened_at: context.now,
            wrote_at: NEVER,
            fetching_until: 0,
            event_due: NEVER,
            repeat_due: NEVER,
            end_due: lifetime::end(
                client,
                subscription.payload.rules(),
                context.now,
                &context.timing,
                &context.node_state,
            ),
            timer_due: NEVER,
        }
    }

    /// Sets when the newest change is to be written. A later change never delays an earlier one.
    pub fn schedule_event(&mut self, topic: &Topic, urgent: bool, context: &ShardContext) {
        let may_be_spread = matches!(self.payload, Payload::Events(_))
            && !matches!(self.stage, Stage::Waiting { .. });
        if may_be_spread && self.sent < topic.pending.version() {
            let wait = if urgent { 0 } else { lifetime::offset_in(self.client, context.spread) };
            self.event_due = self.event_due.min(topic.changed_at + wait);
        }
    }

    pub fn plan_end(&mut self, id: SubscriberId, context: &mut ShardContext) {
        self.end_due = lifetime::end(
            self.client,
            self.payload.rules(),
            self.opened_at,
            &context.timing,
            &context.node_state,
        );
        self.wake_by(self.end_due, id, context);
    }

    pub fn check_access(&mut self, topic: &Topic, access: &Access) {
        // The key of a stream of states is the mirror's, and each offer says whether it still counts.
        if !matches!(self.payload, Payload::State { .. })
            && !access.admits(&topic.key, self.client_key)
        {
            self.stage = Stage::Done(EndReason::AccessRevoked);
        }
    }

    pub fn on_timer(&mut self, timer_due: Millis) {
        if self.timer_due == timer_due {
            self.timer_due = NEVER;
        }
    }

    /// Writes all that is due, as far as the writer takes it, and sets a timer for the rest.
    pub fn serve(
        &mut self,
        id: SubscriberId,
        topic: &mut Topic,
        context: &mut ShardContext,
    ) -> Result<(), CloseReason> {
        if let Stage::Waiting { resume } = self.stage {
            self.start(resume, topic, context);
        }
        if self.payload == Payload::Computed {
            self.request_computation(topic);
        }
        while self.in_flight.is_none()
            && let Some((write, status)) = self.begin_write(topic, context)
        {
            self.in_flight = Some(write);
            self.wrote_at = context.now;
            self.on_write_status(status, topic, context)?;
        }
        let next = match self.in_flight {
            Some(_) if context.now >= self.wrote_at + context.write_timeout => {
                return Err(CloseReason::Stalled);
            }
            Some(_) => self.wrote_at + context.write_timeout,
            None => self
                .heartbeat_due(context)
                .min(self.event_due)
                .min(self.repeat_due)
                .min(self.end_due),
        };
        self.wake_by(next, id, context);
        Ok(())
    }

    /// Acts on the status of the write in flight. This is where a write comes to count, and so where
    /// every ack begins.
    pub fn on_write_status(
        &mut self,
        status: WriteStatus,
        topic: &mut Topic,
        context: &mut ShardContext,
    ) -> Result<(), CloseReason> {
        match status {
            WriteStatus::Gone => return Err(CloseReason::Left),
            WriteStatus::TimedOut => return Err(CloseReason::Stalled),
            WriteStatus::Rejected => return Err(CloseReason::Ended),
            WriteStatus::Pending => return Ok(()),
            WriteStatus::Written => {}
        }
        let effects = &mut context.effects;
        match self.in_flight.take() {
            None | Some(Write::Head) => {}
            Some(Write::Heartbeat) => effects.counts.heartbeats += 1,
            Some(Write::Repeat) => effects.counts.repeats += 1,
            Some(Write::Computed { version }) => self.confirm_version(version, topic, context),
            Some(Write::State { version }) => {
                effects.counts.events += 1;
                self.confirm_version(version, topic, context);
            }
            Some(Write::End) => return Err(CloseReason::Ended),
            Some(Write::Event { through, accepted_at }) => {
                self.advance(self.sent, topic, &mut effects.counts);
                effects.record(|| DeliveryEvent::Written { client: self.client, through });
                effects.counts.events += 1;
                if let Some(accepted_at) = accepted_at {
                    effects.counts.delivered(accepted_at);
                }
            }
        }
        Ok(())
    }

    pub fn close(self, reason: CloseReason, topic: &mut Topic, context: &mut ShardContext) {
        context.effects.record(|| DeliveryEvent::Closed { client: self.client });
        let counts = &mut context.effects.counts;
        let values_through = (self.payload == Payload::Computed).then(|| match self.in_flight {
            Some(Write::Computed { version }) => version.max(self.written),
            _ => self.written,
        });
        topic.pending.left(self.written);
        topic.owed.left(self.client, self.written, values_through, counts);
        match reason {
            CloseReason::Left => counts.left += 1,
            CloseReason::Ended => counts.ended += 1,
            CloseReason::Stalled => counts.stalled += 1,
        }
    }

    fn start(&mut self, resume: Option<ChangeId>, topic: &mut Topic, context: &mut ShardContext) {
        let Some(recent) = &topic.recent else { return };
        let (client, after) = (self.client, recent.position());
        context.effects.record(|| DeliveryEvent::Opened { client, key: topic.key.clone(), after });
        let needs_no_event = (resume.is_some() && resume == recent.everything().id())
            || (recent.everything().greatest().is_none() && self.payload.rules().fetches_on_start);
        if !matches!(self.payload, Payload::Events(_)) {
            self.stage = Stage::CatchingUp;
        } else if needs_no_event {
            self.stage = Stage::Following;
            self.sent = topic.pending.version();
            self.advance(self.sent, topic, &mut context.effects.counts);
        } else {
            self.stage = Stage::CatchingUp;
            self.event_due = context.now;
        }
    }

    /// A writer is told of each change at once, even during a write, since computing takes time.
    fn request_computation(&mut self, topic: &Topic) {
        if let Some(recent) = &topic.recent
            && self.sent < topic.pending.version()
        {
            self.sent = topic.pending.version();
            self.writer.compute(recent.version, recent.latest());
        }
    }

    fn begin_write(
        &mut self,
        topic: &mut Topic,
        context: &mut ShardContext,
    ) -> Option<(Write, WriteStatus)> {
        let now = context.now;
        let is_ending = now >= self.end_due || matches!(self.stage, Stage::Done(_));
        let write = match (self.payload, self.stage) {
            (_, Stage::Done(_)) => None,
            (Payload::Events(dialect), _) => self.begin_event_write(dialect, is_ending, topic, now),
            (Payload::Computed, _) => self.begin_computed_write(is_ending, topic, context),
            (Payload::State { ticket }, _) => self.begin_state_write(ticket, topic, context),
        };
        if write.is_some() {
            write
        } else if is_ending {
            let reason =
                if let Stage::Done(reason) = self.stage { reason } else { EndReason::Reconnect };
            Some((Write::End, self.writer.finish(reason)))
        } else if self.wrote_at == NEVER {
            Some((Write::Head, self.writer.send(&Frame::NOTHING)))
        } else if now >= self.heartbeat_due(context) {
            Some((Write::Heartbeat, self.writer.send_heartbeat(self.heartbeat)))
        } else {
            None
        }
    }

    fn begin_computed_write(
        &mut self,
        is_ending: bool,
        topic: &mut Topic,
        context: &mut ShardContext,
    ) -> Option<(Write, WriteStatus)> {
        let ComputedOutput { covers, has_bytes } = self.writer.computed();
        let version = topic.local_version(covers);
        // A client that keeps asking must not outlive its stream's end.
        if has_bytes && is_ending {
            return None;
        }
        topic.owed.values_arrived(self.client, self.written, version, &mut context.effects.counts);
        if !has_bytes {
            self.confirm_version(version, topic, context);
        }
        has_bytes.then(|| (Write::Computed { version }, self.writer.send_computed()))
    }

    fn begin_state_write(
        &mut self,
        ticket: u32,
        topic: &mut Topic,
        context: &mut ShardContext,
    ) -> Option<(Write, WriteStatus)> {
        let version = topic.version_in_offer();
        match topic.offer.as_ref()?.step(self.client_key, ticket, self.state) {
            Step::Wait => None,
            Step::End(reason) => Some((Write::End, self.writer.finish(reason))),
            Step::Send(frame, fingerprint) => {
                self.state = Some(fingerprint);
                Some((Write::State { version }, self.writer.send(frame)))
            }
            Step::UpToDate => {
                self.confirm_version(version, topic, context);
                None
            }
        }
    }

    fn advance(&mut self, to: Version, topic: &mut Topic, counts: &mut Counts) {
        let from = std::mem::replace(&mut self.written, to);
        topic.pending.moved(from, to);
        topic.owed.written(self.client, from, to, counts);
    }

    fn confirm_version(&mut self, version: Version, topic: &mut Topic, context: &mut ShardContext) {
        if version > self.written {
            self.advance(version, topic, &mut context.effects.counts);
            // If this change is no longer known, the record of a later one covers it.
            if let Some(stored) = topic.change_at(version) {
                context.effects.record(|| DeliveryEvent::Written {
                    client: self.client,
                    through: stored.position,
                });
                if self.stage == Stage::Following {
                    context.effects.counts.delivered(stored.change.accepted_at);
                }
            }
            if self.stage == Stage::CatchingUp {
                self.stage = Stage::Following;
            }
        }
    }

    fn begin_event_write(
        &mut self,
        dialect: Dialect,
        is_ending: bool,
        topic: &mut Topic,
        now: Millis,
    ) -> Option<(Write, WriteStatus)> {
        let is_behind = self.sent < topic.pending.version();
        if self.wrote_at == NEVER
            && let Some(greeting) = dialect.greeting(&topic.key)
        {
            Some((Write::Head, self.writer.send(&greeting)))
        } else if is_behind && (now >= self.event_due || now >= self.repeat_due || is_ending) {
            // Whatever else is due, a client that is behind gets the event first.
            self.begin_event(dialect, topic, now)
        } else if now >= self.repeat_due && !is_ending {
            self.repeat_due = NEVER;
            self.fetching_until = now + dialect.rules().repeat_after.map_or(0, millis);
            Some((Write::Repeat, self.writer.send(&topic.event(dialect, None)?.frame)))
        } else {
            None
        }
    }

    fn begin_event(
        &mut self,
        dialect: Dialect,
        topic: &mut Topic,
        now: Millis,
    ) -> Option<(Write, WriteStatus)> {
        let (is_live, rules) = (self.stage == Stage::Following, dialect.rules());
        let newest = topic.pending.version();
        let event = topic.event(dialect, is_live.then_some(self.sent))?;
        if let Some(repeat_after) = rules.repeat_after {
            let may_be_ignored = now < self.fetching_until || (is_live && newest > self.sent + 1);
            let is_fresh = || {
                is_live || event.accepted_at.is_some_and(|at| Time::now().since(at) < repeat_after)
            };
            let must_repeat = may_be_ignored || (rules.repeats_fresh_change && is_fresh());
            self.fetching_until = now + millis(repeat_after);
            self.repeat_due = if must_repeat { self.fetching_until } else { NEVER };
        }
        self.sent = event.version;
        self.event_due = if self.sent < newest { now } else { NEVER };
        let is_last = is_live && rules.ends_after_change;
        self.stage = if is_last { Stage::Done(EndReason::Reconnect) } else { Stage::Following };
        let accepted_at = event.accepted_at.filter(|_| is_live);
        Some((Write::Event { through: event.through, accepted_at }, self.writer.send(&event.frame)))
    }

    fn heartbeat_due(&self, context: &ShardContext) -> Millis {
        let due = self.wrote_at + context.heartbeat;
        due - due % (context.heartbeat / HEARTBEAT_BATCHES).max(1)
    }

    fn wake_by(&mut self, deadline: Millis, id: SubscriberId, context: &mut ShardContext) {
        let deadline = deadline.min(context.now + FARTHEST_TIMER);
        if deadline < self.timer_due {
            self.timer_due = deadline;
            context.timers.set(deadline, id);
        }
    }
}
