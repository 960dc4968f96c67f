//! A copy of an environment that is kept checked against its flag API. It finds changes by itself,
//! announces them, and answers the refetches.
//!
//! ```text
//! flag API ─┐                 ┌─ protocol
//!    store ─┼─ driver ────────┤
//!      bus ─┘                 └─ a Mirror for each environment ─ handlers
//! ```
//!
//! The [`protocol`] decides everything, and has no I/O. The [`driver`] does what it says, and shows
//! each [`Mirror`] its copy. A mirror holds an answer back while the node may be behind.

mod answers;
mod config;
mod driver;
mod handle;
mod handles;
mod import;
mod incidents;
mod key;
mod offers;
mod protocol;
mod refetch;
mod registry;
mod repeats;
mod status;
mod storage;

pub use answers::{Answers, Encoded, Variant};
pub use config::{ServerKey, Upstream};
pub use driver::{Services, start};
pub use handle::Mirror;
pub use incidents::{Incident, IncidentCounts};
pub use registry::Mirrors;
pub use status::Status;
