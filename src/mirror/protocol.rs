//! What one node does for all its mirrors. No I/O: [`Protocol::step`] is handed the time and what has
//! happened, and returns what to do. The driver does that, and the simulation only pretends to.
//!
//! Nodes share one record in the store, the [`Catalog`], and change it by compare-and-swap. It names
//! each mirror's stored copy, and the node that polls with each key. Two rules keep values in order:
//!
//! - A copy replaces another only if its [`version`] includes the other's. No clock decides that, and
//!   no lease: leases only spare the flag API.
//! - A copy is announced only when no node can still answer from an earlier one. See [`Gate`].

mod catalog;
mod context;
mod following;
mod gate;
mod ids;
mod key;
mod link;
mod messages;
mod node;
mod peers;
mod polling;
mod replica;
mod sharing;
#[cfg(test)]
mod simulation;
mod timings;
mod version;
mod writing;

pub use catalog::{Catalog, Checks};
pub use gate::{Gate, Shown};
pub use ids::{KeyDigest, MirrorId, NodeId};
pub use key::{KeyReport, KeySettings};
pub use messages::{Action, Content, Done, Heartbeat, Import, Input, Job};
pub use node::Protocol;
