//! One client's view of its environment's rule source.

use std::{
    pin::Pin,
    sync::Arc,
    task::{self, Poll, ready},
    time::Duration,
};

use futures_util::{
    FutureExt, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use tokio::{
    sync::watch,
    time::{Instant, Sleep, sleep},
};

use super::{
    error::NoValues,
    flag_api::RETRY,
    local::LocalEvaluation,
    remote::RemoteEvaluations,
    rule_source::{Admission, RuleSource, Rules, RulesState},
};
use crate::{
    change::Stored,
    flag_system::{Context, Values},
    hub::Version,
};

pub struct Tracker {
    source: Arc<RuleSource>,
    state: watch::Receiver<RulesState>,
    /// The client's number among the joins, until it is admitted.
    join: Option<u64>,
    wanted: Version,
    /// `None` until the client subscribes.
    work: Option<Work>,
}

/// All that belongs to one context.
struct Work {
    context: Arc<Context>,
    /// It has yet to act on the state, even if that has not changed.
    is_due: bool,
    seen_failures: u64,
    local: LocalEvaluation,
    evaluation: Option<BoxFuture<'static, Result<NewValues, NoValues>>>,
    /// Resolves when the client may have been admitted.
    admission: Option<BoxFuture<'static, ()>>,
    /// How often in a row the flag API has failed for it, and when to try again.
    failures: u32,
    retry: Option<Pin<Box<Sleep>>>,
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
        Self { state: source.state.subscribe(), source, join, wanted: 0, work: None }
    }

    /// The newest version that the hub has told of.
    pub fn wanted(&self) -> Version {
        self.wanted
    }

    /// Whether the client can expect values.
    pub fn is_evaluating(&self) -> bool {
        self.work.is_some() && !matches!(*self.state.borrow(), RulesState::NoEvaluator)
    }

    /// From now on, [`poll_next`](Self::poll_next) returns values for this context only.
    pub fn set_context(&mut self, context: Context) {
        self.work = Some(Work {
            context: Arc::new(context),
            is_due: true,
            // The next fetch may work, so an old failure is no answer.
            seen_failures: self.source.admission.borrow().failures,
            local: LocalEvaluation::default(),
            evaluation: None,
            admission: None,
            failures: 0,
            retry: None,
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

    pub fn rule_updates(&self) -> BoxStream<'static, ()> {
        let next = async |mut state: watch::Receiver<RulesState>| {
            state.changed().await.ok().map(|()| ((), state))
        };
        stream::unfold(self.source.state.subscribe(), next).boxed()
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
            if let Some(wait) = &mut work.admission {
                ready!(wait.poll_unpin(cx));
                work.admission = None;
            }
            if let Some(join) = self.join {
                let mut admission = self.source.admission.subscribe();
                let Admission { joins, failures } = *admission.borrow_and_update();
                if joins < join {
                    work.admission = Some(async move { drop(admission.changed().await) }.boxed());
                    if std::mem::replace(&mut work.seen_failures, failures) != failures {
                        return Poll::Ready(Err(NoValues::FlagApiFailed));
                    }
                    continue;
                }
                self.join = None;
            }
            let is_retry = work.retry.take_if(|pause| pause.poll_unpin(cx).is_ready()).is_some();
            let has_changed = self.state.has_changed().unwrap_or(false);
            if !(std::mem::take(&mut work.is_due) || is_retry || has_changed) {
                return Poll::Pending;
            }
            let state = self.state.borrow_and_update().clone();
            if let Some(new) = work.begin(state)? {
                return Poll::Ready(Ok(new));
            }
        }
    }
}

impl Work {
    /// Returns the values, unless the flag API must be asked for them.
    fn begin(&mut self, state: RulesState) -> Result<Option<NewValues>, NoValues> {
        match state {
            RulesState::Starting => {}
            RulesState::NoEvaluator => return Err(NoValues::NoEvaluator),
            RulesState::Ready(version, Rules::Local(snapshot)) => {
                let (start, context) = (Instant::now(), Arc::clone(&self.context));
                let values = self.local.values(&snapshot, &context);
                self.finish(None);
                return Ok(Some(NewValues { values, version, context, took: start.elapsed() }));
            }
            RulesState::Ready(version, Rules::Remote(round)) => {
                self.evaluation = Some(ask(round, version, Arc::clone(&self.context)).boxed());
            }
        }
        Ok(None)
    }

    fn finish(&mut self, cause: Option<&NoValues>) {
        let has_failed = cause == Some(&NoValues::FlagApiFailed);
        self.evaluation = None;
        self.failures = if has_failed { self.failures + 1 } else { 0 };
        self.retry = has_failed.then(|| Box::pin(sleep(RETRY.after(self.failures))));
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
