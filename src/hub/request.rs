//! What other tasks ask of the dispatcher.

use std::{ops::Range, sync::Arc};

use tokio::sync::oneshot;

use super::{
    clock::Millis,
    environment_index::{ShardHandle, ShardId},
    reach::Reach,
    report::{ChangeIds, HubReport},
    state_offer::StateOffer,
};
use crate::change::{EnvironmentKey, Time};

pub enum Request {
    Watch { key: EnvironmentKey, shard: ShardId, handle: ShardHandle },
    Unwatch { key: EnvironmentKey, shard: ShardId },
    ChangedLocally(EnvironmentKey, Time),
    Offer(EnvironmentKey, Arc<StateOffer>),
    Drain(Range<Millis>),
    HubReport(oneshot::Sender<HubReport>),
    Reach(Vec<ChangeIds>, oneshot::Sender<Vec<Reach>>),
}
