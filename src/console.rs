//! What operators see of the whole install: the live feed of evaluations, the console's overview,
//! and the reach of a change. Nodes exchange all of it on one NATS subject. It is best effort:
//! whatever does not fit is dropped and counted, and nothing here ever makes a delivery wait.

mod event;
mod message;
mod overview;
mod peers;
mod survey;
mod tail;
mod total_reach;
mod viewer;

use std::sync::Arc;

pub use event::{Eval, MAX_BATCH_BYTES, read_batch};
use overview::OverviewReporter;
pub use overview::environment_id;
use peers::Peers;
pub use survey::Survey;
pub use tail::Tail;
use tokio::sync::mpsc;
pub use total_reach::{Nodes, TotalReach, describe_change};
pub use viewer::Viewer;

use crate::{
    access::Access,
    cluster::{Member, Membership},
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
    id: String,
    port: u16,
    store: &Arc<Store>,
    hub: Hub,
    mirrors: Mirrors,
    access: Reloading<Arc<Access>>,
    tasks: &mut Tasks,
) -> (Arc<Tail>, Arc<Survey>) {
    let (to_peers, batches) = mpsc::channel(MAX_BATCHES_WAITING);
    let (outbox, to_send) = mpsc::channel(MAX_QUESTIONS_WAITING);
    let tail = Arc::new(Tail::new(to_peers));
    let host = host_name();
    let name =
        host.as_ref().filter(|_| port > 0).map_or(id.clone(), |host| format!("{host}:{port}"));
    let reporter = OverviewReporter::new(id.clone(), host, hub.clone(), mirrors, access);
    let own = Member { id, name };
    let membership = Arc::new(Membership::new(Arc::clone(store), own.clone()));
    if store.is_shared() {
        tasks.spawn(Arc::clone(&membership).keep_up_to_date());
    }
    let survey = Arc::new(Survey::new(own, membership, hub, store.is_shared().then_some(outbox)));
    let peers = Peers::new(Arc::clone(&tail), Arc::clone(&survey), store.bus("tail"), reporter);
    tasks.spawn(peers.run(batches, to_send));
    (tail, survey)
}

fn host_name() -> Option<String> {
    let from_kernel = || std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
    std::env::var("HOSTNAME").ok().or_else(from_kernel).map(|name| name.trim().to_owned())
}
