//! Outbound HTTP. Webhooks, relays, evaluators and the commands all reach other servers through
//! this module.

mod error;
mod events;
mod follower;
mod hedge;
mod http_client;
mod trust;
mod url;

pub use error::ClientError;
pub use events::{Event, EventStream, Item};
pub use follower::{Follower, FollowerEvent};
pub use hedge::Hedge;
pub use http_client::{Client, is_event_stream, is_final, read_whole};
pub use trust::{Trust, add_cas, system_cas};
pub use url::Url;
