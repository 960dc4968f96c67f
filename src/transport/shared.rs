//! What every connection shares.

use std::sync::Arc;

use super::{
    capacity::Capacity, config::Config, handler::Handler, lifecycle::Lifecycle, pool::Pools,
    websocket::pool::NewSocket,
};
use crate::{hub::Hub, support::mailbox::Mailbox};

pub struct Shared {
    pub config: Config,
    pub hub: Hub,
    pub capacity: Arc<Capacity>,
    pub lifecycle: Arc<Lifecycle>,
    pub handler: Box<dyn Handler>,
    pub pools: Pools,
    pub websockets: Mailbox<NewSocket>,
}
