//! An environment's `evaluator` in the config file.

use std::{collections::HashMap, time::Duration};

use crate::{
    change::EnvironmentKey,
    outbound::{Trust, Url},
};

pub type Evaluators = HashMap<EnvironmentKey, Evaluator>;

/// An environment's `evaluator` in the config file.
#[derive(Clone, PartialEq)]
pub struct Evaluator {
    pub kind: EvaluatorKind,
    /// With the flag API's key.
    pub url: Url,
    /// How often to ask without a change.
    pub refresh: Duration,
    pub trust: Trust,
}

#[derive(Clone, Copy, PartialEq)]
pub enum EvaluatorKind {
    Flagsmith,
    Ofrep,
}
