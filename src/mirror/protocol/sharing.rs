//! Reads the catalog and follows it, and writes what this node has to add.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    catalog::{Catalog, Checks, KeyEntry},
    ids::{KeyDigest, MirrorId},
    key::{Key, KeyRole},
    messages::{Action, Import},
    node::{LinkState, Protocol},
    peers::Liveness,
    replica::{Polling, Replica},
    timings::{DURABLE_EVERY, READ_EVERY, RENEW_EVERY, REVISION_TRUSTED_FOR, STORE_RETRY},
};
use crate::{
    change::{EnvironmentKey, Time},
    store::{KEPT_FOR, StoreError},
    upstream::Cause,
};

impl Protocol {
    pub(super) fn use_catalog(&mut self) {
        if self.link.running.is_some() || self.link.state == LinkState::Left {
            return;
        }
        self.start_import();
        // A write that works shows the catalog as well as a read does.
        let is_recent = self.cx.now - self.link.read_at < REVISION_TRUSTED_FOR;
        let revision = self.link.revision.filter(|_| is_recent);
        let write = revision.and_then(|revision| Some((revision, self.next_catalog()?)));
        let Self { cx, link, replicas, .. } = self;
        let (action, written) = if let Some((revision, (catalog, is_durable))) = write {
            let catalog = Arc::new(catalog);
            (Action::Write { catalog: Arc::clone(&catalog), revision, is_durable }, Some(catalog))
        } else if cx.has_come(link.next_read.max(link.retry_at))
            || replicas.values().any(Replica::wants_read)
        {
            (Action::Read, None)
        } else {
            return;
        };
        replicas.values_mut().for_each(Replica::begin_read);
        (link.running, link.next_read) = (Some((cx.now, written)), cx.now + READ_EVERY);
        cx.actions.push(action);
    }

    pub(super) fn end_read(&mut self, outcome: Result<(u64, Arc<Catalog>), StoreError>) {
        let Some((began, _)) = self.link.running.take() else { return };
        let (revision, catalog) = match outcome {
            Ok(read) => read,
            Err(cause) => return self.lose_store(cause),
        };
        let link = &mut self.link;
        if link.state == LinkState::Connecting {
            link.state = LinkState::Connected;
        }
        (link.catalog, link.revision, link.read_at) = (catalog, Some(revision), began);
        self.follow_catalog();
    }

    pub(super) fn end_write(&mut self, outcome: Result<Option<u64>, StoreError>) {
        let Some((began, Some(catalog))) = self.link.running.take() else { return };
        let link = &mut self.link;
        link.revision = match outcome {
            Ok(None) => return (link.revision, link.next_read) = (None, self.cx.now),
            Ok(revision) => revision,
            Err(cause) => return self.lose_store(cause),
        };
        link.state = match link.state {
            LinkState::Leaving if !catalog.readers.contains(&self.cx.node) => LinkState::Left,
            LinkState::Leaving => LinkState::Leaving,
            _ => LinkState::Connected,
        };
        self.cx.heartbeat.has_written |= std::mem::take(&mut link.writes_news);
        (link.catalog, link.read_at, link.renewed_at) = (catalog, began, began);
        self.follow_catalog();
    }

    /// So that no other node waits for this one, or for its lease to expire.
    pub(super) fn leave(&mut self) {
        let is_listed = self.link.state == LinkState::Connected && !self.keys.is_empty();
        self.link.state = if is_listed { LinkState::Leaving } else { LinkState::Left };
    }

    fn lose_store(&mut self, cause: StoreError) {
        let link = &mut self.link;
        (link.revision, link.retry_at) = (None, self.cx.now + STORE_RETRY.first);
        link.state = match link.state {
            LinkState::Leaving => LinkState::Left,
            _ => LinkState::Lost(cause),
        };
    }

    fn start_import(&mut self) {
        if self.link.revision.is_none() || self.link.is_importing {
            return;
        }
        let mut wanted = Vec::new();
        for (digest, key) in &mut self.keys {
            key.needs_import = key.needs_import && !self.replicas[&key.mirror].knows_copy();
            wanted.extend(key.needs_import.then_some(*digest));
        }
        if !wanted.is_empty() {
            self.link.is_importing = true;
            self.cx.actions.push(Action::Import(wanted));
        }
    }

    pub(super) fn end_import(&mut self, outcome: Result<Vec<Import>, StoreError>) {
        self.link.is_importing = false;
        let imports = match outcome {
            Ok(imports) => imports,
            Err(cause) => return self.lose_store(cause),
        };
        self.keys.values_mut().for_each(|key| key.needs_import = false);
        for import in imports {
            let Some(key) = self.keys.get_mut(&import.key) else { continue };
            if !import.content.document.is_of(key.settings.environment.as_ref()) {
                continue;
            }
            if key.checks == Checks::default() {
                key.checks = import.checks.clone();
            }
            if let Some(environment) = import.content.document.environment()
                && self.replicas[&key.mirror].environment.is_none()
            {
                self.move_key(import.key, &environment);
            }
            if let Some(replica) = self.replicas.get_mut(&self.keys[&import.key].mirror) {
                replica.import(&mut self.cx, import);
            }
        }
    }

    /// The key's document is that of `environment`. So are those of its mirror's other keys.
    pub(super) fn move_key(&mut self, digest: KeyDigest, environment: &EnvironmentKey) {
        let Some(key) = self.keys.get(&digest) else { return };
        let (from, to) = (key.mirror, key.settings.mirror_of(Some(environment)));
        let is_moved = |key: &&mut Key| key.mirror == from && key.settings.environment.is_none();
        for key in self.keys.values_mut().filter(is_moved).filter(|_| from != to) {
            (key.mirror, key.moved_from) = (to, Some(from));
        }
        let was_in_use = self.replicas[&from].is_in_use();
        let replica = self.replicas.entry(to).or_insert_with(|| {
            let mut replica = Replica::new(to, Some(environment.clone()));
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
                    if entry.checks.fault.as_ref().is_some_and(|it| it.cause != Cause::Stale) {
                        replica.forget_stale_documents();
                    }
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
            if entry.poller.is_some() && entry.checks.failures == 0 && polling.liveness.is_none() {
                polling.liveness = Some(liveness);
                if is_live && entry.poller != Some(self.cx.node) && entry.checks.is_healthy() {
                    polling.key_elsewhere = Some(*digest);
                }
            }
        }
        pollings
    }

    /// `None` if there is no reason to write. Otherwise also whether the write must be durable.
    fn next_catalog(&mut self) -> Option<(Catalog, bool)> {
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
        let is_due = has_lease && (link.has_news || cx.has_come(link.renewed_at + RENEW_EVERY));
        if !is_edited && !is_due && link.state == LinkState::Connected {
            return None;
        }
        link.writes_news = std::mem::take(&mut link.has_news) || is_edited;
        let is_durable = is_edited || cx.now - link.durable_at >= DURABLE_EVERY;
        if is_durable {
            link.durable_at = cx.now;
        }
        self.add_what_can_wait(&mut next);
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
            if replica.has_checked(next.copies.get(&key.mirror)) {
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
                && self.replicas[&key.mirror].has_checked(next.copies.get(&key.mirror))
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
        next.leases.insert(cx.node, cx.next_number());

        // What no node has used for as long as the store keeps pieces.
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
