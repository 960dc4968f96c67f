//! The messages of a durable consumer that this node works on, or has lately finished.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use async_nats::Subject;

use super::connection::{ACK, Connection};
use crate::store::backlog::Outcome;

pub const HAND_BACK: &str = "-NAK";
const IN_PROGRESS: &str = "+WPI";
const MAX_SETTLED_REMEMBERED: usize = 16_384;

#[derive(Default)]
pub struct HeldMessages {
    /// By stream sequence: when it was stored, and where to acknowledge it.
    held: BTreeMap<u64, (u64, Subject)>,
    /// When each was stored, and its sequence. If its ack is lost or refused, it comes again.
    settled: BTreeSet<(u64, u64)>,
}

pub enum Arrival {
    New,
    /// After an outage, JetStream sends again what the node is still working on.
    Held,
    Settled,
}

impl HeldMessages {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn insert(&mut self, sequence: u64, stored_at: u64, reply: Subject) -> Arrival {
        if self.settled.contains(&(stored_at, sequence)) {
            return Arrival::Settled;
        }
        match self.held.insert(sequence, (stored_at, reply)) {
            Some((earlier, _)) if earlier == stored_at => Arrival::Held,
            _ => Arrival::New,
        }
    }

    pub async fn send_verdict(&mut self, connection: &Connection, outcome: Outcome) {
        let Entry::Occupied(entry) = self.held.entry(outcome.sequence) else { return };
        if entry.get().0 != outcome.stored_at {
            return;
        }
        if outcome.is_settled {
            if self.settled.len() == MAX_SETTLED_REMEMBERED {
                self.settled.pop_first();
            }
            self.settled.insert((outcome.stored_at, outcome.sequence));
        }
        connection
            .acknowledge(entry.remove().1, if outcome.is_settled { ACK } else { HAND_BACK })
            .await;
    }

    pub async fn report_progress(&self, connection: &Connection) {
        for (_, reply) in self.held.values() {
            connection.acknowledge(reply.clone(), IN_PROGRESS).await;
        }
    }
}
