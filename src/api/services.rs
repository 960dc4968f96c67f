//! The settings and the parts of the node that handlers use.

use std::sync::Arc;

use http::HeaderValue;

use crate::{
    access::Access,
    console::{Survey, Tail},
    identities::Identities,
    mirror::Mirrors,
    store::Store,
    support::{reloading::Reloading, token::Token},
    transport::{Capacity, Lifecycle},
    values::RuleSources,
};

pub struct Config {
    /// `None` is allowed with an upstream. Nobody can publish then.
    pub token: Option<Reloading<Token>>,
    pub previous_token: Option<Token>,
    pub admin_token: Option<Token>,
    /// Pages from these may send cookies.
    pub cors_origins: Vec<HeaderValue>,
}

pub struct Services {
    pub config: Config,
    pub store: Arc<Store>,
    pub access: Reloading<Arc<Access>>,
    pub mirrors: Mirrors,
    pub identities: Arc<Identities>,
    pub rule_sources: RuleSources,
    /// `None` without an admin token.
    pub tail: Option<Arc<Tail>>,
    pub survey: Arc<Survey>,
    pub capacity: Arc<Capacity>,
    pub lifecycle: Arc<Lifecycle>,
}
