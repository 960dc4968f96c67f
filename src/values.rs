//! Evaluated flags for WebSocket clients.
//!
//! Each environment has one rule source, which asks the flag API once for each change. Each client
//! has a session, which reads its messages, and a tracker, which evaluates each new set of rules
//! for that client's context. The hub decides when the result is written.

mod document;
mod error;
mod evaluator;
mod flag_api;
mod known_keys;
mod remote;
mod rule_source;
mod schedule;
mod session;
mod tracker;

use std::{collections::HashMap, sync::Arc};

pub use evaluator::{Evaluator, EvaluatorKind, Evaluators};
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use rule_source::RuleSource;
pub use session::ValuesSession;
use tracker::Tracker;

use crate::{
    change::EnvironmentKey,
    support::{mailbox::Mailbox, reloading::Reloading, tasks::Tasks},
};

/// Only a client key leads here, so the config file bounds how many there are.
pub struct RuleSources {
    known: Mutex<HashMap<EnvironmentKey, Arc<RuleSource>>>,
    unstarted: Mailbox<Arc<RuleSource>>,
}

impl RuleSources {
    pub fn start(evaluators: Reloading<Arc<Evaluators>>, tasks: &mut Tasks) -> Self {
        let unstarted = Mailbox::<Arc<RuleSource>>::default();
        let sources = Self { known: Mutex::default(), unstarted: unstarted.clone() };
        tasks.spawn(async move {
            let mut running = FuturesUnordered::new();
            loop {
                tokio::select! {
                    new = unstarted.receive() => {
                        running.extend(new.into_iter().map(|it| it.run(evaluators.clone())));
                    }
                    Some(()) = running.next() => {}
                }
            }
        });
        sources
    }

    pub fn track(&self, key: &EnvironmentKey) -> Tracker {
        let mut known = self.known.lock();
        let source = known.entry(key.clone()).or_insert_with(|| {
            let source = Arc::new(RuleSource::new(key.clone()));
            self.unstarted.post(Arc::clone(&source));
            source
        });
        Tracker::new(Arc::clone(source))
    }
}
