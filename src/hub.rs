//! Takes each change from the store to every subscriber of its environment. It alone decides who is
//! owed what, when a write counts, and when a client has stalled or is too old.
//!
//! ```text
//! store ─ dispatcher ─┬─ shard ─ writers     a pool of HTTP/1 sockets, one pool per core
//!                     ├─ shard ─ writers     the streams of one HTTP/2 connection
//!                     └─ shard ─ writers     a pool of one environment's WebSockets
//! ```
//!
//! A shard lives inside the task that owns its sockets, so a write crosses no thread and takes no
//! lock. The dispatcher only tells each shard that an environment changed. The decisions are made
//! in `environment_index` and `subscriber_set`, which do no I/O.

mod clock;
mod config;
mod dispatcher;
mod environment_index;
mod handle;
mod lifetime;
mod pending_writes;
mod reach;
mod recent_changes;
mod report;
mod request;
mod round_robin;
mod shard;
mod state_offer;
mod subscriber_set;
mod subscription;
mod writer;

use std::sync::Arc;

pub use config::HubConfig;
pub use handle::Hub;
pub use reach::{Reach, TALLIES_KEPT};
pub use recent_changes::Version;
pub use report::ChangeIds;
pub use shard::Shard;
pub use state_offer::{Offered, State, StateOffer};
pub use subscriber_set::SubscriberId;
pub use subscription::{Payload, Subscription};
use tokio::sync::mpsc;
pub use writer::{ClientWriter, ComputedOutput, EndReason, WriteStatus};

use crate::{
    access::Access,
    store::{Store, StoreEvent},
    support::{reloading::Reloading, tasks::Tasks},
};

/// `observe` sees each of the store's events before any client does.
pub fn start(
    store: Arc<Store>,
    events: mpsc::Receiver<StoreEvent>,
    observe: impl Fn(&StoreEvent) + Send + Sync + 'static,
    access: Reloading<Arc<Access>>,
    timing: HubConfig,
    tasks: &mut Tasks,
) -> Hub {
    let hub = Hub::new(store, access, timing);
    tasks.spawn(dispatcher::run(hub.clone(), events, observe));
    hub
}
