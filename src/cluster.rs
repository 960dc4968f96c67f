//! This node among the others: its id, its place in the list of nodes, and the subject that mirrors and identities share.
//!
//! All use `flagcast.mirror` itself. JetStream stores what is published below it, and a released
//! permission file allows no other subject.

mod members;
mod membership;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
pub use members::{Member, PRESENCE_EVERY};
pub use membership::Membership;
use tokio::sync::mpsc;

use crate::store::{Bus, BusSender, Store};

const MAX_WAITING: usize = 256;
/// A mirror's message has no such field, and a node that doesn't know it finds no mirror in it.
const IDENTITIES_PREFIX: &[u8] = br#"{"identities":"#;

pub struct Cluster {
    /// New at each start.
    pub node_id: String,
    store: Arc<Store>,
    sender: OnceLock<BusSender>,
    to_mirrors: mpsc::Sender<Bytes>,
    to_identities: mpsc::Sender<Bytes>,
}

/// What all nodes send, this one included.
pub struct Inboxes {
    pub mirrors: mpsc::Receiver<Bytes>,
    pub identities: mpsc::Receiver<Bytes>,
}

impl Cluster {
    pub fn new(store: Arc<Store>) -> (Arc<Self>, Inboxes) {
        let [(to_mirrors, mirrors), (to_identities, identities)] =
            [(); 2].map(|()| mpsc::channel(MAX_WAITING));
        let node_id = format!("{:012x}", fastrand::u64(..1 << 48));
        let cluster = Self { node_id, store, sender: OnceLock::new(), to_mirrors, to_identities };
        (Arc::new(cluster), Inboxes { mirrors, identities })
    }

    /// Only a node with a mirror does, since the subject needs a permission of its own.
    pub fn join(&self) {
        self.sender.get_or_init(|| {
            let bus = self.store.bus("mirror");
            let sender = bus.sender();
            tokio::spawn(dispatch(bus, self.to_mirrors.clone(), self.to_identities.clone()));
            sender
        });
    }

    /// Whether there can be other nodes.
    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    pub fn max_message_bytes(&self) -> usize {
        self.store.max_value_bytes()
    }

    /// Never waits. Any message may be lost.
    pub fn send(&self, message: impl FnOnce() -> Vec<u8>) {
        if let Some(sender) = self.sender.get() {
            sender.send(message);
        }
    }
}

async fn dispatch(
    mut bus: Bus,
    to_mirrors: mpsc::Sender<Bytes>,
    to_identities: mpsc::Sender<Bytes>,
) {
    loop {
        let message = bus.receive().await;
        if message.starts_with(IDENTITIES_PREFIX) {
            // No heartbeat waits behind these. What is lost here is asked for again.
            to_identities.try_send(message).ok();
        } else {
            to_mirrors.send(message).await.ok();
        }
    }
}
