//! One environment's rules on this node, and what its clients need of them.

use std::sync::Arc;

use tokio::sync::watch;

use super::{known_keys::KnownKeys, remote::RemoteEvaluations};
use crate::{
    change::{EnvironmentKey, Stored},
    flag_system::flagsmith::Snapshot,
    hub::Version,
};

pub struct RuleSource {
    pub key: EnvironmentKey,
    pub demand: watch::Sender<Demand>,
    pub state: watch::Sender<RulesState>,
    /// Apart from `state`, so that a new client wakes no other.
    pub admission: watch::Sender<Admission>,
    pub known_keys: KnownKeys,
}

/// What an environment's clients need.
#[derive(Clone, Default)]
pub struct Demand {
    pub clients: usize,
    /// How many clients have ever come.
    pub joins: u64,
    pub version: Version,
    pub latest: Option<Stored>,
}

/// A new client may have newer values from another node. So it gets none from here until the rules
/// have been found current after it came.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Admission {
    /// The clients up to this count of joins may use the rules.
    pub joins: u64,
    /// How often the rules could not be had.
    pub failures: u64,
}

#[derive(Clone, Default)]
pub enum RulesState {
    #[default]
    Starting,
    NoEvaluator,
    /// The rules cover every change up to this version. A failure leaves them standing.
    Ready(Version, Rules),
}

#[derive(Clone)]
pub enum Rules {
    Local(Arc<Snapshot>),
    Remote(Arc<RemoteEvaluations>),
}

impl Rules {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Local(a), Self::Local(b)) => a.fingerprint == b.fingerprint,
            (Self::Remote(a), Self::Remote(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

impl RuleSource {
    pub fn new(key: EnvironmentKey) -> Self {
        let (demand, state, admission, known_keys) = Default::default();
        Self { key, demand, state, admission, known_keys }
    }

    pub fn publish(&self, version: Version, rules: &Rules) {
        let is_known = matches!(&*self.state.borrow(), RulesState::Ready(known, old) if *known == version && old.is_same(rules));
        if !is_known {
            self.set(RulesState::Ready(version, rules.clone()));
        }
    }

    pub fn admit(&self, joins: u64) {
        self.admission.send_if_modified(|it| std::mem::replace(&mut it.joins, joins) != joins);
    }

    pub fn report_failure(&self) {
        self.admission.send_modify(|admission| admission.failures += 1);
    }

    pub fn report_no_evaluator(&self) {
        if !matches!(*self.state.borrow(), RulesState::NoEvaluator) {
            self.set(RulesState::NoEvaluator);
        }
    }

    /// The environment may have got an evaluator or a mirror.
    pub fn expect_rules(&self) {
        if matches!(*self.state.borrow(), RulesState::NoEvaluator) {
            self.set(RulesState::Starting);
        }
    }

    fn set(&self, state: RulesState) {
        self.state.send_replace(state);
    }
}
