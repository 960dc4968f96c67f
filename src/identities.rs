//! Flagsmith's `/identities/`. Flagsmith supplies the traits, and the copy decides the flags.
//!
//! A [`request`] [`ask`]s Flagsmith if that has room. What it learns is kept as the identity's [`record`],
//! in [`memory`], and goes to the other nodes by [`sharing`]. Without room, the [`answer`] rests on
//! that record. In the [`background`], traits are sent late and the [`unsure`] answers are checked.

mod answer;
mod ask;
mod background;
mod caller;
mod encoded_record;
mod evaluation;
mod exchange;
mod forwarded;
mod local;
mod memory;
mod record;
mod request;
mod sharing;
mod state;
mod trait_write;
mod traits_routes;
mod unsure;

use std::sync::Arc;

pub use answer::Body;
use bytes::Bytes;
pub use caller::SdkCaller;
pub use evaluation::Source;
pub use forwarded::time_of_forwarded;
pub use state::Identities;
use tokio::sync::mpsc;

use crate::{
    cluster::Cluster,
    mirror::Mirrors,
    support::{stop::StopSignal, tasks::Tasks},
};

pub const DEFAULT_MEMORY: usize = 64 << 20;

pub fn start(
    max_bytes: usize,
    mirrors: Mirrors,
    (cluster, inbox): (Arc<Cluster>, mpsc::Receiver<Bytes>),
    stop: StopSignal,
    tasks: &mut Tasks,
) -> Arc<Identities> {
    let identities = Arc::new(Identities::new(max_bytes, mirrors, cluster.is_shared()));
    let own = Arc::clone(&identities);
    tasks.spawn(async move {
        let work = background::run(&own, &stop);
        sharing::share_during(work, &own, &cluster, inbox).await;
        Ok(())
    });
    identities
}
