//! Evaluated flags for WebSocket clients.
//!
//! Each environment has one rule source. Its rules come from its `evaluator`, or else from its
//! mirror. Each client has a session, which reads its messages, and a tracker, which evaluates each
//! new set of rules for that client's context. The hub decides when the result is written.

mod error;
mod evaluator;
mod flag_api;
mod from_evaluator;
mod from_mirror;
mod known_keys;
mod local;
mod remote;
mod rule_source;
mod session;
mod stored_keys;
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
    mirror::Mirrors,
    store::Store,
    support::{mailbox::Mailbox, reloading::Reloading, tasks::Tasks},
};

/// Only a configured key leads here, so the settings bound how many there are.
pub struct RuleSources {
    known: Mutex<HashMap<EnvironmentKey, Arc<RuleSource>>>,
    unstarted: Mailbox<Arc<RuleSource>>,
}

impl RuleSources {
    pub fn start(
        evaluators: Reloading<Arc<Evaluators>>,
        mirrors: Mirrors,
        store: Arc<Store>,
        tasks: &mut Tasks,
    ) -> Self {
        let unstarted = Mailbox::<Arc<RuleSource>>::default();
        let sources = Self { known: Mutex::default(), unstarted: unstarted.clone() };
        tasks.spawn(async move {
            let mut running = FuturesUnordered::new();
            loop {
                tokio::select! {
                    new = unstarted.receive() => {
                        running.extend(new.into_iter().map(|it| run(it, evaluators.clone(), &mirrors, &store)));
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

async fn run(
    source: Arc<RuleSource>,
    mut evaluators: Reloading<Arc<Evaluators>>,
    mirrors: &Mirrors,
    store: &Store,
) {
    let supply_rules = async {
        loop {
            let evaluator = evaluators.current().get(&source.key).cloned();
            let replaced =
                async { while evaluators.next().await.get(&source.key) == evaluator.as_ref() {} };
            let supply = async {
                match &evaluator {
                    Some(evaluator) => from_evaluator::run(&source, evaluator, store).await,
                    None => from_mirror::run(&source, mirrors).await,
                }
            };
            tokio::select! {
                () = supply => {}
                () = replaced => source.expect_rules(),
            }
        }
    };
    tokio::join!(supply_rules, stored_keys::run(&source.known_keys, &source.key, store));
}
