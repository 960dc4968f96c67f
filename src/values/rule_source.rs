//! Keeps one environment's rules fresh, for as long as it has a client on this node.

use std::sync::Arc;

use tokio::sync::watch;

use super::{
    document,
    error::Evaluated,
    evaluator::{Evaluator, EvaluatorKind, Evaluators},
    flag_api::FlagApi,
    known_keys::KnownKeys,
    remote::RemoteEvaluations,
    schedule::{Demand, Schedule},
};
use crate::{
    change::EnvironmentKey,
    flag_system::{Context, flagsmith},
    hub::Version,
    support::reloading::Reloading,
};

pub struct RuleSource {
    key: EnvironmentKey,
    pub demand: watch::Sender<Demand>,
    pub status: watch::Sender<Status>,
    pub known_keys: KnownKeys,
}

#[derive(Clone, Default)]
pub struct Status {
    /// Grows each time that the state is set.
    pub number: u64,
    pub state: State,
    /// The last version for which a fetch has finished, well or badly.
    pub tried: Version,
}

#[derive(Clone, Default)]
pub enum State {
    #[default]
    Starting,
    NoEvaluator,
    /// No fetch has worked yet. After one has, a failure leaves its rules standing.
    Failed,
    /// The rules were fetched after the change with this version.
    Ready(Version, Rules),
}

#[derive(Clone)]
pub enum Rules {
    Flagsmith(Arc<flagsmith::Engine>),
    Ofrep(Arc<RemoteEvaluations>),
}

impl Rules {
    pub async fn evaluate(&self, context: &Context) -> Evaluated {
        match self {
            Self::Flagsmith(engine) => Ok(Arc::new(engine.evaluate(context))),
            Self::Ofrep(round) => Box::pin(round.evaluate(context)).await,
        }
    }
}

impl RuleSource {
    pub fn new(key: EnvironmentKey) -> Self {
        let (demand, status, known_keys) = Default::default();
        Self { key, demand, status, known_keys }
    }

    pub async fn run(self: Arc<Self>, mut evaluators: Reloading<Arc<Evaluators>>) {
        loop {
            let evaluator = evaluators.current().get(&self.key).cloned();
            let replaced =
                async { while evaluators.next().await.get(&self.key) == evaluator.as_ref() {} };
            match &evaluator {
                Some(evaluator) => tokio::select! {
                    () = self.fetch_from(evaluator) => {}
                    () = replaced => {}
                },
                None => {
                    self.set(State::NoEvaluator);
                    replaced.await;
                    self.set(State::Starting);
                }
            }
        }
    }

    async fn fetch_from(&self, evaluator: &Evaluator) {
        let api = Arc::new(FlagApi::new(evaluator, self.known_keys.clone()));
        let mut schedule = Schedule::new(evaluator.refresh);
        let mut demand = self.demand.subscribe();
        let mut rules = None;
        loop {
            let (wanted, must_fetch) = tokio::select! {
                biased;
                () = forget_failures_when_idle(&api, self.demand.subscribe()) => continue,
                next = schedule.wait(&mut demand) => next,
            };
            if must_fetch {
                rules = match evaluator.kind {
                    EvaluatorKind::Flagsmith => {
                        api.note(document::fetch(&api).await).map(Rules::Flagsmith)
                    }
                    EvaluatorKind::Ofrep => {
                        Some(Rules::Ofrep(Arc::new(RemoteEvaluations::new(&api, wanted))))
                    }
                };
                match &rules {
                    Some(Rules::Flagsmith(engine)) => schedule.fetched(engine.updated_at),
                    Some(Rules::Ofrep(_)) => schedule.fetched(None),
                    None => schedule.failed(),
                }
            }
            self.publish(wanted, rules.clone());
        }
    }

    fn publish(&self, version: Version, rules: Option<Rules>) {
        let state = self.status.borrow().state.clone();
        match (state, rules) {
            (State::Ready(known, Rules::Flagsmith(old)), Some(Rules::Flagsmith(new)))
                if known == version && old.fingerprint == new.fingerprint => {}
            (_, Some(rules)) => self.set(State::Ready(version, rules)),
            (State::Ready(..), None) => {}
            (_, None) => self.set(State::Failed),
        }
        self.status
            .send_if_modified(|status| std::mem::replace(&mut status.tried, version) != version);
    }

    fn set(&self, state: State) {
        self.status
            .send_modify(|status| (status.number, status.state) = (status.number + 1, state));
    }
}

/// Without a client nothing asks the flag API, so nothing would find that it is back.
async fn forget_failures_when_idle(api: &FlagApi, mut demand: watch::Receiver<Demand>) {
    loop {
        if demand.borrow_and_update().clients == 0 {
            api.forget_failure();
        }
        demand.changed().await.ok();
    }
}
