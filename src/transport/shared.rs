//! What every connection shares.

use std::sync::Arc;

use super::{
    capacity::Capacity, config::Config, handler::Handler, http2::link::StreamEvent,
    lifecycle::Lifecycle, pool::NewStream, pool_inboxes::PoolInboxes, websocket::pool::NewSocket,
};
use crate::{hub::Hub, support::mailbox::Mailbox};

pub struct Shared {
    pub config: Config,
    pub hub: Hub,
    pub capacity: Arc<Capacity>,
    pub lifecycle: Arc<Lifecycle>,
    pub handler: Box<dyn Handler>,
    pub http1_pools: PoolInboxes<NewStream>,
    pub http2_pools: PoolInboxes<StreamEvent>,
    pub websockets: Mailbox<NewSocket>,
}
