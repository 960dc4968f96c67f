//! What operators see of the whole install: the live feed of evaluations, the console's overview,
//! and the reach of a change. Nodes exchange all of it on one NATS subject. It is best effort:
//! whatever does not fit is dropped and counted, and nothing here ever makes a delivery wait.

mod event;
mod feed;
mod install;
mod members;
mod message;
mod overview;
mod peers;
mod viewer;

use std::sync::Arc;

pub use event::{Eval, MAX_BATCH_BYTES, read_batch};
pub use feed::Tail;
pub use install::{Install, InstallReach, Nodes};
use overview::OverviewReporter;
pub use overview::environment_id;
use peers::Peers;
use tokio::sync::mpsc;
pub use viewer::Viewer;

use crate::{
    access::Access,
    hub::Hub,
    mirror::Mirrors,
    store::Store,
    support::{reloading::Reloading, tasks::Tasks},
};

const MAX_BATCHES_WAITING: usize = 2048;
const MAX_QUESTIONS_WAITING: usize = 64;

/// Every node runs it, with or without an admin token, since each must answer for its clients.
/// `port` is part of the node's name.
pub fn start(
    port: u16,
    store: &Store,
    hub: Hub,
    mirrors: Mirrors,
    access: Reloading<Arc<Access>>,
    tasks: &mut Tasks,
) -> (Arc<Tail>, Arc<Install>) {
    let (to_peers, batches) = mpsc::channel(MAX_BATCHES_WAITING);
    let (outbox, to_send) = mpsc::channel(MAX_QUESTIONS_WAITING);
    let tail = Arc::new(Tail::new(to_peers));
    let install = Arc::new(Install::new(port, hub.clone(), store.is_shared().then_some(outbox)));
    let reporter = OverviewReporter::new(install.node.clone(), hub.clone(), mirrors, access);
    let peers = Peers::new(Arc::clone(&tail), Arc::clone(&install), store.bus("tail"), reporter);
    tasks.spawn(peers.run(hub, batches, to_send));
    (tail, install)
}
