//! A change as bytes, one file per client protocol. No I/O.

pub mod flagsmith;
mod sse;

pub use sse::{Frame, Heartbeat, LAST_CHUNK};
