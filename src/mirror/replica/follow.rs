//! Brings the node's copy into line with the record.

use std::{sync::Arc, time::Duration};

use super::Replica;
use crate::{
    mirror::{
        head_start::HeadStart,
        record::StoredCopy,
        state::{LocalCopy, State},
    },
    store::StoreError,
};

/// Longer than a takeover.
const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_secs(6);

impl Replica {
    /// Returns false if the record must be read again.
    pub(super) async fn follow(&mut self, may_lead: bool) -> Result<bool, StoreError> {
        let Some(stored) = self.record.copy.clone().filter(|stored| self.is_up_to_date(stored))
        else {
            self.keep_own_copy();
            return Ok(true);
        };
        let has_it = |copy: &&LocalCopy| {
            copy.stamp == Some(stored.stamp) || copy.document.fingerprint == stored.fingerprint
        };
        let document = match self.state.copy.as_ref().filter(has_it) {
            Some(copy) => Some(Arc::clone(&copy.document)),
            None => self.records.read_pieces(&stored).await?,
        };
        let Some(document) = document else { return self.pass_over_damaged(&stored, may_lead) };
        if !document.is_of(self.mirror.environment()) {
            return Err(StoreError::new("its copy for this server key is another environment's"));
        }
        let announced = self.mirror.view.borrow().announced;
        match &self.state.copy {
            None => self.lapse.observe_age(&self.record.checks, self.mirror.upstream.poll),
            // Clients that heard of the stored copy may have refetched this node's own.
            Some(own)
                if own.stamp.is_none()
                    && own.document.fingerprint != stored.fingerprint
                    && announced >= stored.time =>
            {
                self.local_events.last = self.local_events.last.max(Some(announced));
            }
            Some(_) => {}
        }
        let copy = LocalCopy { document, time: stored.time, stamp: Some(stored.stamp) };
        self.state = State { copy: Some(copy), checks: self.record.checks.clone() };
        Ok(true)
    }

    /// A holder that can store copies but not changes stores no further copy. The other nodes must not
    /// go on following it.
    pub(super) fn check_copy_gets_announced(&self) -> Result<(), StoreError> {
        match self.unannounced_for() > ANNOUNCEMENT_TIMEOUT {
            true => Err(StoreError::new("the polling node does not announce its copy")),
            false => Ok(()),
        }
    }

    /// How long this node has waited for another to announce the stored copy.
    pub(super) fn unannounced_for(&self) -> Duration {
        let is_waiting = self.record.copy.as_ref().is_some_and(|copy| !copy.is_announced)
            && !self.lease.is_ours(&self.record);
        if is_waiting { self.copy_seen_at.elapsed() } else { Duration::ZERO }
    }

    /// Whether to take the lease from a holder that does not catch up with this node's copy.
    pub(super) fn must_store_own_copy(&mut self) -> bool {
        if !self.state.has_unstored_copy() {
            self.head_start = None;
        } else if self.head_start.is_none() {
            self.head_start = Some(HeadStart::new(self.record.checks.checked_at));
            self.mirror.hint();
        }
        self.head_start.as_mut().is_some_and(HeadStart::take_overdue)
    }

    /// False if the store was restored, or this node found a change while it was alone.
    fn is_up_to_date(&self, stored: &StoredCopy) -> bool {
        self.state.copy.as_ref().is_none_or(|own| match own.stamp {
            _ if own.document.fingerprint == stored.fingerprint => true,
            Some(stamp) if stamp == stored.stamp => true,
            Some(_) if !stored.is_late => stored.time > own.time,
            None if self.head_start.as_ref().is_some_and(HeadStart::is_over) => true,
            _ => self.record.checks.checked_at > self.state.checks.checked_at,
        })
    }

    fn keep_own_copy(&mut self) {
        match &mut self.state.copy {
            Some(copy) => copy.stamp = None,
            None => self.state.checks = self.record.checks.clone(),
        }
    }

    fn pass_over_damaged(
        &mut self,
        stored: &StoredCopy,
        may_lead: bool,
    ) -> Result<bool, StoreError> {
        // The first time, a newer copy has probably replaced it.
        if self.damaged.replace(stored.stamp) != Some(stored.stamp) {
            return Ok(false);
        }
        if !may_lead {
            return Err(StoreError::new("a piece of the stored copy is missing or damaged"));
        }
        self.record.copy = None;
        self.keep_own_copy();
        Ok(true)
    }
}
