//! Keeps a replica running for each configured upstream, and carries their messages to other nodes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    config::Upstream, handle::Mirror, peers::PeerMessage, recheck::Announcement, registry::Mirrors,
    replica::Replica, view::View,
};
use crate::{
    change::Time,
    cluster::Cluster,
    hub::Hub,
    store::Store,
    support::{
        mailbox::Mailbox,
        reloading::Reloading,
        stop::{StopSignal, Stopper},
        tasks::Tasks,
    },
};

struct Runner {
    mirrors: Mirrors,
    store: Arc<Store>,
    hub: Hub,
    cluster: Arc<Cluster>,
    running: Vec<(Arc<Mirror>, Stopper)>,
    replicas: JoinSet<()>,
    to_peers: Mailbox<PeerMessage>,
}

/// The mirrors exist before it returns, so that no early request finds its key unknown.
pub fn start(
    mirrors: Mirrors,
    mut upstreams: Reloading<Vec<Upstream>>,
    store: Arc<Store>,
    hub: Hub,
    (cluster, mut inbox): (Arc<Cluster>, mpsc::Receiver<Bytes>),
    stop: StopSignal,
    tasks: &mut Tasks,
) {
    let (running, replicas, to_peers) = Default::default();
    let mut runner = Runner { mirrors, store, hub, cluster, running, replicas, to_peers };
    runner.start_missing(upstreams.current(), &[]);
    tasks.spawn(async move {
        loop {
            let Runner { replicas, to_peers, .. } = &mut runner;
            tokio::select! {
                wanted = upstreams.next() => runner.follow(wanted).await,
                messages = to_peers.receive() => runner.send(&messages),
                Some(message) = inbox.recv() => runner.receive(&message),
                Some(Err(error)) = replicas.join_next() => return Err(format!("a mirror failed: {error}")),
                () = stop.requested() => break,
            }
        }
        join_all(runner.running.iter().map(|(_, stopper)| stopper.stop())).await;
        Ok(())
    });
}

impl Runner {
    async fn follow(&mut self, wanted: Vec<Upstream>) {
        let is_unwanted = |(mirror, _): &mut (Arc<Mirror>, _)| !wanted.contains(&mirror.upstream);
        let (ended, stoppers): (Vec<_>, Vec<_>) = self.running.extract_if(.., is_unwanted).unzip();
        join_all(stoppers.iter().map(Stopper::stop)).await;
        self.start_missing(wanted, &ended);
    }

    fn start_missing(&mut self, wanted: Vec<Upstream>, ended: &[Arc<Mirror>]) {
        for upstream in wanted {
            if self.running.iter().any(|(mirror, _)| mirror.upstream.key == upstream.key) {
                continue;
            }
            let predecessor = ended.iter().find(|old| is_same_mirror(old, &upstream));
            let view = predecessor.map(|old| inherited_view(old, &upstream)).unwrap_or_default();
            let mirror = Arc::new(Mirror::new(upstream, view, self.to_peers.clone()));
            if let Some(old) = predecessor {
                *mirror.repeats.lock() = old.repeats.lock().clone();
            }
            let (store, hub, stopper) =
                (Arc::clone(&self.store), self.hub.clone(), Stopper::default());
            let replica =
                Replica::new(Arc::clone(&mirror), store, hub, self.cluster.node_id.clone());
            self.replicas.spawn(replica.run(stopper.signal()));
            self.running.push((mirror, stopper));
            self.cluster.join();
        }
        self.mirrors
            .0
            .send_replace(self.running.iter().map(|(mirror, _)| Arc::clone(mirror)).collect());
    }

    fn send(&self, messages: &[PeerMessage]) {
        for message in messages {
            self.cluster.send(|| serde_json::to_vec(message).unwrap_or_default());
        }
    }

    fn receive(&self, message: &[u8]) {
        let Ok(message) = serde_json::from_slice::<PeerMessage>(message) else { return };
        let Some((mirror, _)) = self.running.iter().find(|(it, _)| it.id == message.mirror) else {
            return;
        };
        if message.is_hint {
            mirror.hints.send_replace(Announcement::default());
        } else if let Some(has) = message.has.filter(|_| message.node != self.cluster.node_id)
            && mirror.peers.lock().hear(message.node, has)
        {
            mirror.wake.notify_one();
        }
    }
}

fn is_same_mirror(old: &Mirror, upstream: &Upstream) -> bool {
    match &upstream.environment {
        Some(key) if upstream.key.kind.keys_are_equal() => {
            old.kind() == upstream.key.kind && old.environment() == Some(key)
        }
        _ => old.upstream.key == upstream.key,
    }
}

/// A new setting or key must not cost the copy, which the flag API may be unable to give again.
fn inherited_view(old: &Mirror, upstream: &Upstream) -> View {
    let (old_view, mut view) = (old.view.borrow(), View::default());
    let mut state = old_view.state.clone();
    if old.upstream.key != upstream.key {
        state.checks.fault = None;
    }
    view.show(&state, old_view.answers.as_ref().map_or(Time::default(), |answers| answers.time));
    view
}
