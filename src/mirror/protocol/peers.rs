//! What a node knows of the others: their heartbeats, and their leases in the catalog.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use super::{
    catalog::Catalog,
    context::Context,
    ids::NodeId,
    timings::{LEASE_EXPIRES_AFTER, POLLER_SILENT_AFTER, READ_LEASE, READER_DROPPED_AFTER},
};

#[derive(Default)]
pub struct Peers {
    /// The catalog's other readers.
    readers: BTreeMap<NodeId, Reader>,
    /// The readers' stamp, and when this node first saw it.
    listed: Option<(u64, Instant)>,
    leases: BTreeMap<NodeId, Lease>,
}

struct Reader {
    /// Or else when this node first saw it in the catalog.
    heard_at: Instant,
    knows: Vec<u64>,
}

struct Lease {
    renewal: u64,
    seen_at: Instant,
    /// As of the last read.
    silence: Duration,
    was_renewed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Liveness {
    Expired,
    Silent,
    /// This node has not watched it for long enough.
    Unknown,
    Alive,
}

impl Peers {
    pub fn observe(&mut self, cx: &Context, catalog: &Catalog, read_at: Instant) {
        if self.listed.is_none_or(|(stamp, _)| stamp != catalog.readers_stamp) {
            self.listed = Some((catalog.readers_stamp, cx.now));
        }
        self.readers.retain(|node, _| catalog.readers.contains(node));
        for node in catalog.readers.iter().filter(|node| **node != cx.node) {
            self.readers.entry(*node).or_insert(Reader { heard_at: cx.now, knows: Vec::new() });
        }
        self.leases.retain(|node, _| catalog.leases.contains_key(node));
        for (&node, &renewal) in &catalog.leases {
            let new =
                Lease { renewal, seen_at: cx.now, silence: Duration::ZERO, was_renewed: false };
            match self.leases.get_mut(&node) {
                Some(lease) if lease.renewal == renewal => lease.silence = read_at - lease.seen_at,
                Some(lease) => *lease = Lease { was_renewed: true, ..new },
                None => drop(self.leases.insert(node, new)),
            }
        }
    }

    pub fn hear(&mut self, node: NodeId, knows: Vec<u64>, now: Instant) {
        if let Some(reader) = self.readers.get_mut(&node) {
            *reader = Reader { heard_at: now, knows };
        }
    }

    pub fn silent_readers(&self, cx: &Context) -> impl Iterator<Item = &NodeId> {
        let is_silent =
            |reader: &Reader| !cx.is_shared || cx.now - reader.heard_at >= READER_DROPPED_AFTER;
        self.readers.iter().filter(move |(_, reader)| is_silent(reader)).map(|(node, _)| node)
    }

    /// Whether every node with a read lease knows of this copy. A node that was just taken off the list
    /// may still have its lease, so the list counts only once it has stood for that long.
    pub fn all_know(&self, cx: &mut Context, stamp: u64) -> bool {
        self.listed.is_some_and(|(_, since)| cx.has_come(since + READ_LEASE))
            && self.readers.values().all(|reader| reader.knows.contains(&stamp))
    }

    pub fn liveness(&self, cx: &Context, poller: Option<NodeId>) -> Liveness {
        match poller.and_then(|node| self.leases.get(&node)) {
            _ if poller == Some(cx.node) => Liveness::Alive,
            Some(lease) if cx.is_shared && lease.silence < LEASE_EXPIRES_AFTER => {
                if lease.silence >= POLLER_SILENT_AFTER {
                    Liveness::Silent
                } else if lease.was_renewed {
                    Liveness::Alive
                } else {
                    Liveness::Unknown
                }
            }
            _ => Liveness::Expired,
        }
    }
}
