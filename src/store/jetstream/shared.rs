//! The state that all of the JetStream store's tasks share.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, Ordering},
};

use async_nats::jetstream::ErrorCode;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc, watch},
    time::Instant,
};

use super::{
    api::ApiError, append_locks::AppendLocks, config::JetStreamConfig, heads::Heads,
    session::Session, subjects::Subjects,
};
use crate::{
    store::{
        error::StoreError,
        events::{DeliveryEvent, StoreEvent},
        health::Reporter,
    },
    support::mailbox::Mailbox,
    telemetry::METRICS,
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
    /// The node's or a webhook's consumer was refused, so some clients are to give up theirs.
    pub needs_consumer_room: AtomicBool,
    /// Set if NATS is short of connections, or the config says so.
    pub has_one_connection: AtomicBool,
    /// When the cluster first had too few servers for the stream.
    pub lacks_servers_since: OnceLock<Instant>,
    /// When the node's consumer last brought a change.
    pub changed_at: Mutex<Instant>,
    pub heads: Heads,
    pub append_locks: AppendLocks,
    pub delivery_events: Mailbox<DeliveryEvent>,
    pub events: mpsc::Sender<StoreEvent>,
    pub health: Reporter,
}

impl Shared {
    pub fn make_room_if_needed(&self, error: &ApiError) {
        if error.is(ErrorCode::MAXIMUM_CONSUMERS_LIMIT) {
            self.needs_consumer_room.store(true, Ordering::Relaxed);
        }
    }

    pub fn report_weak_settings(&self, stream: &str, warnings: Option<String>) {
        let role = stream.strip_prefix(&self.config.namespace).and_then(|it| it.strip_prefix('-'));
        METRICS.stream_settings_weak(role.unwrap_or("changes")).set(warnings.is_some().into());
        if let Some(warnings) = warnings {
            tracing::warn!(stream, warnings, "the stream's settings are weak");
        }
    }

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
