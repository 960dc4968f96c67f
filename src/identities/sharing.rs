//! Runs the [`Exchange`] over the cluster's subject.

use std::{pin::pin, sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until},
};

use super::{
    exchange::{Exchange, Message},
    state::Identities,
};
use crate::{
    change::{EnvironmentKey, Time},
    cluster::Cluster,
    flag_system::UpstreamKind::Flagsmith,
};

const SEND_EVERY: Duration = Duration::from_millis(10);
/// It holds the largest record.
const MAX_MESSAGE_BYTES: usize = 288 << 10;
/// For the last message to leave the node.
const LINGER: Duration = Duration::from_millis(50);

/// The cluster tells these messages by their one field.
#[derive(Serialize, Deserialize)]
struct Envelope {
    identities: Message,
}

struct Sharing<'a> {
    identities: &'a Identities,
    cluster: &'a Cluster,
    exchange: Exchange,
    unsettled: Vec<String>,
}

pub async fn share_during(
    work: impl Future<Output = ()>,
    identities: &Identities,
    cluster: &Cluster,
    mut inbox: mpsc::Receiver<Bytes>,
) {
    if !cluster.is_shared() {
        return work.await;
    }
    let exchange = Exchange::new(cluster.node_id.clone(), Instant::now());
    let mut sharing = Sharing { identities, cluster, exchange, unsettled: Vec::new() };
    let (mut work, mut due) = (pin!(work), Instant::now());
    loop {
        tokio::select! {
            () = &mut work => break,
            Some(message) = inbox.recv() => sharing.receive(&message),
            () = sleep_until(due) => due = Instant::now() + sharing.send(),
        }
    }
    if identities.mirrors.has(Flagsmith) {
        sharing.send();
        sleep(LINGER).await;
    }
}

impl Sharing<'_> {
    fn receive(&mut self, message: &[u8]) {
        let Ok(Envelope { identities: message }) = serde_json::from_slice(message) else { return };
        let memory = &mut self.identities.memory.lock();
        self.exchange.receive(message, memory, Instant::now(), Time::now());
    }

    /// Returns the pause until the next.
    fn send(&mut self) -> Duration {
        let (identities, now) = (self.identities, Instant::now());
        if !identities.mirrors.has(Flagsmith) {
            return Duration::from_secs(1);
        }
        for environment in self.exchange.forget_silent_peers(now) {
            EnvironmentKey::new(&environment)
                .map(|it| identities.unsure.lock().add_lost_guess(it))
                .ok();
        }
        let unsettled = self.find_unsettled();
        if unsettled != self.unsettled {
            self.unsettled = unsettled;
            self.exchange.send_soon();
        }
        let max_bytes = self.cluster.max_message_bytes().min(MAX_MESSAGE_BYTES);
        let message = self.exchange.next_message(
            &mut identities.memory.lock(),
            max_bytes,
            &self.unsettled,
            now,
        );
        if let Some(identities) = message {
            self.cluster.send(|| serde_json::to_vec(&Envelope { identities }).unwrap_or_default());
        }
        identities.is_loaded.fetch_or(self.exchange.is_loaded(now), Relaxed);
        SEND_EVERY
    }

    fn find_unsettled(&self) -> Vec<String> {
        let (mirrors, unsure) = (self.identities.mirrors.all(), self.identities.unsure.lock());
        let unsettled = mirrors.iter().filter_map(|mirror| {
            mirror.environment().filter(|it| unsure.has_guessed(it) || mirror.wants_repeat())
        });
        unsettled.map(|environment| environment.as_str().into()).collect()
    }
}
