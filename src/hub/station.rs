//! A [`Roster`] joined to the hub, the store and the clock.

use std::{pin::Pin, sync::Arc, task::Context, time::Duration};

use tokio::time::Sleep;

use super::{
    Flow, Hub, Subscription, Wire,
    directory::{Notice, StationId, Watcher},
    dispatcher::Request,
    roster::{Interest, Roster, Seat, Tally},
};
use crate::{access::Access, change::Time, mailbox::Mailbox, telemetry::METRICS};

/// Acknowledging competes with writing for the same cores, so it waits for a quiet moment, or
/// for this many entries.
const MOST_ENTRIES_KEPT_BACK: usize = 65_536;

/// Its owner calls [`work`](Self::work) each time that its task is polled, then whatever its
/// sockets call for, then [`rest`](Self::rest).
pub struct Station<W: Wire> {
    hub: Hub,
    id: StationId,
    roster: Roster<W>,
    inbox: Mailbox<Notice>,
    /// What its streams were last checked against.
    access: Arc<Access>,
    timer: Pin<Box<Sleep>>,
}

impl<W: Wire> Station<W> {
    pub fn new(hub: &Hub) -> Self {
        Self {
            hub: hub.clone(),
            id: hub.next_station(),
            roster: Roster::new(hub.0.timing, hub.0.store.keeps_records()),
            inbox: Mailbox::default(),
            access: hub.0.access.current(),
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.roster.is_empty()
    }

    /// Makes one turn's worth of the writes that are due.
    pub fn work(&mut self, cx: &Context<'_>) {
        self.roster.set_clock(self.hub.now());
        let notices = self.inbox.take(cx);
        // On any notice, because a station that was not yet watching is told of no change in it.
        if !notices.is_empty() {
            let earlier = std::mem::replace(&mut self.access, self.hub.0.access.current());
            if !Arc::ptr_eq(&earlier, &self.access) {
                self.roster.review(&self.access);
            }
        }
        for notice in notices {
            match notice {
                Notice::Latest { key, recent, duty } => self.roster.learn(&key, recent, duty),
                Notice::Outlook(outlook) => self.roster.set_outlook(outlook),
                Notice::AccessChanged => {}
            }
        }
        self.roster.work(W::WRITES_PER_TURN);
    }

    pub fn join(&mut self, subscription: Subscription, wire: impl FnOnce(Seat) -> W) {
        self.roster.join(self.hub.next_client(), subscription, &self.hub.0.access.current(), wire);
    }

    /// Asks the wire in `seat` how its last write stands. By now the seat may be another's.
    pub fn progress(&mut self, seat: Seat, check: impl FnOnce(&mut W) -> Flow) {
        self.roster.progress(seat, check);
    }

    /// The connection that all its streams share has timed out.
    pub fn time_out(&mut self) {
        self.roster.clear(Flow::TimedOut);
    }

    /// Reports what happened. Returns false if there is more to do, after other tasks' turn.
    pub fn rest(&mut self, cx: &mut Context<'_>) -> bool {
        let is_busy = self.roster.is_busy();
        self.report(is_busy);
        let Some(alarm) = self.roster.next_alarm().filter(|_| !is_busy) else { return !is_busy };
        let deadline = self.hub.0.started + Duration::from_millis(alarm);
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
        self.timer.as_mut().poll(cx).is_pending()
    }

    fn report(&mut self, is_busy: bool) {
        let outbox = self.roster.outbox();
        if !outbox.interests.is_empty() {
            let station = self.id;
            let requests =
                std::mem::take(&mut outbox.interests).into_iter().map(|interest| match interest {
                    Interest::Began(key, headcount) => {
                        let watcher = Watcher { inbox: self.inbox.clone(), headcount };
                        Request::Watch { key, station, watcher }
                    }
                    Interest::Ended(key) => Request::Unwatch { key, station },
                });
            self.hub.0.requests.post_all(requests);
        }
        if outbox.entries.len() > if is_busy { MOST_ENTRIES_KEPT_BACK } else { 0 } {
            self.hub.0.store.record(std::mem::take(&mut outbox.entries));
        }
        count(std::mem::take(&mut outbox.tally));
    }
}

impl<W: Wire> Drop for Station<W> {
    fn drop(&mut self) {
        self.roster.clear(Flow::Gone);
        self.report(false);
    }
}

fn count(tally: Tally) {
    for (counter, amount) in [
        (&METRICS.events_written, tally.events),
        (&METRICS.repeats_written, tally.repeats),
        (&METRICS.heartbeats_written, tally.heartbeats),
        (&METRICS.streams_left, tally.left),
        (&METRICS.streams_ended, tally.ended),
        (&METRICS.streams_stalled, tally.stalled),
    ] {
        if amount > 0 {
            counter.inc_by(amount);
        }
    }
    if !tally.deliveries.is_empty() {
        let (now, histogram) = (Time::now(), METRICS.delivery_seconds.local());
        for (accepted_at, clients) in tally.deliveries {
            let seconds = now.since(accepted_at).as_secs_f64();
            (0..clients).for_each(|_| histogram.observe(seconds));
        }
    }
}
