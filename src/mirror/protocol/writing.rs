//! What this node adds to the catalog: its copies, its lease, and what its fetches have shown.

use super::{
    catalog::{Catalog, Checks, KeyEntry},
    key::KeyRole,
    link::LinkState,
    node::Protocol,
    peers::Liveness,
    timings::{DURABLE_EVERY, RENEW_EVERY},
};
use crate::{change::Time, store::KEPT_FOR};

impl Protocol {
    /// `None` if there is no reason to write. Otherwise also whether the write must be durable.
    pub(super) fn next_catalog(&mut self) -> Option<(Catalog, bool)> {
        let mut next = Catalog::clone(&self.link.catalog);
        let is_staying = self.link.state != LinkState::Leaving && !self.keys.is_empty();
        for (id, replica) in &mut self.replicas {
            next.copies.extend(replica.next_entry().map(|entry| (*id, entry)));
        }
        self.put_keys(&mut next, is_staying);
        let Self { cx, link, .. } = self;
        let has_lease = next.keys.values().any(|entry| entry.poller == Some(cx.node));
        next.readers.insert(cx.node);
        next.readers.retain(|node| is_staying || *node != cx.node);
        for node in self.peers.silent_readers(cx).filter(|_| has_lease) {
            next.readers.remove(node);
        }

        let is_edited = next != *link.catalog;
        let is_due =
            has_lease && (link.has_awaited_result || cx.has_come(link.renewed_at + RENEW_EVERY));
        if !is_edited && !is_due && link.state == LinkState::Connected {
            return None;
        }
        link.is_write_urgent = std::mem::take(&mut link.has_awaited_result) || is_edited;
        let is_durable = is_edited || cx.now - link.durable_at >= DURABLE_EVERY;
        if is_durable {
            link.durable_at = cx.now;
        }
        self.add_what_can_wait(&mut next);
        self.renew_and_prune(&mut next);
        Some((next, is_durable))
    }

    /// Claims the keys that nobody polls with, and gives up those that another node should try.
    fn put_keys(&mut self, next: &mut Catalog, is_staying: bool) {
        let (own, cx) = (Some(self.cx.node), &mut self.cx);
        for (digest, entry) in &mut next.keys {
            if entry.poller == own && !self.keys.contains_key(digest) {
                entry.poller = None;
            }
        }
        for (digest, key) in &self.keys {
            let replica = &self.replicas[&key.mirror];
            let can_poll = is_staying && replica.can_share() && !key.needs_import;
            let polls = match key.role {
                KeyRole::Poller | KeyRole::Resigning => can_poll && key.role == KeyRole::Poller,
                KeyRole::Candidate(at) if can_poll && cx.has_come(at) => true,
                _ => continue,
            };
            let entry = next.keys.entry(*digest).or_insert_with(|| KeyEntry {
                mirror: key.settings.mirror_of(None),
                environment: None,
                moved_from: None,
                poller: None,
                checks: Checks::default(),
            });
            entry.poller = own.filter(|_| polls);
            if replica.is_latest(next.copies.get(&key.mirror)) {
                let is_later = key.moved_from == Some(entry.mirror) || key.is_confirmed();
                if entry.mirror != key.mirror && (!key.is_disputed || is_later) {
                    (entry.mirror, entry.moved_from) = (key.mirror, key.moved_from);
                    entry.environment = replica.environment.clone();
                }
                (entry.checks.fault, entry.checks.is_refused) =
                    (key.checks.fault.clone(), key.checks.is_refused);
            }
        }
    }

    /// It goes with the next write, so that a poll which finds nothing causes none.
    fn add_what_can_wait(&mut self, next: &mut Catalog) {
        let (cx, old) = (&mut self.cx, &self.link.catalog);
        for (digest, key) in &self.keys {
            let is_own = |entry: &KeyEntry| entry.poller == Some(cx.node);
            let was_own = old.keys.get(digest).is_some_and(is_own);
            if let Some(entry) = next.keys.get_mut(digest).filter(|it| was_own || is_own(it))
                && self.replicas[&key.mirror].is_latest(next.copies.get(&key.mirror))
            {
                entry.checks = key.checks.clone();
            }
        }
        for (id, entry) in &mut next.copies {
            self.replicas.get(id).inspect(|replica| replica.update_entry(entry));
        }
        if next.readers != old.readers {
            next.readers_stamp = cx.next_number();
        }
    }

    /// Removes expired leases, and what no node has used for as long as the store keeps pieces.
    fn renew_and_prune(&mut self, next: &mut Catalog) {
        let cx = &mut self.cx;
        next.leases.insert(cx.node, cx.next_number());
        let is_recent = |at: Time| cx.time.since(at) < KEPT_FOR;
        next.keys.retain(|digest, entry| {
            self.keys.contains_key(digest)
                || self.peers.liveness(cx, entry.poller) != Liveness::Expired
                || entry.checks.checked_at.is_some_and(is_recent)
        });
        next.copies.retain(|id, copy| self.replicas.contains_key(id) || is_recent(copy.written_at));
        next.leases.retain(|node, _| {
            self.peers.liveness(cx, Some(*node)) != Liveness::Expired
                && next.keys.values().any(|entry| entry.poller == Some(*node))
        });
    }
}
