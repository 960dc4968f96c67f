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
    flag_api::pause_after,
    remote::RemoteEvaluations,
    rule_source::{Admission, RuleSource, Rules, State, Status},
};
use crate::{
    change::Stored,
    flag_system::{Context, Values, flagsmith::Snapshot},
    hub::Version,
};

pub struct Tracker {
    source: Arc<RuleSource>,
    status: watch::Receiver<Status>,
    /// The client's number among the joins, until it is admitted.
    join: Option<u64>,
    wanted: Version,
    /// `None` until the client subscribes.
    work: Option<Work>,
}

/// All that belongs to one context.
struct Work {
    context: Arc<Context>,
    /// The number of the status that was last acted on.
    seen: Option<u64>,
    seen_failures: u64,
    /// The last values that were evaluated here, with their document's fingerprint.
    local: Option<(u64, Arc<Values>)>,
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
        let mut join = None;
        source.demand.send_modify(|demand| {
            (demand.clients, demand.joins) = (demand.clients + 1, demand.joins + 1);
            join = Some(demand.joins);
        });
        Self { status: source.status.subscribe(), source, join, wanted: 0, work: None }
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
        self.work = Some(Work {
            context: Arc::new(context),
            seen: None,
            // The next fetch may work, so an old failure is no answer.
            seen_failures: self.source.admission.borrow().failures,
            local: None,
            evaluation: None,
            wait: None,
            failures: 0,
            retry_at: None,
        });
    }

    pub fn on_change(&mut self, version: Version, latest: Option<Stored>) {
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
                work.finish(outcome.as_ref().err());
                return Poll::Ready(outcome);
            }
            if let Some(wait) = &mut work.wait {
                ready!(wait.poll_unpin(cx));
                work.wait = None;
            }
            if let Some(join) = self.join {
                let mut admission = self.source.admission.subscribe();
                let Admission { joins, failures } = *admission.borrow_and_update();
                if joins < join {
                    work.wait = Some(changed(admission, None).boxed());
                    if std::mem::replace(&mut work.seen_failures, failures) != failures {
                        return Poll::Ready(Err(NoValues::FlagApiFailed));
                    }
                    continue;
                }
                self.join = None;
            }
            let Status { number, state } = self.status.borrow_and_update().clone();
            if work.is_due(number) {
                if let Some(new) = work.begin(state)? {
                    return Poll::Ready(Ok(new));
                }
            } else {
                work.wait = Some(changed(self.status.clone(), work.retry_at).boxed());
            }
        }
    }
}

async fn changed<T>(mut status: watch::Receiver<T>, deadline: Option<Instant>) {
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

    /// Returns the values, unless the flag API must be asked for them.
    fn begin(&mut self, state: State) -> Result<Option<NewValues>, NoValues> {
        match state {
            State::Starting => {}
            State::NoEvaluator => return Err(NoValues::NoEvaluator),
            State::Ready(version, Rules::Local(snapshot)) => {
                let (start, context) = (Instant::now(), Arc::clone(&self.context));
                let values = self.evaluate(&snapshot);
                self.finish(None);
                return Ok(Some(NewValues { values, version, context, took: start.elapsed() }));
            }
            State::Ready(version, Rules::Remote(round)) => {
                self.evaluation = Some(ask(round, version, Arc::clone(&self.context)).boxed());
            }
        }
        Ok(None)
    }

    /// An announcement that changed nothing costs no evaluation.
    fn evaluate(&mut self, snapshot: &Snapshot) -> Arc<Values> {
        self.local.take_if(|(fingerprint, _)| *fingerprint != snapshot.fingerprint);
        let evaluate = || (snapshot.fingerprint, Arc::new(snapshot.engine.evaluate(&self.context)));
        Arc::clone(&self.local.get_or_insert_with(evaluate).1)
    }

    fn finish(&mut self, cause: Option<&NoValues>) {
        let has_failed = cause == Some(&NoValues::FlagApiFailed);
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

async fn ask(
    round: Arc<RemoteEvaluations>,
    version: Version,
    context: Arc<Context>,
) -> Result<NewValues, NoValues> {
    let start = Instant::now();
    let values = round.evaluate(&context).await?;
    Ok(NewValues { values, version, context, took: start.elapsed() })
}
