//! The changes that some of a group's subscribers still wait for, so that each write can be added
//! to the right tallies.

use std::sync::Arc;

use super::effects::Counts;
use crate::{
    hub::{
        reach::{Progress, TALLIES_KEPT, Tally},
        recent_changes::Version,
    },
    store::ClientId,
};

#[derive(Default)]
pub struct OwedChanges {
    changes: Vec<OwedChange>,
    last_client: u64,
    websocket_clients: u32,
}

struct OwedChange {
    /// In the topic's own numbering.
    version: Version,
    /// Ids grow, so a greater one joined after the change.
    last_client: u64,
    clients_left: u32,
    tally: Arc<Tally>,
}

impl OwedChanges {
    pub fn joined(&mut self, client: ClientId, is_websocket: bool) {
        self.last_client = client.0;
        self.websocket_clients += u32::from(is_websocket);
    }

    pub fn add(&mut self, tally: &Arc<Tally>, version: Version, subscribers: usize) {
        let (clients_left, last_client) = (subscribers as u32, self.last_client);
        tally.add_owed(clients_left, self.websocket_clients);
        if self.changes.len() == TALLIES_KEPT {
            self.changes.remove(0);
        }
        self.changes.reserve_exact(1);
        self.changes.push(OwedChange {
            version,
            last_client,
            clients_left,
            tally: Arc::clone(tally),
        });
    }

    /// The client's values are there for the versions after `from`, up to `to`.
    pub fn values_arrived(
        &mut self,
        client: ClientId,
        from: Version,
        to: Version,
        counts: &mut Counts,
    ) {
        for change in self.owed_to(client, from, to) {
            counts.progress_of(&change.tally).values_arrived += 1;
        }
    }

    pub fn written(&mut self, client: ClientId, from: Version, to: Version, counts: &mut Counts) {
        self.settle(client, from, to, counts, |progress| progress.written += 1);
    }

    /// `values_through` is how far a WebSocket client's values had come.
    pub fn left(
        &mut self,
        client: ClientId,
        written: Version,
        values_through: Option<Version>,
        counts: &mut Counts,
    ) {
        if let Some(from) = values_through {
            self.websocket_clients -= 1;
            self.values_arrived(client, from, Version::MAX, counts);
        }
        self.settle(client, written, Version::MAX, counts, |progress| progress.ended += 1);
    }

    fn settle(
        &mut self,
        client: ClientId,
        from: Version,
        to: Version,
        counts: &mut Counts,
        count: impl Fn(&mut Progress),
    ) {
        let mut is_any_finished = false;
        for change in self.owed_to(client, from, to) {
            count(counts.progress_of(&change.tally));
            change.clients_left -= 1;
            is_any_finished |= change.clients_left == 0;
        }
        if is_any_finished {
            self.changes.retain(|change| change.clients_left > 0);
            self.changes.shrink_to_fit();
        }
    }

    fn owed_to(
        &mut self,
        client: ClientId,
        from: Version,
        to: Version,
    ) -> impl Iterator<Item = &mut OwedChange> {
        self.changes.iter_mut().filter(move |change| {
            from < change.version && change.version <= to && client.0 <= change.last_client
        })
    }
}
