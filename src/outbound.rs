//! Outbound HTTP. Webhooks, relays, evaluators and the commands all reach other servers through
//! this module.
//!
//! It uses the parts of `hyper-util` that `reqwest` is built on, and not `reqwest` itself. That would
//! take the key `..` out of a path, can't send another TLS name than the URL's, and takes a key in a
//! header of our own along on a redirect.

mod connector;
mod error;
mod events;
mod follower;
mod hedge;
mod http_client;
mod pauses;
mod proxy;
mod redirect;
mod trust;
mod url;

pub use error::ClientError;
pub use events::{Event, EventStream, Item};
pub use follower::{Follower, FollowerEvent};
pub use hedge::Hedge;
pub use http_client::{Client, is_event_stream, is_final, read_whole};
pub use pauses::retry_after;
pub use trust::Trust;
pub use url::Url;
