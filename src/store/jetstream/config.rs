//! How to reach NATS, and how to use it.

use std::{path::PathBuf, time::Duration};

use crate::support::reloading::Reloading;

pub struct JetStreamConfig {
    /// Without credentials.
    pub servers: Vec<String>,
    pub login: Option<Login>,
    /// It may go with a `login`, as for an auth callout.
    pub user_key: Option<Reloading<UserKey>>,
    pub ca: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<[PathBuf; 2]>,
    /// The TLS handshake comes before the server's greeting.
    pub tls_first: bool,
    pub domain: Option<String>,
    /// The node opens no further connections for the tail, the mirror and clients' consumers.
    pub one_connection: bool,
    pub namespace: String,
    pub replicas: Option<usize>,
    /// Of each stream that the node creates.
    pub max_bytes: Option<i64>,
    pub delivery: Delivery,
    /// The longest that a change can wait to be written to a client that is still connected.
    pub longest_write: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Delivery {
    PerClient,
    Shared,
}

/// It has no `Debug`, so it can't be logged.
#[derive(PartialEq)]
pub enum Login {
    Password(String, String),
    Token(String),
}

/// An NKey, alone or with the JWT that an account issued for it. It has no `Debug` either.
#[derive(Clone)]
pub struct UserKey {
    pub(super) jwt: Option<String>,
    pub(super) seed: String,
}

impl UserKey {
    /// From a credentials file, a seed file, or a JWT and a seed with white space between them.
    pub fn find_in(text: &str) -> Option<Self> {
        let is_seed =
            |word: &&str| word.starts_with('S') && nkeys::KeyPair::from_seed(word).is_ok();
        let is_jwt = |word: &&str| word.starts_with("ey") && word.split('.').count() == 3;
        Some(Self {
            jwt: text.split_whitespace().find(is_jwt).map(String::from),
            seed: text.split_whitespace().find(is_seed)?.into(),
        })
    }

    pub fn has_jwt(&self) -> bool {
        self.jwt.is_some()
    }
}
