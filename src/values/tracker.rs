//! One client's view of its environment's rule source.

use std::{
    sync::Arc,
    task::{self, Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use super::{
    error::NoValues,
    rule_source::{RuleSource, Rules, State, Status},
    schedule::pause_after,
};
use crate::{
    change::Stored,
    flag_system::{Context, Values},
    hub::Version,
};

/// A rule source without clients hears of no change, so its rules can be hours old. A new client gets
/// those only after waiting this long for the hub, or for the flag API.
const HUB_TIMEOUT: Duration = Duration::from_secs(1);
const FLAG_API_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Tracker {
    source: Arc<RuleSource>,
    status: watch::Receiver<Status>,
    born: Instant,
    /// The version at which the client came, once the hub has said it.
    came_at: Option<Version>,
    wanted: Version,
    /// `None` until the client subscribes.
    work: Option<Work>,
}

/// All that belongs to one context.
struct Work {
    context: Arc<Context>,
    /// The number of the status that was last acted on.
    seen: Option<u64>,
    evaluation: Option<BoxFuture<'static, Result<NewValues, NoValues>>>,
    /// Resolves when there may be something to evaluate.
    wait: Option<BoxFuture<'static, ()>>,
    /// How often in a row the flag API has failed for it, and when to try again.
    failures: u32,
    retry_at: Option<Instant>,
}

pub struct NewValues {
    pub values: Arc<Values>,
    /// They cover every change up to this.
    pub version: Version,
    pub context: Arc<Context>,
    pub took: Duration,
}

impl Tracker {
    pub(super) fn new(source: Arc<RuleSource>) -> Self {
        source.demand.send_if_modified(|demand| {
            demand.clients += 1;
            demand.clients == 1
        });
        Self {
            status: source.status.subscribe(),
            source,
            born: Instant::now(),
            came_at: None,
            wanted: 0,
            work: None,
        }
    }

    /// The newest version that the hub has told of.
    pub fn wanted(&self) -> Version {
        self.wanted
    }

    /// Whether the client can expect values.
    pub fn is_evaluating(&self) -> bool {
        self.work.is_some() && !matches!(self.status.borrow().state, State::NoEvaluator)
    }

    /// From now on, [`poll_next`](Self::poll_next) returns values for this context only.
    pub fn set_context(&mut self, context: Context) {
        let status = self.status.borrow();
        // The next fetch may work, so an old failure is no answer.
        let seen = matches!(status.state, State::Failed).then_some(status.number);
        let context = Arc::new(context);
        self.work =
            Some(Work { context, seen, evaluation: None, wait: None, failures: 0, retry_at: None });
    }

    pub fn on_change(&mut self, version: Version, latest: Option<Stored>) {
        if self.came_at.is_none() {
            self.came_at = Some(version);
            self.work.iter_mut().for_each(|work| work.wait = None);
        }
        self.wanted = version;
        self.source.demand.send_if_modified(|demand| {
            let is_new = version > demand.version;
            if is_new {
                (demand.version, demand.latest) = (version, latest);
            }
            is_new
        });
    }

    pub fn deletions(&self, values: &Values, sent: &Values) -> Option<String> {
        self.source.known_keys.deletions(values, sent)
    }

    pub fn poll_next(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<NewValues, NoValues>> {
        let Some(work) = &mut self.work else { return Poll::Pending };
        loop {
            if let Some(evaluation) = &mut work.evaluation {
                let outcome = ready!(evaluation.poll_unpin(cx));
                work.finish(outcome.as_ref().err().copied());
                return Poll::Ready(outcome);
            }
            if let Some(wait) = &mut work.wait {
                ready!(wait.poll_unpin(cx));
                work.wait = None;
            }
            let Status { number, state, tried } = self.status.borrow_and_update().clone();
            let wait_until = match self.came_at {
                _ if !matches!(state, State::Ready(..)) => None,
                None => Some(self.born + HUB_TIMEOUT),
                Some(came_at) => (tried < came_at).then_some(self.born + FLAG_API_TIMEOUT),
            };
            let wait_until = wait_until.filter(|until| Instant::now() < *until);
            if wait_until.is_none() && work.is_due(number) {
                work.begin(state)?;
            } else {
                work.wait =
                    Some(changed(self.status.clone(), wait_until.or(work.retry_at)).boxed());
            }
        }
    }
}

async fn changed(mut status: watch::Receiver<Status>, deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => drop(Box::pin(timeout_at(deadline, status.changed())).await),
        None => drop(status.changed().await),
    }
}

impl Work {
    fn is_due(&mut self, number: u64) -> bool {
        let is_retry = self.retry_at.take_if(|at| *at <= Instant::now()).is_some();
        self.seen.replace(number) != Some(number) || is_retry
    }

    fn begin(&mut self, state: State) -> Result<(), NoValues> {
        match state {
            State::Starting => {}
            State::NoEvaluator => return Err(NoValues::NoEvaluator),
            State::Failed => return Err(NoValues::FlagApiFailed),
            State::Ready(version, rules) => {
                self.evaluation = Some(evaluate(rules, version, Arc::clone(&self.context)).boxed());
            }
        }
        Ok(())
    }

    fn finish(&mut self, cause: Option<NoValues>) {
        let has_failed = cause == Some(NoValues::FlagApiFailed);
        self.evaluation = None;
        self.failures = if has_failed { self.failures + 1 } else { 0 };
        self.retry_at = has_failed.then(|| Instant::now() + pause_after(self.failures));
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.source.demand.send_if_modified(|demand| {
            demand.clients -= 1;
            demand.clients == 0
        });
    }
}

async fn evaluate(
    rules: Rules,
    version: Version,
    context: Arc<Context>,
) -> Result<NewValues, NoValues> {
    let start = Instant::now();
    let values = rules.evaluate(&context).await?;
    Ok(NewValues { values, version, context, took: start.elapsed() })
}
