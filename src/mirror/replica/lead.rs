//! The lease holder's work: it stores what the poller fetched, and then announces it.
//!
//! The record says whether its copy was announced. So the holder may die between the two steps, and
//! the next one makes the announcement.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout};

use super::Replica;
use crate::{
    change::{Change, Time},
    mirror::{
        lease::RENEW_EVERY,
        record::{Record, StoredCopy},
        state::State,
        view::READ_LEASE,
    },
    store::{Origin, REWRITE_EVERY, StoreError},
    telemetry::METRICS,
};

/// For renewals. After a restart, the embedded store's copy looks older than it is by this at most.
const DURABLE_EVERY: Duration = Duration::from_mins(1);

impl Replica {
    /// Takes or renews the lease. Returns false if another node wrote the record first.
    pub(super) async fn lead(&mut self) -> Result<bool, StoreError> {
        let (mut record, mut state) = (self.record.clone(), self.state.clone());
        let had_lease = self.lease.is_ours(&record);
        record.holder = Some(self.lease.node.clone());
        record.readers = self.mirror.peers.lock().to_list().chain(record.holder.clone()).collect();
        if let Some(copy) = &mut record.copy {
            copy.is_announced |= self.leading.announced == Some(copy.stamp);
        }
        // One copy at a time, or a run of them could put the announcement off for ever.
        let is_announced = record.copy.as_ref().is_none_or(|copy| copy.is_announced);
        let fetched = self.fetched.take_if(|_| had_lease && is_announced);
        let is_late = fetched.as_ref().is_none_or(|fetched| fetched.outcome.is_err());
        if let Some(fetched) = fetched {
            record.holder.take_if(|_| !self.lease.count_fetch(fetched.outcome.is_err()));
            let announced = self.mirror.view.borrow().greatest_time();
            state.take_in(fetched, announced, self.mirror.short_id());
            record.checks = state.checks.clone();
        }
        let still_leads = if is_announced && state.has_unstored_copy() {
            self.store_copy(&mut state, &mut record, is_late).await?
        } else {
            !had_lease || self.rewrite_if_due(&mut record).await?
        };
        if !still_leads {
            return Ok(false);
        }
        if record == self.record && !self.lease.needs_renewal() {
            return Ok(true);
        }

        let before = self.record.clone();
        if !self.write(record).await? {
            return Ok(false);
        }
        self.state = state;
        let [old, new] = [&before, &self.record].map(|it| it.copy.as_ref().map(|copy| copy.stamp));
        if old != new || !had_lease {
            let peers = self.mirror.peers.lock();
            self.leading.awaited = peers.to_await().chain(before.readers).collect();
        }
        if let Some(replaced) = old.filter(|_| old != new) {
            self.records.remove_pieces(replaced);
        }
        if !had_lease {
            // Only a fetch that began under this lease may be stored.
            self.stop_polling();
        }
        Ok(true)
    }

    pub(super) async fn announce_if_due(&mut self) -> Result<(), StoreError> {
        let Some((copy, key)) = self.record.copy.as_ref().zip(self.mirror.environment()) else {
            return Ok(());
        };
        let is_lost = {
            let view = self.mirror.view.borrow();
            view.knows_announced && view.announced < copy.time
        };
        let is_announced = copy.is_announced || self.leading.announced == Some(copy.stamp);
        if (is_announced && !is_lost) || !self.is_everywhere(copy) {
            return Ok(());
        }
        let details = copy.details.clone().shared();
        let change = Change { details, ..Change::environment_wide(copy.time, Time::now()) };
        let origin = Origin::Mirror { stamp: copy.stamp };
        let latest = self.records.store.append(key, &change, origin).await?;
        METRICS.changes_accepted.inc_by((latest.change == change).into());
        self.leading.announced = Some(copy.stamp);
        self.mirror.hear(&latest);
        self.mirror.wake.notify_one();
        Ok(())
    }

    /// So that another node need not wait for it to expire.
    pub(super) async fn release_lease(&mut self) -> Result<(), StoreError> {
        let (revision, record) = self.records.read().await?;
        if self.lease.is_ours(&record) {
            self.records.write(&Record { holder: None, ..record }, revision, true).await?;
        }
        Ok(())
    }

    fn is_everywhere(&self, copy: &StoredCopy) -> bool {
        let peers = self.mirror.peers.lock();
        let has_it = |node: &String| *node == self.lease.node || peers.has_loaded(node, copy.time);
        !self.records.store.is_shared()
            || self.leading.awaited.iter().all(has_it)
            || self.copy_seen_at.elapsed() >= READ_LEASE
    }

    /// Writes the pieces of `state`'s copy, and names them in `record`.
    async fn store_copy(
        &mut self,
        state: &mut State,
        record: &mut Record,
        is_late: bool,
    ) -> Result<bool, StoreError> {
        let replaced = record.copy.as_ref().map(|copy| copy.time).unwrap_or_default();
        let time = state.next_time(self.mirror.view.borrow().greatest_time().max(replaced));
        let Some(copy) = &mut state.copy else { return Ok(true) };
        let (stamp, document) = (Time::now().as_micros(), Arc::clone(&copy.document));
        let records = self.records.clone();
        let Some(pieces) = self.keep_lease_during(records.write_pieces(stamp, &document)).await?
        else {
            return Ok(false);
        };
        let earlier = self.state.copy.as_ref().filter(|earlier| earlier.stamp.is_some());
        let details = earlier.map(|earlier| document.change_since(&earlier.document));
        record.copy = Some(StoredCopy {
            stamp,
            time,
            fingerprint: document.fingerprint,
            pieces,
            written_at: Time::now(),
            details: details.unwrap_or_default(),
            is_announced: false,
            is_late,
        });
        (copy.stamp, copy.time) = (Some(stamp), time);
        record.checks = state.checks.clone();
        // Whoever stores a copy should announce it.
        record.holder = Some(self.lease.node.clone());
        Ok(true)
    }

    /// The store removes pieces that nobody has written for an hour.
    async fn rewrite_if_due(&mut self, record: &mut Record) -> Result<bool, StoreError> {
        let Some((stored, copy)) = record.copy.as_mut().zip(self.state.copy.clone()) else {
            return Ok(true);
        };
        let now = Time::now();
        let age = now.since(stored.written_at).max(stored.written_at.since(now));
        if age < REWRITE_EVERY || copy.stamp != Some(stored.stamp) {
            return Ok(true);
        }
        let records = self.records.clone();
        let written = self.keep_lease_during(records.write_pieces(stored.stamp, &copy.document));
        let Some(pieces) = written.await? else { return Ok(false) };
        (stored.pieces, stored.written_at) = (pieces, now);
        Ok(true)
    }

    /// `None` if the lease was lost meanwhile.
    async fn keep_lease_during<T>(
        &mut self,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<Option<T>, StoreError> {
        let mut work = pin!(work);
        loop {
            match timeout(RENEW_EVERY, &mut work).await {
                Ok(outcome) => return outcome.map(Some),
                Err(_) if self.write(self.record.clone()).await? => {}
                Err(_) => return Ok(None),
            }
        }
    }

    async fn write(&mut self, record: Record) -> Result<bool, StoreError> {
        let is_durable = record.copy != self.record.copy
            || record.checks.history != self.record.checks.history
            || record.checks.fault != self.record.checks.fault
            || self.leading.durable_at.is_none_or(|at| at.elapsed() >= DURABLE_EVERY);
        let written = self.records.write(&record, self.lease.revision(), is_durable).await?;
        let Some(revision) = written else { return Ok(false) };
        if is_durable {
            self.leading.durable_at = Some(Instant::now());
        }
        self.lease.observe(revision);
        self.set_record(record);
        Ok(true)
    }
}
