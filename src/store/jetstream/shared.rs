//! The state that all of the JetStream store's tasks share.

use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc, watch},
    time::Instant,
};

use super::{
    append_locks::AppendLocks, config::JetStreamConfig, heads::Heads, session::Session,
    subjects::Subjects,
};
use crate::{
    store::{
        error::StoreError,
        events::{DeliveryEvent, StoreEvent},
        health::Reporter,
    },
    support::mailbox::Mailbox,
};

pub struct Shared {
    pub config: JetStreamConfig,
    pub subjects: Subjects,
    /// Leads the names of this node's consumers.
    pub name: String,
    /// `None` until the stream has been seen.
    pub session: watch::Sender<Option<Session>>,
    /// Has the supervisor look at once, rather than at its next round.
    pub check_now: Notify,
    /// A change could not be stored, so a trial write is due.
    pub write_failed: AtomicBool,
    /// When the node's consumer last brought a change.
    pub changed_at: Mutex<Instant>,
    pub heads: Heads,
    pub append_locks: AppendLocks,
    pub delivery_events: Mailbox<DeliveryEvent>,
    pub events: mpsc::Sender<StoreEvent>,
    pub health: Reporter,
}

impl Shared {
    pub async fn wait_for_session(&self) -> Session {
        let mut sessions = self.session.subscribe();
        loop {
            if let Some(session) = sessions.borrow_and_update().clone() {
                return session;
            }
            sessions.changed().await.ok();
        }
    }

    pub async fn session_ended(&self, session: &Session) {
        let is_another =
            |now: &Option<Session>| now.as_ref().is_none_or(|now| now.number != session.number);
        self.session.subscribe().wait_for(is_another).await.ok();
    }

    pub fn session(&self) -> Result<Session, StoreError> {
        self.session.borrow().clone().ok_or_else(|| {
            let fault = self.health.subscribe().borrow().fault().cloned();
            fault.unwrap_or_else(|| StoreError::new("the stream is not ready"))
        })
    }
}

/// Resolves once the store is closing.
pub async fn closed(closing: &mut watch::Receiver<bool>) {
    closing.wait_for(|closing| *closing).await.ok();
}
