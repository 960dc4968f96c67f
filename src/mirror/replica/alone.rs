//! A node that can't share the copy polls for itself, and tells its own clients.
//!
//! A client may refetch from another node, which has not found the change yet. So each event is
//! repeated after two polls, and no sooner than the nodes in touch with the store notice a silent holder.

use std::time::Duration;

use tokio::time::Instant;

use super::{LocalEvents, READ_EVERY, Replica};
use crate::{
    change::{Change, Time},
    mirror::{lapse::SILENT_FOR, view::READ_LEASE},
    store::{Origin, StoreError},
    telemetry::METRICS,
};

const POLLS_BEFORE_REPEAT: u8 = 2;
/// Another node sees the holder's last renewal up to one read late. It then trusts its last read from
/// before the silence was long enough.
const OTHERS_NOTICE_AFTER: Duration =
    READ_EVERY.saturating_add(SILENT_FOR).saturating_add(READ_LEASE);

impl Replica {
    pub(super) fn work_alone(&mut self) {
        let (mut event, mut fetched_at) = (None, None);
        if let Some(fetched) = self.fetched.take() {
            let greatest = self.mirror.view.borrow().greatest_time();
            fetched_at = Some(fetched.began);
            self.state.take_in(fetched, greatest, self.mirror.short_id());
            let is_early = self.local_events.repeat_not_before > Some(Instant::now());
            let repeat_in =
                self.local_events.repeat_in.map(|polls| (polls - 1).max(is_early.into()));
            self.local_events.repeat_in = repeat_in.filter(|polls| *polls > 0);
            let is_checked = self.state.checks.fault.is_none()
                && self.state.checks.history.stale_since.is_none();
            if repeat_in == Some(0) {
                // A new time, since another node may have given its older copy a later one. Only a
                // copy that was just checked may have it.
                event = if is_checked {
                    Some(self.state.next_time(greatest))
                } else {
                    self.local_events.last
                };
            }
            let mut repeats = self.mirror.repeats.lock();
            if is_checked && repeats.is_due(Instant::now()) {
                repeats.hear(Instant::now(), true);
                METRICS.mirror_repeats.inc();
                event = Some(self.state.next_time(greatest));
            }
        }
        self.learn_environment();
        let told =
            self.mirror.view.borrow().announced.max(self.local_events.last.unwrap_or_default());
        // That may also be a stored copy whose announcement did not come.
        if let Some(copy) = self.state.copy.as_ref().filter(|copy| copy.time > told) {
            event = Some(copy.time);
            self.mirror.repeats.lock().hear(Instant::now(), false);
            self.local_events.repeat_in = Some(POLLS_BEFORE_REPEAT);
            self.local_events.repeat_not_before = Some(Instant::now() + OTHERS_NOTICE_AFTER);
        }
        self.mirror.view.send_modify(|view| {
            view.show(&self.state, event.unwrap_or_default());
            view.fetched_at = view.fetched_at.max(fetched_at);
        });
        if let Some((time, key)) = event.zip(self.mirror.environment()) {
            self.local_events.last = Some(time);
            self.hub.announce_locally(key.clone(), time);
        }
    }

    /// Clients have times from this node that the store has never had. One stored change after them
    /// keeps the next from being ignored, and stands in for a repeat that was still due.
    pub(super) async fn store_local_events(&mut self) -> Result<(), StoreError> {
        let Some((last, key)) = self.local_events.last.zip(self.mirror.environment()) else {
            return Ok(());
        };
        let Some(copy) = self.state.copy.as_ref().filter(|copy| copy.stamp.is_some()) else {
            return Ok(());
        };
        if copy.time.max(self.mirror.view.borrow().announced) <= last {
            let time = Time::now().max(last.next());
            let change = Change::environment_wide(time, time);
            self.mirror.hear(&self.records.store.append(key, &change, Origin::Here).await?);
        }
        self.local_events = LocalEvents::default();
        Ok(())
    }
}
