//! Turns a request's body, a notification or an upstream event into a stored change.

mod append;
mod body;
mod inbox;
mod postgres;
mod relay;
mod services;

pub use append::{IngestError, announce_now, queue_change};
pub use inbox::read_inbox;
pub use postgres::{Database, Postgres};
pub use relay::Relay;
pub use services::SourceServices;

/// A `[[sources]]` table of the config file.
#[derive(Clone, PartialEq)]
pub enum Source {
    Postgres(Box<Postgres>),
    Relay(Box<Relay>),
}

impl Source {
    pub async fn run(self, node: SourceServices) {
        match self {
            Self::Postgres(postgres) => postgres.run(&node).await,
            Self::Relay(relay) => relay.run(&node.store).await,
        }
    }
}
