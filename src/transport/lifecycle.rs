//! Whether the node is serving, draining or stopped, and the requests that a stop must wait for.

use tokio::sync::{RwLock, RwLockReadGuard, watch};

#[derive(Default)]
pub struct Lifecycle {
    draining: watch::Sender<bool>,
    stopped: watch::Sender<bool>,
    /// A request holds it for reading while it must not be cut off.
    requests: RwLock<()>,
}

impl Lifecycle {
    pub fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    /// The node does not exit while the guard lives.
    pub async fn delay_exit(&self) -> RwLockReadGuard<'_, ()> {
        self.requests.read().await
    }

    pub(super) fn drain(&self) {
        self.draining.send_replace(true);
    }

    pub(super) fn stop(&self) {
        self.stopped.send_replace(true);
    }

    pub(super) fn drain_began(&self) -> impl Future<Output = ()> + use<> {
        until_set(self.draining.subscribe())
    }

    pub(super) fn stopped(&self) -> impl Future<Output = ()> + use<> {
        until_set(self.stopped.subscribe())
    }

    pub(super) async fn requests_finished(&self) {
        drop(self.requests.write().await);
    }
}

async fn until_set(mut flag: watch::Receiver<bool>) {
    flag.wait_for(|is_set| *is_set).await.ok();
}
