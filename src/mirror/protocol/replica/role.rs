//! Whether the node shares the stored copy or works alone, and which events its clients are owed.

use std::time::Duration;

use tokio::time::Instant;

use super::state::{Repeat, Replica, Role, Sighting, Standing};
use crate::mirror::protocol::{
    context::Context,
    messages::{Action, Fetch},
    timings::{DEFAULT_POLL, READ_LEASE, REPEAT_LOCAL_EVENT_AFTER},
};

impl Replica {
    /// `read` is when the catalog's last read began, and whether that gave this node a read lease.
    /// It is `None` while the node can't use the catalog.
    pub fn update_role(&mut self, cx: &mut Context, read: Option<(Instant, bool)>) {
        let standing = self.standing();
        match (read.filter(|_| self.can_share()), standing) {
            (None, _) | (_, Standing::Ahead | Standing::Diverged) => self.work_alone(cx),
            (Some((read_at, is_leased)), Standing::Same)
                if (self.announced.is_known || self.environment.is_none())
                    && (self.has_copy() || !self.is_storing()) =>
            {
                if let Role::Alone { .. } = self.role {
                    self.end_working_alone();
                }
                self.role = Role::Shared { read_at, is_leased, is_held: self.is_held(cx) };
                if let Some((copy, stored)) = self.copy.as_ref().zip(self.stored.as_ref()) {
                    // A copy is stored before it is announced, so this one had every change until then.
                    self.time = self.time.max(copy.time).max(self.announced.before_read);
                    if stored.copy.is_announced {
                        self.announced.told = Some(copy.fingerprint());
                    }
                }
            }
            _ => {
                if let Role::Shared { is_leased, .. } = &mut self.role {
                    *is_leased &= standing == Standing::Same;
                }
            }
        }
    }

    /// Has every client refetch, since one may have got a wrong answer.
    pub fn repeat(&mut self, cx: &mut Context) {
        if let Role::Alone { repeat_at, .. } = &mut self.role {
            repeat_at.get_or_insert(cx.now);
        }
        self.announced.repeat = Some(Repeat::Always);
    }

    pub(super) fn is_held(&self, cx: &mut Context) -> bool {
        let waiting = self.stored.as_ref().filter(|it| cx.is_shared && !it.copy.is_announced);
        waiting.is_some_and(|stored| !cx.has_come(stored.since + READ_LEASE))
    }

    /// After a fetch that gave the copy's content.
    pub fn note_check(&mut self, cx: &mut Context, fetch: &Fetch) {
        let Role::Alone { fetched_at, repeat_at, .. } = &mut self.role else { return };
        *fetched_at = Some(fetch.began).max(*fetched_at);
        // Another node may have given its older copy a later time. Only a copy that was just checked
        // may outdo that.
        if repeat_at.take_if(|at| cx.now >= *at).is_some() {
            self.send_local_event(cx, true);
        }
    }

    /// The clients that got the earlier copy here need an event with a later time. A node that was
    /// alone may even have given them that copy after the new one's announcement.
    pub(super) fn owe_repeat(&mut self) {
        let is_certain = self.is_alone() || self.announced.repeat == Some(Repeat::Always);
        self.announced.repeat =
            Some(if is_certain { Repeat::Always } else { Repeat::UnlessLaterThan(self.time) });
    }

    fn work_alone(&mut self, cx: &mut Context) {
        if !self.is_alone() {
            self.role = Role::Alone { since: cx.now, fetched_at: None, repeat_at: None };
            // The store may have taken it, so later copies must build on it.
            self.copy = self.found.take().or(self.copy.take());
            if !self.is_idle() {
                self.want_fetch_after(Duration::ZERO);
            }
        }
        let Some(copy) = &self.copy else { return };
        // That may also be a stored copy whose announcement did not come.
        if self.announced.told.replace(copy.fingerprint()) != Some(copy.fingerprint()) {
            self.send_local_event(cx, false);
            self.owe_repeat();
            // A client may refetch from a node that has not found the change yet.
            let two_polls = self.polling.poll.unwrap_or(DEFAULT_POLL).saturating_mul(2);
            if let Role::Alone { repeat_at, .. } = &mut self.role {
                *repeat_at = cx.now.checked_add(REPEAT_LOCAL_EVENT_AFTER.max(two_polls));
            }
        }
    }

    /// The announcement of a copy that this node has just stored does for a repeat.
    fn end_working_alone(&mut self) {
        let is_to_announce = |stored: &Sighting| stored.is_own && !stored.copy.is_announced;
        if self.announced.repeat.is_some() && self.stored.as_ref().is_some_and(is_to_announce) {
            self.announced.repeat = Some(Repeat::UnlessLaterThan(self.time));
        }
    }

    fn send_local_event(&mut self, cx: &mut Context, is_repeat: bool) {
        let Some(copy) = &self.copy else { return };
        self.time = self.next_time(cx, &copy.content.history);
        cx.actions.push(Action::LocalEvent { mirror: self.id, time: self.time, is_repeat });
    }
}
