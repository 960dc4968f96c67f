//! Whether a mirror is in use, and when its copy should be checked early.

use std::time::Duration;

use tokio::time::Instant;

use super::state::{AwaitedCheck, Polling, Replica, Standing};
use crate::{
    mirror::protocol::{
        context::Context,
        peers::Liveness,
        timings::{
            CHECK_TIMEOUT, DEFAULT_POLL, IDLE_AFTER, IDLE_POLL, PAUSE_BEFORE_HINT,
            POLLER_SILENT_AFTER,
        },
    },
    upstream::{Announcement, Cause, Fault},
};

impl Replica {
    /// The pause between polls.
    pub fn poll(&self) -> Duration {
        self.polling.poll.unwrap_or(if self.is_in_use() { DEFAULT_POLL } else { IDLE_POLL })
    }

    pub fn is_in_use(&self) -> bool {
        self.demand.used_at.is_some()
    }

    /// On this node.
    pub fn note_use(&mut self, cx: &mut Context) {
        let was_idle = self.is_idle();
        self.demand.used_at = Some(cx.now);
        if was_idle && self.has_copy() && !self.polling.is_failing() {
            self.await_check(cx);
        }
    }

    pub fn note_use_elsewhere(&mut self, at: Option<Instant>) {
        self.demand.used_at = self.demand.used_at.max(at);
    }

    /// Rounded up, so that nodes don't keep a mirror in use by telling each other.
    pub fn seconds_since_use(&self, cx: &Context) -> Option<u64> {
        Some((cx.now - self.demand.used_at?).as_secs() + 1)
    }

    pub fn hint(&mut self, cx: &Context, announcement: Announcement) {
        self.demand.recheck.announce(announcement, cx.now);
        self.want_fetch_after(PAUSE_BEFORE_HINT);
    }

    pub fn want_fetch_after(&mut self, pause: Duration) {
        self.demand.wanted_after = Some(self.demand.wanted_after.map_or(pause, |it| it.min(pause)));
    }

    pub fn is_fetch_wanted(&self) -> bool {
        self.demand.wanted_after.is_some()
    }

    /// The pause after a fetch that worked, and the least pause if a fetch is wanted early.
    pub fn pauses(&self, cx: &Context) -> (Duration, Option<Duration>) {
        let poll = self.poll();
        let usual = self.demand.recheck.pause(cx.now).map_or(poll, |pause| pause.min(poll));
        (usual, self.demand.wanted_after)
    }

    pub fn set_polling(&mut self, cx: &mut Context, polling: Polling) {
        if std::mem::replace(&mut self.polling, polling).checked_at != polling.checked_at {
            self.judge.forget_stale_documents();
        }
        // A poller that has lost the store goes on, so its clients may have heard of a later copy.
        let is_awaited = self.demand.awaited_check.is_some();
        match polling.liveness {
            Some(Liveness::Silent | Liveness::Unknown) if is_awaited => self.extend_check(cx),
            Some(Liveness::Silent) if !self.is_idle() && !polling.is_failing() => {
                self.await_check(cx)
            }
            _ => {}
        }
        if let Some(AwaitedCheck { after, until }) = self.demand.awaited_check {
            let has_result = !self.is_storing() && self.standing() != Standing::Behind;
            let is_checked = after != polling.refreshed_at && has_result;
            if is_checked || polling.is_failing() || cx.has_come(until) {
                self.demand.awaited_check = None;
            }
        }
        self.demand.used_at.take_if(|at| cx.now - *at >= IDLE_AFTER);
    }

    /// An outage does not count towards taking an old document for a restore. A revoked key among
    /// the others is no outage.
    pub fn note_fault(&mut self, fault: &Fault) {
        if ![Cause::Stale, Cause::KeyRefused].contains(&fault.cause) {
            self.judge.forget_stale_documents();
        }
    }

    /// For a node's first copy. After an outage or a restore, other nodes may have a later one.
    pub(super) fn check_if_old(&mut self, cx: &mut Context) {
        let limit = self.polling.poll.unwrap_or(DEFAULT_POLL) + POLLER_SILENT_AFTER;
        let is_old = self.polling.checked_at.is_none_or(|at| cx.time.since(at) >= limit);
        if is_old && !self.is_idle() {
            self.await_check(cx);
        }
    }

    fn await_check(&mut self, cx: &mut Context) {
        self.extend_check(cx);
        self.want_fetch_after(PAUSE_BEFORE_HINT);
        cx.heartbeat.hints.push(self.id);
    }

    fn extend_check(&mut self, cx: &Context) {
        self.demand.awaited_check =
            Some(AwaitedCheck { after: self.polling.refreshed_at, until: cx.now + CHECK_TIMEOUT });
    }
}
