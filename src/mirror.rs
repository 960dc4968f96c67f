//! A copy of an environment that is kept checked against its flag API. It finds changes by
//! itself, announces them, and answers the refetches.
//!
//! ```text
//! flag API ─ poller ─ replica ─ store ─ replica on each other node
//!                        └─ view ─ answers to clients
//! ```
//!
//! Each node runs a [`replica`] for each mirror. The one that holds the lease polls, stores each new
//! document, and announces it once the others have loaded it. A node without the store polls for
//! itself. Handlers read the [`view`], which holds an answer back while the node may be behind.

mod answers;
mod config;
mod fetcher;
mod handle;
mod head_start;
mod history;
mod incidents;
mod lapse;
mod lease;
mod offers;
mod peers;
mod poller;
mod recheck;
mod record;
mod refetch;
mod registry;
mod repeats;
mod replica;
mod runner;
mod state;
mod status;
mod view;

pub use answers::{Answers, Encoded, Variant};
pub use config::{ServerKey, Upstream};
pub use fetcher::{Cause, Fetcher};
pub use handle::Mirror;
pub use history::{History, Verdict};
pub use incidents::{Incident, IncidentCounts};
pub use recheck::{Announcement, Recheck};
pub use registry::Mirrors;
pub use runner::start;
pub use status::Status;
