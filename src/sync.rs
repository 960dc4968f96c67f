//! Evaluated flags for WebSocket clients.
//!
//! Each environment has one [`supply`], which asks the flag API once for each change and publishes
//! an edition of the rules. Each client has a [`Tracker`], which evaluates every edition for that
//! client's context.

mod context;
mod flag_api;
mod flagsmith;
mod held;
mod ofrep;
mod schedule;
mod supply;
mod tracker;
mod values;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub use context::Context;
use futures_util::{StreamExt, stream::FuturesUnordered};
use http::HeaderMap;
use parking_lot::Mutex;
use supply::Supply;
pub use tracker::{Fresh, Tracker};
pub use values::Values;

use crate::{
    change::EnvironmentKey,
    client::{Trust, Url},
    hub::Version,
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

type Evaluated = Result<Arc<Values>, Trouble>;

/// Why a client gets no values.
#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    NoEvaluator,
    FlagApiFailed,
    /// The flag API works, but not for this context, as of this version.
    ContextRefused(Version),
}

/// Only a client key leads here, so the config file bounds how many there are.
pub struct Supplies {
    known: Mutex<HashMap<EnvironmentKey, Arc<Supply>>>,
    unstarted: Mailbox<Arc<Supply>>,
}

impl Supplies {
    pub fn start(evaluators: Reloading<Arc<Evaluators>>, tasks: &mut Tasks) -> Self {
        let unstarted = Mailbox::<Arc<Supply>>::default();
        let supplies = Self { known: Mutex::default(), unstarted: unstarted.clone() };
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
        supplies
    }

    pub fn track(&self, key: &EnvironmentKey) -> Tracker {
        let mut known = self.known.lock();
        let supply = known.entry(key.clone()).or_insert_with(|| {
            let supply = Arc::new(Supply::new(key.clone()));
            self.unstarted.post(Arc::clone(&supply));
            supply
        });
        Tracker::new(Arc::clone(supply))
    }
}
