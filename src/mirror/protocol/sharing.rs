//! Reads and writes the catalog, one request at a time, and notices when the store is lost.

use std::sync::Arc;

use super::{
    catalog::{Catalog, Checks},
    link::LinkState,
    messages::{Action, Import},
    node::Protocol,
    replica::Replica,
    timings::{READ_EVERY, REVISION_TRUSTED_FOR, STORE_RETRY},
};
use crate::store::StoreError;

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
        self.cx.heartbeat.has_written |= std::mem::take(&mut link.is_write_urgent);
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
        if self.link.revision.is_none() || !self.link.importing.is_empty() {
            return;
        }
        let mut wanted = Vec::new();
        for (digest, key) in &mut self.keys {
            key.needs_import = key.needs_import && !self.replicas[&key.mirror].knows_copy();
            wanted.extend(key.needs_import.then_some(*digest));
        }
        if !wanted.is_empty() {
            self.link.importing = wanted.clone();
            self.cx.actions.push(Action::Import(wanted));
        }
    }

    pub(super) fn end_import(&mut self, outcome: Result<Vec<Import>, StoreError>) {
        let asked = std::mem::take(&mut self.link.importing);
        let imports = match outcome {
            Ok(imports) => imports,
            Err(cause) => return self.lose_store(cause),
        };
        self.keys.iter_mut().for_each(|(digest, key)| key.needs_import &= !asked.contains(digest));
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
}
