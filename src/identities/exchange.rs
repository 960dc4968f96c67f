//! How nodes keep each other's memory of identities whole. No I/O, and it is handed the time.
//!
//! A node numbers its messages with entries, and sends an empty one each second. One that finds a gap
//! asks for what was sent since. One that starts asks a running node for everything.

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::memory::{Memory, SharedEntry};
use crate::change::Time;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// Until the node has heard itself, and so knows that the others hear it.
const HEARTBEAT_AT_START: Duration = Duration::from_millis(100);
/// Running nodes answer a new one at once.
const ALONE_AFTER: Duration = Duration::from_millis(500);
const GONE_AFTER: Duration = Duration::from_secs(4);
/// Messages with entries that NATS has yet to send back. More could make a heartbeat wait.
const MAX_UNCONFIRMED: u64 = 4;
/// Asks for every entry, also those that the node has only heard of.
const EVERYTHING: u64 = 0;

/// Nodes of different releases read it, so every field has a default.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Message {
    node: String,
    uptime_ms: u64,
    /// Of the node's last message with entries, which may be this one.
    number: u64,
    entries: Vec<SharedEntry>,
    has_more: bool,
    is_loaded: bool,
    /// By node: the first message whose entries it should send again.
    asks: BTreeMap<String, u64>,
    /// By node: what it asked for, which is now on its way.
    grants: BTreeMap<String, u64>,
    /// The environments whose clients would keep a wrong answer if the node left now.
    unsettled: Vec<String>,
}

pub struct Exchange {
    node: String,
    started_at: Instant,
    number: u64,
    /// The last number that NATS has sent back, and when it first sent any.
    confirmed: u64,
    connected_at: Option<Instant>,
    /// `None` if a message is due at once.
    sent_at: Option<Instant>,
    load: Load,
    peers: BTreeMap<String, Peer>,
    grants: BTreeMap<String, u64>,
}

#[derive(PartialEq)]
enum Load {
    NoSource,
    From(String),
    Done,
}

struct Peer {
    heard_at: Instant,
    number: u64,
    /// The first of its messages that is missing here, and when it was last asked for that.
    missing: Option<(u64, Option<Instant>)>,
    unsettled: Vec<String>,
}

impl Exchange {
    pub fn new(node: String, now: Instant) -> Self {
        Self {
            node,
            started_at: now,
            number: 0,
            confirmed: 0,
            connected_at: None,
            sent_at: None,
            load: Load::NoSource,
            peers: BTreeMap::new(),
            grants: BTreeMap::new(),
        }
    }

    pub fn is_loaded(&self, now: Instant) -> bool {
        match self.load {
            Load::NoSource => self.connected_at.is_some_and(|at| now >= at + ALONE_AFTER),
            Load::From(_) => false,
            Load::Done => true,
        }
    }

    pub fn receive(&mut self, message: Message, memory: &mut Memory, now: Instant, time: Time) {
        let Message { node, number, entries, .. } = message;
        if node == self.node {
            self.confirmed = number;
            self.connected_at.get_or_insert(now);
            return;
        }
        let is_senior = message.is_loaded && message.uptime_ms > self.uptime_ms(now);
        let before = number.saturating_sub((!entries.is_empty()).into());
        let peer = self.peers.entry(node.clone()).or_insert_with(|| {
            self.sent_at = None;
            // What a senior node sent earlier comes with the load.
            let number = if is_senior && self.load != Load::Done { before } else { 0 };
            Peer { heard_at: now, number, missing: None, unsettled: Vec::new() }
        });
        if before > peer.number {
            peer.missing.get_or_insert((peer.number + 1, None));
        }
        (peer.heard_at, peer.number, peer.unsettled) = (now, number, message.unsettled);
        if let Some(granted) = message.grants.get(&self.node) {
            peer.missing = peer.missing.filter(|(first, _)| first < granted);
        }
        match &self.load {
            Load::NoSource if is_senior => {
                (self.load, peer.missing) = (Load::From(node.clone()), Some((EVERYTHING, None)));
            }
            Load::From(source)
                if *source == node && peer.missing.is_none() && !message.has_more =>
            {
                self.load = Load::Done;
            }
            _ => {}
        }
        if let Some(first) = message.asks.get(&self.node) {
            memory.share_again(*first);
            self.grants.insert(node, *first);
        }
        entries.into_iter().for_each(|entry| memory.learn_from_peer(entry, time));
    }

    /// Returns the environments that they left unsettled.
    pub fn forget_silent_peers(&mut self, now: Instant) -> Vec<String> {
        let gone = self.peers.extract_if(.., |_, peer| now >= peer.heard_at + GONE_AFTER);
        let unsettled = gone.flat_map(|(_, peer)| peer.unsettled).collect();
        if matches!(&self.load, Load::From(source) if !self.peers.contains_key(source)) {
            self.load = Load::NoSource;
        }
        unsettled
    }

    pub fn send_soon(&mut self) {
        self.sent_at = None;
    }

    /// `None` if there is nothing to say.
    pub fn next_message(
        &mut self,
        memory: &mut Memory,
        max_bytes: usize,
        unsettled: &[String],
        now: Instant,
    ) -> Option<Message> {
        let may_send =
            self.connected_at.is_some() && self.number < self.confirmed + MAX_UNCONFIRMED;
        let entries =
            if may_send { memory.take_to_share(self.number + 1, max_bytes) } else { Vec::new() };
        let mut asks = BTreeMap::new();
        for (node, peer) in &mut self.peers {
            if let Some((first, asked_at)) = &mut peer.missing
                && asked_at.is_none_or(|at| now >= at + HEARTBEAT)
            {
                *asked_at = Some(now);
                asks.insert(node.clone(), *first);
            }
        }
        let pause = if self.connected_at.is_some() { HEARTBEAT } else { HEARTBEAT_AT_START };
        let is_due = self.sent_at.is_none_or(|at| now >= at + pause);
        if !is_due && entries.is_empty() && asks.is_empty() && self.grants.is_empty() {
            return None;
        }
        self.sent_at = Some(now);
        self.number += u64::from(!entries.is_empty());
        Some(Message {
            node: self.node.clone(),
            uptime_ms: self.uptime_ms(now),
            number: self.number,
            entries,
            has_more: memory.has_more_to_share(),
            is_loaded: self.is_loaded(now),
            asks,
            grants: std::mem::take(&mut self.grants),
            unsettled: unsettled.into(),
        })
    }

    fn uptime_ms(&self, now: Instant) -> u64 {
        (now - self.started_at).as_millis() as u64
    }
}
