//! A further connection to the node's server, for traffic that must not queue before a change.
//!
//! It must never take the place of a node's main connection. So it is opened only while that one is
//! open and NATS has room for one more. Otherwise the main connection carries everything.

use std::sync::{Arc, atomic::Ordering};

use super::{
    api::Api, connection::Connection, login::TOO_MANY_CONNECTIONS, session::Session, shared::Shared,
};
use crate::{store::error::StoreError, telemetry::METRICS};

pub struct SideConnection {
    pub api: Arc<Api>,
    main: Session,
}

impl SideConnection {
    /// A subscription drops what comes while `backlog` messages wait in it.
    pub async fn open(node: &Shared, purpose: &str, backlog: usize) -> Option<Self> {
        let main = node.session().ok().filter(|main| main.api.connection.is_open())?;
        let mut api = Arc::clone(&main.api);
        if !node.has_one_connection.load(Ordering::Relaxed) {
            let (name, address) =
                (format!("flagcast {} {purpose}", node.name), api.connection.address());
            let open = || Connection::open(&node.config, address, &name, backlog);
            match async { Ok((open().await?, open().await?)) }.await {
                Ok((connection, _spare)) => api = Arc::new(Api::new(connection, &node.config)),
                Err(cause) => note_refusal(node, &cause),
            }
        }
        Some(Self { api, main })
    }

    pub fn session(&self) -> &Session {
        &self.main
    }

    /// Once false, drop it and open another.
    pub fn is_current(&self, node: &Shared) -> bool {
        let is_main = Arc::ptr_eq(&self.api, &self.main.api);
        self.api.connection.is_open()
            && self.main.api.connection.is_open()
            && (is_main || !node.has_one_connection.load(Ordering::Relaxed))
            && node.session().is_ok_and(|session| session.number == self.main.number)
    }
}

/// After any other cause, the main connection serves until the next session.
pub fn note_refusal(node: &Shared, cause: &StoreError) {
    if cause.to_string().contains(TOO_MANY_CONNECTIONS)
        && !node.has_one_connection.swap(true, Ordering::Relaxed)
    {
        METRICS.nats_other_errors.inc();
        tracing::warn!(
            "NATS is at its max_connections; this node keeps to one connection, on which the tail and acks can delay a change"
        );
    }
}
