//! Keeps one environment's rules fresh, for as long as it has a client on this node.

use std::sync::Arc;

use tokio::sync::watch;

use super::{
    Context, Evaluator, EvaluatorKind, Evaluators, Values,
    flag_api::FlagApi,
    flagsmith,
    held::Held,
    ofrep,
    schedule::{Demand, Schedule},
};
use crate::{change::EnvironmentKey, hub::Version, settings::Reloading};

pub struct Source {
    key: EnvironmentKey,
    pub demand: watch::Sender<Demand>,
    /// With a number that grows each time that it is set.
    pub state: watch::Sender<(u64, State)>,
    pub held: Held,
}

#[derive(Clone)]
pub enum State {
    Starting,
    NoEvaluator,
    /// No fetch has worked yet. After one has, a failure leaves its edition standing.
    Failed,
    /// The rules were fetched after the change with this version.
    Edition(Version, Rules),
}

#[derive(Clone)]
pub enum Rules {
    Flagsmith(Arc<flagsmith::Engine>),
    Ofrep(Arc<ofrep::Round>),
}

impl Rules {
    /// `None` if the flag API failed, which is logged.
    pub async fn evaluate(&self, context: &Context) -> Option<Arc<Values>> {
        match self {
            Self::Flagsmith(engine) => Some(Arc::new(engine.evaluate(context))),
            Self::Ofrep(round) => Box::pin(round.evaluate(context)).await,
        }
    }
}

impl Source {
    pub fn new(key: EnvironmentKey) -> Self {
        let (demand, held) = Default::default();
        Self { key, demand, state: watch::Sender::new((0, State::Starting)), held }
    }

    pub async fn keep_fresh(self: Arc<Self>, mut evaluators: Reloading<Arc<Evaluators>>) {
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
        let api = Arc::new(FlagApi::new(evaluator, self.held.clone()));
        let mut schedule = Schedule::new(evaluator.refresh);
        let mut demand = self.demand.subscribe();
        loop {
            let wanted = schedule.wait(&mut demand).await;
            let rules = match evaluator.kind {
                EvaluatorKind::Flagsmith => {
                    api.note(flagsmith::fetch(&api).await).map(Rules::Flagsmith)
                }
                EvaluatorKind::Ofrep => Some(Rules::Ofrep(Arc::new(ofrep::Round::new(&api)))),
            };
            match &rules {
                Some(Rules::Flagsmith(engine)) => schedule.fetched(wanted, engine.updated_at),
                Some(Rules::Ofrep(_)) => schedule.fetched(wanted, None),
                None => schedule.failed(),
            }
            self.publish(wanted.version, rules);
        }
    }

    fn publish(&self, version: Version, rules: Option<Rules>) {
        let (_, state) = self.state.borrow().clone();
        match (state, rules) {
            (State::Edition(known, Rules::Flagsmith(old)), Some(Rules::Flagsmith(new)))
                if known == version && old.fingerprint == new.fingerprint => {}
            (_, Some(rules)) => self.set(State::Edition(version, rules)),
            (State::Edition(..), None) => {}
            (_, None) => self.set(State::Failed),
        }
    }

    fn set(&self, state: State) {
        self.state.send_modify(|current| *current = (current.0 + 1, state));
    }
}
