//! All that is particular to one flag system: its events, documents and messages, and its SDKs'
//! quirks. Each system has one file or folder here. The other files hold what several share.
//!
//! Nothing here does I/O. To add a system, see `docs/architecture.md`.

mod context;
mod dialect;
mod document;
pub mod edgeflags;
mod event_scope;
pub mod featuresignals;
mod flag_values;
pub mod flagsmith;
mod flipswitch;
mod json;
pub mod ofrep;
mod options;
mod sse;
mod stream_rules;
pub mod unleash;
mod upstream;

pub use context::Context;
pub use dialect::Dialect;
pub use document::Document;
pub use event_scope::EventScope;
pub use flag_values::{KINDS, Values};
pub use options::{IdentityMode, UpstreamOptions};
pub use sse::{Frame, Heartbeat, LAST_CHUNK};
pub use stream_rules::StreamRules;
pub use upstream::UpstreamKind;
