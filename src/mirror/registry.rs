//! The node's mirrors, by environment and by server key.

use std::sync::Arc;

use tokio::sync::watch;

use super::{handle::Mirror, status::Status};
use crate::{
    change::{EnvironmentKey, Time},
    flag_system::UpstreamKind,
    store::StoreEvent,
    support::token::Token,
};

#[derive(Clone, Default)]
pub struct Mirrors(pub(super) watch::Sender<Vec<Arc<Mirror>>>);

impl Mirrors {
    pub fn all(&self) -> Vec<Arc<Mirror>> {
        self.0.borrow().clone()
    }

    pub fn has(&self, kind: UpstreamKind) -> bool {
        self.0.borrow().iter().any(|mirror| mirror.kind() == kind)
    }

    /// During a rotation an environment has two server keys, and so two mirrors. The one with the
    /// later copy has everything that either has announced.
    pub fn of(&self, kind: UpstreamKind, environment: &str) -> Option<Arc<Mirror>> {
        let all = self.0.borrow();
        let mirrors = all.iter().filter(|it| {
            it.kind() == kind && it.environment().is_some_and(|key| key.as_str() == environment)
        });
        let copy_time =
            |mirror: &Mirror| mirror.view.borrow().state.copy.as_ref().map(|copy| copy.time);
        mirrors.reduce(|a, b| if copy_time(b) > copy_time(a) { b } else { a }).cloned()
    }

    pub fn with_server_key(&self, kind: UpstreamKind, key: &[u8]) -> Option<Arc<Mirror>> {
        let key = Token::presented(key);
        self.0
            .borrow()
            .iter()
            .find(|mirror| mirror.kind() == kind && mirror.server_key.matches(&key))
            .cloned()
    }

    /// While a mirror has had no document, any client-side key may be its own.
    pub fn knows_all_environments(&self) -> bool {
        self.0.borrow().iter().all(|mirror| mirror.environment().is_some())
    }

    pub fn is_starting(&self, kind: UpstreamKind) -> bool {
        self.0.borrow().iter().any(|mirror| mirror.kind() == kind && mirror.is_starting())
    }

    pub async fn started(&self, kind: UpstreamKind) {
        for mirror in self.all().into_iter().filter(|mirror| mirror.kind() == kind) {
            mirror.started().await;
        }
    }

    pub fn statuses(&self) -> Vec<(Option<EnvironmentKey>, Status)> {
        self.all().iter().map(|mirror| (mirror.environment().cloned(), mirror.status())).collect()
    }

    /// Must see each event before any client does, so that no refetch overtakes it.
    pub fn observe(&self, event: &StoreEvent) {
        for mirror in self.0.borrow().iter() {
            match event {
                StoreEvent::Change { key, stored, .. } if mirror.environment() == Some(key) => {
                    mirror.hear(stored)
                }
                StoreEvent::Change { .. } => {}
                StoreEvent::Resync(_) => {
                    mirror.view.send_modify(|view| {
                        (view.announced, view.knows_announced) = (Time::default(), false);
                        view.is_reader = false;
                    });
                    mirror.wake.notify_one();
                }
            }
        }
    }
}
