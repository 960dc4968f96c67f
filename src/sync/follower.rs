//! One client's view of its environment's source.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use super::{
    Context, Values,
    schedule::pause_after,
    source::{Rules, Source, State},
};
use crate::{change::Time, hub::Version};

/// How long a new client waits for current rules, when there are older ones to give it.
const PATIENCE_FOR_CURRENT_RULES: Duration = Duration::from_secs(1);

pub struct Follower {
    source: Arc<Source>,
    state: watch::Receiver<(u64, State)>,
    /// The number of the state that was last acted on.
    seen: u64,
    context: Option<Arc<Context>>,
    /// The version at which the client came, once the hub has said it.
    came_at: Option<Version>,
    patient_until: Instant,
    evaluation: Option<BoxFuture<'static, Option<Fresh>>>,
    failures: u32,
    retry_at: Option<Instant>,
}

pub struct Fresh {
    pub values: Arc<Values>,
    /// They cover every change up to this.
    pub version: Version,
    pub context: Arc<Context>,
    pub took: Duration,
}

pub enum Trouble {
    NoEvaluator,
    FlagApiFailed,
}

impl Follower {
    pub(super) fn new(source: Arc<Source>) -> Self {
        source.demand.send_if_modified(|demand| {
            demand.clients += 1;
            demand.clients == 1
        });
        Self {
            state: source.state.subscribe(),
            source,
            seen: 0,
            context: None,
            came_at: None,
            patient_until: Instant::now() + PATIENCE_FOR_CURRENT_RULES,
            evaluation: None,
            failures: 0,
            retry_at: None,
        }
    }

    /// Whether a change could mean anything for this client.
    pub fn is_evaluating(&self) -> bool {
        self.context.is_some() && !matches!(self.state.borrow().1, State::NoEvaluator)
    }

    /// From now on, [`next`](Self::next) returns values for this context only.
    pub fn set_context(&mut self, context: Context) {
        self.context = Some(Arc::new(context));
        self.evaluation = None;
        // The next fetch may work, so an old failure is no answer.
        self.seen = match *self.state.borrow() {
            (number, State::Failed) => number,
            _ => 0,
        };
    }

    pub fn hear_of_change(&mut self, version: Version, greatest: Time) {
        self.came_at.get_or_insert(version);
        self.source.demand.send_if_modified(|demand| {
            let is_new = version > demand.version;
            if is_new {
                (demand.version, demand.greatest) = (version, greatest);
            }
            is_new
        });
    }

    pub fn deletions(&self, values: &Values, sent: &Values) -> Option<String> {
        self.source.held.deletions(values, sent)
    }

    /// Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Result<Fresh, Trouble> {
        let Some(context) = self.context.clone() else { return std::future::pending().await };
        loop {
            if let Some(evaluation) = &mut self.evaluation {
                let fresh = evaluation.await;
                self.evaluation = None;
                self.failures = if fresh.is_some() { 0 } else { self.failures + 1 };
                self.retry_at =
                    fresh.is_none().then(|| Instant::now() + pause_after(self.failures));
                return fresh.ok_or(Trouble::FlagApiFailed);
            }
            let (number, state) = self.state.borrow_and_update().clone();
            let now = Instant::now();
            if self.retry_at.take_if(|at| *at <= now).is_some() {
                self.seen = 0;
            }
            if matches!(state, State::Edition(version, _) if self.is_waiting_past(version, now)) {
                timeout_at(self.patient_until, self.state.changed()).await.ok();
            } else if std::mem::replace(&mut self.seen, number) != number {
                match state {
                    State::Starting => {}
                    State::NoEvaluator => return Err(Trouble::NoEvaluator),
                    State::Failed => return Err(Trouble::FlagApiFailed),
                    State::Edition(version, rules) => {
                        self.evaluation =
                            Some(evaluate(rules, version, Arc::clone(&context)).boxed());
                    }
                }
            } else if let Some(retry_at) = self.retry_at {
                timeout_at(retry_at, self.state.changed()).await.ok();
            } else {
                self.state.changed().await.ok();
            }
        }
    }

    /// A source without clients hears of no change, so its rules can be hours old.
    fn is_waiting_past(&self, version: Version, now: Instant) -> bool {
        now < self.patient_until && self.came_at.is_none_or(|came_at| version < came_at)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.source.demand.send_if_modified(|demand| {
            demand.clients -= 1;
            demand.clients == 0
        });
    }
}

async fn evaluate(rules: Rules, version: Version, context: Arc<Context>) -> Option<Fresh> {
    let start = Instant::now();
    let values = rules.evaluate(&context).await?;
    Some(Fresh { values, version, context, took: start.elapsed() })
}
