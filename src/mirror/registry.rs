//! The node's mirrors, by environment and by server key.

use std::sync::Arc;

use tokio::sync::watch;

use super::{handle::Mirror, key::MirrorKey, status::Status};
use crate::{
    change::EnvironmentKey, flag_system::UpstreamKind, store::StoreEvent, support::token::Token,
};

#[derive(Clone, Default)]
pub struct Mirrors(pub(super) watch::Sender<Registry>);

#[derive(Default)]
pub(super) struct Registry {
    pub mirrors: Vec<Arc<Mirror>>,
    /// In the order of the settings.
    pub keys: Vec<(Arc<MirrorKey>, Arc<Mirror>)>,
    /// The kinds of which a mirror is starting.
    pub starting: Vec<UpstreamKind>,
}

impl Mirrors {
    pub fn all(&self) -> Vec<Arc<Mirror>> {
        self.0.borrow().mirrors.clone()
    }

    pub fn keys(&self) -> Vec<(Arc<MirrorKey>, Arc<Mirror>)> {
        self.0.borrow().keys.clone()
    }

    pub fn has(&self, kind: UpstreamKind) -> bool {
        self.0.borrow().mirrors.iter().any(|mirror| mirror.kind == kind)
    }

    pub fn of(&self, kind: UpstreamKind, environment: &str) -> Option<Arc<Mirror>> {
        let is_it = |mirror: &&Arc<Mirror>| {
            mirror.kind == kind && mirror.environment().is_some_and(|it| it.as_str() == environment)
        };
        self.0.borrow().mirrors.iter().find(is_it).cloned()
    }

    /// `None` also if the flag API refuses the key.
    pub fn with_server_key(&self, kind: UpstreamKind, key: &[u8]) -> Option<Arc<Mirror>> {
        let (token, registry) = (Token::presented(key), self.0.borrow());
        let mut keys = registry.keys.iter();
        let (key, mirror) = keys.find(|(key, it)| it.kind == kind && key.token.matches(&token))?;
        (!key.is_refused()).then(|| Arc::clone(mirror))
    }

    /// While a server key has had no document, any client-side key may be that of its environment.
    /// A key that is refused will get none.
    pub fn may_get_more_environments(&self) -> bool {
        let is_open =
            |mirror: &Arc<Mirror>| mirror.environment().is_none() && !mirror.are_keys_refused();
        self.0.borrow().mirrors.iter().any(is_open)
    }

    /// Whether the node has mirrors, and could answer for none of them.
    pub fn have_no_copy(&self) -> bool {
        let mirrors = &self.0.borrow().mirrors;
        !mirrors.is_empty() && mirrors.iter().all(|mirror| mirror.document().is_none())
    }

    pub fn is_any_starting(&self) -> bool {
        !self.0.borrow().starting.is_empty()
    }

    pub fn is_starting(&self, kind: UpstreamKind) -> bool {
        self.0.borrow().starting.contains(&kind)
    }

    pub async fn started(&self, kind: UpstreamKind) {
        self.0.subscribe().wait_for(|registry| !registry.starting.contains(&kind)).await.ok();
    }

    pub fn note_use(&self, environment: &EnvironmentKey) {
        self.for_environment(environment, Mirror::note_use);
    }

    /// One for each key.
    pub fn statuses(&self) -> Vec<(Option<EnvironmentKey>, Status)> {
        let status = |(key, mirror): &(Arc<MirrorKey>, Arc<Mirror>)| {
            (mirror.environment().cloned(), Status::of(key, mirror))
        };
        self.keys().iter().map(status).collect()
    }

    /// Must see each event before any client does, so that no refetch overtakes it.
    pub fn observe(&self, event: &StoreEvent) {
        match event {
            StoreEvent::Change { key, stored, .. } => {
                self.for_environment(key, |it| it.hear(stored))
            }
            StoreEvent::Resync(_) => self.0.borrow().mirrors.iter().for_each(|it| it.resync()),
        }
    }

    fn for_environment(&self, environment: &EnvironmentKey, act: impl Fn(&Mirror)) {
        let mirrors = &self.0.borrow().mirrors;
        mirrors.iter().filter(|it| it.environment() == Some(environment)).for_each(|it| act(it));
    }
}
