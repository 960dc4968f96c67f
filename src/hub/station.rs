//! A [`Roster`] joined to the hub, the store and the clock.

use std::{pin::Pin, sync::atomic::Ordering, task::Context, time::Duration};

use tokio::time::Sleep;

use super::{
    Flow, Hub, Subscription, Wire,
    directory::{Notice, StationId},
    dispatcher::Request,
    roster::{Interest, Roster, Seat, Tally},
};
use crate::{change::Time, mailbox::Mailbox, telemetry::METRICS};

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
    timer: Pin<Box<Sleep>>,
}

impl<W: Wire> Station<W> {
    pub fn new(hub: &Hub) -> Self {
        Self {
            hub: hub.clone(),
            id: hub.0.next_station.fetch_add(1, Ordering::Relaxed),
            roster: Roster::new(hub.0.timing, hub.0.store.keeps_records()),
            inbox: Mailbox::default(),
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.roster.is_empty()
    }

    /// Makes one turn's worth of the writes that are due.
    pub fn work(&mut self, cx: &Context<'_>) {
        self.roster.set_clock(self.hub.now());
        for notice in self.inbox.take(cx) {
            match notice {
                Notice::Latest { key, latest, duty } => self.roster.learn(&key, latest, duty),
                Notice::Outlook(outlook) => self.roster.set_outlook(outlook),
            }
        }
        self.roster.work(W::WRITES_PER_TURN);
    }

    pub fn join(&mut self, subscription: Subscription, wire: impl FnOnce(Seat) -> W) {
        self.roster.join(self.hub.next_client(), subscription, wire);
    }

    /// Asks the wire in `seat` how its last write stands. By now the seat may be another's.
    pub fn progress(&mut self, seat: Seat, check: impl FnOnce(&mut W) -> Flow) {
        self.roster.progress(seat, check);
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
                    Interest::Began(key) => {
                        Request::Watch { key, station, inbox: self.inbox.clone() }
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
        self.roster.clear();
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
