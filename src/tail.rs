//! The live feed of evaluations, from every node to every viewer. It is best effort: whatever
//! does not fit is dropped and counted, and nothing here ever makes a delivery wait.

mod event;
mod feed;
mod overview;
mod peers;
mod viewer;

use std::sync::Arc;

pub use event::{Eval, MAX_BATCH_BYTES, read_batch};
pub use feed::Tail;
use overview::OverviewReporter;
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

pub fn start(
    store: &Store,
    hub: Hub,
    mirrors: Mirrors,
    access: Reloading<Arc<Access>>,
    tasks: &mut Tasks,
) -> Arc<Tail> {
    let (to_peers, batches) = mpsc::channel(MAX_BATCHES_WAITING);
    let (tail, reporter) =
        (Arc::new(Tail::new(to_peers)), OverviewReporter::new(hub, mirrors, access));
    tasks.spawn(peers::run(Arc::clone(&tail), store.bus("tail"), batches, reporter));
    tail
}
