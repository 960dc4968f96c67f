//! What other tasks ask of the dispatcher.

use std::ops::Range;

use tokio::sync::oneshot;

use super::{
    clock::Millis,
    environment_index::{ShardHandle, ShardId},
    report::HubReport,
};
use crate::change::{EnvironmentKey, Time};

pub enum Request {
    Watch { key: EnvironmentKey, shard: ShardId, handle: ShardHandle },
    Unwatch { key: EnvironmentKey, shard: ShardId },
    ChangedLocally(EnvironmentKey, Time),
    Drain(Range<Millis>),
    HubReport(oneshot::Sender<HubReport>),
}
