//! One client's view of its environment's supply.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use super::{
    Context, Trouble, Values,
    schedule::pause_after,
    supply::{Rules, State, Status, Supply},
};
use crate::{change::Stored, hub::Version};

/// A supply without clients hears of no change, so its rules can be hours old. A new client gets
/// those only after waiting this long for the hub, or for the flag API.
const PATIENCE_WITH_HUB: Duration = Duration::from_secs(1);
const PATIENCE_WITH_FLAG_API: Duration = Duration::from_secs(4);

pub struct Tracker {
    supply: Arc<Supply>,
    status: watch::Receiver<Status>,
    born: Instant,
    /// The version at which the client came, once the hub has said it.
    came_at: Option<Version>,
    /// `None` until the client subscribes.
    work: Option<Work>,
}

/// All that belongs to one context.
struct Work {
    context: Arc<Context>,
    /// The number of the status that was last acted on.
    seen: Option<u64>,
    evaluation: Option<BoxFuture<'static, Result<Fresh, Trouble>>>,
    /// How often in a row the flag API has failed for it, and when to try again.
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

impl Tracker {
    pub(super) fn new(supply: Arc<Supply>) -> Self {
        supply.demand.send_if_modified(|demand| {
            demand.clients += 1;
            demand.clients == 1
        });
        Self {
            status: supply.status.subscribe(),
            supply,
            born: Instant::now(),
            came_at: None,
            work: None,
        }
    }

    /// Whether the client can expect values.
    pub fn is_evaluating(&self) -> bool {
        self.work.is_some() && !matches!(self.status.borrow().state, State::NoEvaluator)
    }

    /// From now on, [`next`](Self::next) returns values for this context only.
    pub fn set_context(&mut self, context: Context) {
        let status = self.status.borrow();
        // The next fetch may work, so an old failure is no answer.
        let seen = matches!(status.state, State::Failed).then_some(status.number);
        let context = Arc::new(context);
        self.work = Some(Work { context, seen, evaluation: None, failures: 0, retry_at: None });
    }

    pub fn hear_of_change(&mut self, version: Version, latest: Option<Stored>) {
        self.came_at.get_or_insert(version);
        self.supply.demand.send_if_modified(|demand| {
            let is_new = version > demand.version;
            if is_new {
                (demand.version, demand.latest) = (version, latest);
            }
            is_new
        });
    }

    pub fn deletions(&self, values: &Values, sent: &Values) -> Option<String> {
        self.supply.held.deletions(values, sent)
    }

    /// Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Result<Fresh, Trouble> {
        let Some(work) = &mut self.work else { return std::future::pending().await };
        loop {
            if let Some(evaluation) = &mut work.evaluation {
                let outcome = evaluation.await;
                work.finish(outcome.as_ref().err().copied());
                return outcome;
            }
            let Status { number, state, tried } = self.status.borrow_and_update().clone();
            let held_until = match self.came_at {
                _ if !matches!(state, State::Edition(..)) => None,
                None => Some(self.born + PATIENCE_WITH_HUB),
                Some(came_at) => (tried < came_at).then_some(self.born + PATIENCE_WITH_FLAG_API),
            };
            let held_until = held_until.filter(|until| Instant::now() < *until);
            if held_until.is_none() && work.is_due(number) {
                work.begin(state)?;
            } else if let Some(deadline) = held_until.or(work.retry_at) {
                timeout_at(deadline, self.status.changed()).await.ok();
            } else {
                self.status.changed().await.ok();
            }
        }
    }
}

impl Work {
    fn is_due(&mut self, number: u64) -> bool {
        let is_retry = self.retry_at.take_if(|at| *at <= Instant::now()).is_some();
        self.seen.replace(number) != Some(number) || is_retry
    }

    fn begin(&mut self, state: State) -> Result<(), Trouble> {
        match state {
            State::Starting => {}
            State::NoEvaluator => return Err(Trouble::NoEvaluator),
            State::Failed => return Err(Trouble::FlagApiFailed),
            State::Edition(version, rules) => {
                self.evaluation = Some(evaluate(rules, version, Arc::clone(&self.context)).boxed());
            }
        }
        Ok(())
    }

    fn finish(&mut self, trouble: Option<Trouble>) {
        let has_failed = trouble == Some(Trouble::FlagApiFailed);
        self.evaluation = None;
        self.failures = if has_failed { self.failures + 1 } else { 0 };
        self.retry_at = has_failed.then(|| Instant::now() + pause_after(self.failures));
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.supply.demand.send_if_modified(|demand| {
            demand.clients -= 1;
            demand.clients == 0
        });
    }
}

async fn evaluate(rules: Rules, version: Version, context: Arc<Context>) -> Result<Fresh, Trouble> {
    let start = Instant::now();
    let values = rules.evaluate(&context).await?;
    Ok(Fresh { values, version, context, took: start.elapsed() })
}
