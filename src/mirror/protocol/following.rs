//! Brings the node's keys and mirrors into line with the catalog.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    catalog::Catalog,
    ids::{KeyDigest, MirrorId},
    key::{Key, KeyRole},
    link::LinkState,
    node::Protocol,
    peers::Liveness,
    replica::{Polling, Replica},
};
use crate::change::EnvironmentKey;

impl Protocol {
    /// The key's document is that of `environment`. So are those of its mirror's other keys.
    pub(super) fn move_key(&mut self, digest: KeyDigest, environment: &EnvironmentKey) {
        let Some(key) = self.keys.get(&digest) else { return };
        let (from, to) = (key.mirror, key.settings.mirror_of(Some(environment)));
        let is_moved = |key: &&mut Key| key.mirror == from && key.settings.environment.is_none();
        for key in self.keys.values_mut().filter(is_moved).filter(|_| from != to) {
            (key.mirror, key.moved_from) = (to, Some(from));
        }
        let former = &self.replicas[&from];
        let (was_in_use, history) = (former.is_in_use(), former.history().clone());
        let replica = self.replicas.entry(to).or_insert_with(|| {
            let mut replica = Replica::new(to, Some(environment.clone()));
            replica.former_history = history;
            replica.observe(&mut self.cx, self.link.catalog.copies.get(&to), self.link.read_at);
            replica
        });
        replica.note_use_elsewhere(was_in_use.then_some(self.cx.now));
    }

    /// Gives each key the mirror that the catalog names, unless the catalog may be the one that is behind.
    fn follow_moves(&mut self, catalog: &Catalog) {
        for (digest, entry) in &catalog.keys {
            let Some(key) = self.keys.get(digest) else { continue };
            if let Some(environment) = &entry.environment
                && key.settings.environment.is_none()
                && entry.mirror != key.mirror
                && (self.replicas[&key.mirror].environment.is_none()
                    || (entry.moved_from == Some(key.mirror)
                        && key.moved_from != Some(entry.mirror)))
            {
                self.move_key(*digest, environment);
            }
        }
    }

    pub(super) fn follow_catalog(&mut self) {
        let catalog = Arc::clone(&self.link.catalog);
        self.follow_moves(&catalog);
        if self.link.revision.is_none() {
            return;
        }
        self.peers.observe(&self.cx, &catalog, self.link.read_at);
        for (digest, key) in &mut self.keys {
            let (entry, cx) = (catalog.keys.get(digest), &mut self.cx);
            let poller = entry.and_then(|entry| entry.poller);
            let Some(replica) = self.replicas.get_mut(&key.mirror) else { continue };
            key.is_disputed =
                entry.is_some_and(|it| it.environment.is_some() && it.mirror != key.mirror);
            if let Some(entry) = entry.filter(|entry| entry.mirror == key.mirror) {
                let is_own = poller == Some(cx.node) || (replica.is_alone() && key.has_fetched);
                if !is_own {
                    entry.checks.fault.iter().for_each(|fault| replica.note_fault(fault));
                    key.follow(cx, &entry.checks);
                }
            }
            key.role = match (self.peers.liveness(cx, poller), key.role) {
                (_, KeyRole::Resigning) if poller == Some(cx.node) => KeyRole::Resigning,
                _ if poller == Some(cx.node) => KeyRole::Poller,
                (Liveness::Expired, KeyRole::Candidate(at)) => KeyRole::Candidate(at),
                (Liveness::Expired, _) => KeyRole::Candidate(cx.now + key.claim_delay(cx)),
                _ => KeyRole::Follower,
            };
            key.has_fetched &= key.polls(replica.is_alone());
        }
        for (id, replica) in &mut self.replicas {
            replica.observe(&mut self.cx, catalog.copies.get(id), self.link.read_at);
        }
    }

    pub(super) fn update_mirrors(&mut self) {
        let mut pollings = self.pollings();
        let Self { cx, link, peers, .. } = self;
        let is_leased = link.catalog.readers.contains(&cx.node);
        let is_connected = link.state == LinkState::Connected;
        for (id, replica) in &mut self.replicas {
            replica.set_polling(cx, pollings.remove(id).unwrap_or_default());
            if is_connected || link.revision.is_some() {
                replica.start_job(cx, peers, is_connected);
            }
            match link.state {
                LinkState::Connecting => {}
                LinkState::Lost(_) => replica.update_role(cx, None),
                _ => replica.update_role(cx, Some((link.read_at, is_leased))),
            }
        }
    }

    fn pollings(&self) -> BTreeMap<MirrorId, Polling> {
        let mut pollings = BTreeMap::<_, Polling>::new();
        for key in self.keys.values() {
            let polling = pollings.entry(key.mirror).or_default();
            polling.add(&key.checks);
            polling.is_polled_here |= key.role == KeyRole::Poller;
            polling.poll = polling.poll.into_iter().chain(key.settings.poll).min();
        }
        for (digest, entry) in &self.link.catalog.keys {
            let Some(polling) = pollings.get_mut(&entry.mirror) else { continue };
            let liveness = self.peers.liveness(&self.cx, entry.poller);
            let is_live = liveness != Liveness::Expired;
            if is_live
                && !self.keys.contains_key(digest)
                && !self.replicas[&entry.mirror].is_alone()
            {
                polling.add(&entry.checks);
            }
            if is_live && entry.checks.failures == 0 && polling.liveness.is_none() {
                polling.liveness = Some(liveness);
                if entry.poller != Some(self.cx.node) && entry.checks.is_healthy() {
                    polling.key_elsewhere = Some(*digest);
                }
            }
        }
        pollings
    }
}
