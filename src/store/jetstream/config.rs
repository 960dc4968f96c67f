//! How to reach NATS, and how to use it.

use std::{path::PathBuf, time::Duration};

use async_nats::ConnectOptions;

pub struct JetStreamConfig {
    /// Without credentials.
    pub servers: Vec<String>,
    pub login: Option<Login>,
    pub ca: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<[PathBuf; 2]>,
    pub namespace: String,
    pub replicas: Option<usize>,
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
    Creds(String),
}

impl Login {
    pub fn from_creds(creds: &str) -> Option<Self> {
        ConnectOptions::with_credentials(creds).ok().map(|_| Self::Creds(creds.to_owned()))
    }
}
