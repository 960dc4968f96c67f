//! Evaluated flags for WebSocket clients.
//!
//! Each environment has one [`source`], which asks the flag API once for each change and publishes
//! an edition of the rules. Each client has a [`Follower`], which evaluates every edition for that
//! client's context.

mod context;
mod flag_api;
mod flagsmith;
mod follower;
mod held;
mod ofrep;
mod schedule;
mod source;
mod values;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub use context::Context;
pub use follower::{Follower, Fresh, Trouble};
use futures_util::{StreamExt, stream::FuturesUnordered};
use http::HeaderMap;
use parking_lot::Mutex;
use source::Source;
pub use values::Values;

use crate::{
    change::EnvironmentKey,
    client::{Trust, Url},
    mailbox::Mailbox,
    settings::Reloading,
    tasks::Tasks,
};

pub type Evaluators = HashMap<EnvironmentKey, Evaluator>;

/// An environment's `evaluator` in the config file.
#[derive(Clone, PartialEq)]
pub struct Evaluator {
    pub kind: EvaluatorKind,
    pub url: Url,
    /// They carry the flag API's key.
    pub headers: HeaderMap,
    /// How often to ask without a change.
    pub refresh: Duration,
    pub trust: Trust,
}

#[derive(Clone, Copy, PartialEq)]
pub enum EvaluatorKind {
    Flagsmith,
    Ofrep,
}

/// Only a client key leads here, so the config file bounds how many there are.
pub struct Sources {
    known: Mutex<HashMap<EnvironmentKey, Arc<Source>>>,
    unstarted: Mailbox<Arc<Source>>,
}

impl Sources {
    pub fn start(evaluators: Reloading<Arc<Evaluators>>, tasks: &mut Tasks) -> Self {
        let unstarted = Mailbox::<Arc<Source>>::default();
        let sources = Self { known: Mutex::default(), unstarted: unstarted.clone() };
        tasks.spawn(async move {
            let mut running = FuturesUnordered::new();
            loop {
                tokio::select! {
                    new = unstarted.receive() => {
                        running.extend(new.into_iter().map(|it| it.keep_fresh(evaluators.clone())));
                    }
                    Some(()) = running.next() => {}
                }
            }
        });
        sources
    }

    pub fn follow(&self, key: &EnvironmentKey) -> Follower {
        let mut known = self.known.lock();
        let source = known.entry(key.clone()).or_insert_with(|| {
            let source = Arc::new(Source::new(key.clone()));
            self.unstarted.post(Arc::clone(&source));
            source
        });
        Follower::new(Arc::clone(source))
    }
}
