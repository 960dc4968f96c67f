//! The node's mirrors, by environment and by server key.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;

use super::{handle::Mirror, status::Status, view::View};
use crate::{
    change::{EnvironmentKey, Time},
    store::StoreEvent,
    support::token::Token,
};

/// How long after its start a mirror without a copy or a fault is waited for.
const START_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Mirrors(pub(super) watch::Sender<Vec<Arc<Mirror>>>);

impl Mirrors {
    pub fn all(&self) -> Vec<Arc<Mirror>> {
        self.0.borrow().clone()
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    /// During a rotation an environment has two server keys, and so two mirrors. The one with the
    /// later copy has everything that either has announced.
    pub fn of(&self, environment: &str) -> Option<Arc<Mirror>> {
        let all = self.0.borrow();
        let mirrors =
            all.iter().filter(|it| it.environment().is_some_and(|key| key.as_str() == environment));
        let copy_time =
            |mirror: &Mirror| mirror.view.borrow().state.copy.as_ref().map(|copy| copy.time);
        mirrors.reduce(|a, b| if copy_time(b) > copy_time(a) { b } else { a }).cloned()
    }

    pub fn with_server_key(&self, key: &[u8]) -> Option<Arc<Mirror>> {
        let key = Token::presented(key);
        self.0.borrow().iter().find(|mirror| mirror.server_key.matches(&key)).cloned()
    }

    /// While a mirror has had no document, any client-side key may be its own.
    pub fn knows_all_environments(&self) -> bool {
        self.0.borrow().iter().all(|mirror| mirror.environment().is_some())
    }

    pub fn is_starting(&self) -> bool {
        self.0.borrow().iter().any(|mirror| {
            !has_started(&mirror.view.borrow()) && mirror.started_at.elapsed() < START_TIMEOUT
        })
    }

    pub async fn started(&self) {
        for mirror in self.all() {
            let (deadline, mut view) = (mirror.started_at + START_TIMEOUT, mirror.view.subscribe());
            tokio::time::timeout_at(deadline, view.wait_for(has_started)).await.ok();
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

fn has_started(view: &View) -> bool {
    view.answers.is_some() || view.state.checks.fault.is_some()
}
