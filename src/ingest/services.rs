//! The parts of the node that a source uses.

use std::sync::Arc;

use crate::{access::Access, hub::Hub, store::Store, support::reloading::Reloading};

/// What a source needs of the node that it runs on.
#[derive(Clone)]
pub struct SourceServices {
    pub store: Arc<Store>,
    pub hub: Hub,
    pub access: Reloading<Arc<Access>>,
}
