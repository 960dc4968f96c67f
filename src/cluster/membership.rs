//! Keeps this node in the store's list of nodes, so that the others miss it if it gives no answer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::members::{Member, Members};
use crate::store::{NodeList, Store, StoreError};

/// A store that was restored may have lost this node's entry.
const CHECK_EVERY: Duration = Duration::from_secs(2);
const TRIES_BEFORE_WARNING: u32 = 3;
const EDIT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Membership {
    store: Arc<Store>,
    members: Mutex<Members>,
    is_starting: AtomicBool,
}

impl Membership {
    pub fn new(store: Arc<Store>, own: Member) -> Self {
        let is_starting = store.is_shared().into();
        Self { store, members: Members::new(own).into(), is_starting }
    }

    /// True until the node is listed, or the store keeps refusing that.
    pub fn is_starting(&self) -> bool {
        self.is_starting.load(Relaxed)
    }

    /// Call it after the last stream.
    pub async fn leave(&self) {
        self.members.lock().leave();
        self.read_and_correct().await.ok();
    }

    pub fn hear(&self, id: &str) {
        self.members.lock().hear(id, Instant::now());
    }

    pub async fn keep_up_to_date(self: Arc<Self>) -> Result<(), String> {
        let (mut health, mut failures) = (self.store.health().clone(), 0);
        health.wait_for(|health| health.ever_reached).await.ok();
        loop {
            let outcome = self.read_and_correct().await;
            // The store logs its own outages, once it has noticed them.
            let cause = outcome.err().filter(|_| health.borrow().fault().is_none());
            failures = if cause.is_some() { failures + 1 } else { 0 };
            if let (TRIES_BEFORE_WARNING, Some(cause)) = (failures, cause) {
                warn!(%cause, "cannot update the list of nodes, so a change's reach may leave this one out");
            }
            if failures == 0 || failures == TRIES_BEFORE_WARNING {
                self.is_starting.store(false, Relaxed);
            }
            sleep(CHECK_EVERY).await;
        }
    }

    pub async fn read_and_correct(&self) -> Result<NodeList, StoreError> {
        let edit = self.store.edit_nodes(|list| self.members.lock().correct(list, Instant::now()));
        let answer = timeout(EDIT_TIMEOUT, edit).await;
        let list = answer.map_err(|_| StoreError::new("the store did not answer"))??;
        self.members.lock().note_stored(&list);
        Ok(list)
    }
}
