//! How the store is doing, for probes, logs and the hub.

use tokio::sync::watch;
use tracing::{info, warn};

use super::error::StoreError;
use crate::telemetry::METRICS;

const MAX_CAUSES_REMEMBERED: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Up,
    /// It can be read, but it takes no changes, so no stream is missing any.
    Refusing(StoreError),
    /// Other nodes may be taking changes that this one does not hear of.
    Down(StoreError),
}

#[derive(Clone, Debug)]
pub struct Health {
    pub condition: Condition,
    pub ever_reached: bool,
    /// Since the store was last up.
    logged: Vec<Condition>,
}

impl Health {
    /// Why no change could be stored now.
    pub fn fault(&self) -> Option<&StoreError> {
        match &self.condition {
            Condition::Up => None,
            Condition::Refusing(cause) | Condition::Down(cause) => Some(cause),
        }
    }
}

#[derive(Clone)]
pub struct Reporter(watch::Sender<Health>);

pub fn channel() -> (Reporter, watch::Receiver<Health>) {
    let condition = Condition::Down(StoreError::new("the store has not been reached yet"));
    let (sender, receiver) =
        watch::channel(Health { condition, ever_reached: false, logged: Vec::new() });
    (Reporter(sender), receiver)
}

impl Reporter {
    /// Logs each cause once in an outage, since a few can take turns.
    pub fn report(&self, condition: Condition) {
        self.0.send_if_modified(|health| {
            if health.condition == condition {
                return false;
            }
            let is_new = !health.logged.contains(&condition);
            match &condition {
                _ if !is_new => {}
                Condition::Up => info!("the store is up"),
                Condition::Refusing(cause) => warn!(%cause, "the store refuses changes"),
                Condition::Down(cause) => warn!(%cause, "the store is down"),
            }
            if condition == Condition::Up {
                health.logged.clear();
            } else if is_new {
                health.logged.truncate(MAX_CAUSES_REMEMBERED);
                health.logged.insert(0, condition.clone());
            }
            METRICS.store_up.set((condition == Condition::Up).into());
            health.ever_reached |= !matches!(condition, Condition::Down(_));
            health.condition = condition;
            true
        });
    }

    pub fn subscribe(&self) -> watch::Receiver<Health> {
        self.0.subscribe()
    }
}
