//! How the hub writes to a client. Each transport implements [`ClientWriter`]. A writer only moves
//! bytes and reports on them; the hub decides what is due, and when to give up.

use std::io;

use super::recent_changes::Version;
use crate::{
    change::Stored,
    flag_system::{Frame, Heartbeat},
};

/// Dropping it cuts the client off.
pub trait ClientWriter {
    /// No write begins until the one before it is [`WriteStatus::Written`].
    fn send(&mut self, frame: &Frame) -> WriteStatus;

    fn send_heartbeat(&mut self, heartbeat: Heartbeat) -> WriteStatus {
        self.send(&heartbeat.frame())
    }

    /// Ends the response cleanly.
    fn finish(&mut self, reason: EndReason) -> WriteStatus;

    /// For a computed payload: the client is now owed the values as of `version`.
    fn compute(&mut self, _version: Version, _latest: Option<&Stored>) {}

    /// What the writer has computed so far.
    fn computed(&self) -> ComputedOutput {
        ComputedOutput::default()
    }

    /// Writes all bytes that it has computed.
    fn send_computed(&mut self) -> WriteStatus {
        WriteStatus::Written
    }
}

#[derive(Clone, Copy, Default)]
pub struct ComputedOutput {
    /// Once the computed bytes are written, the client has every change up to this.
    pub covers: Version,
    /// A change that leaves a client's values as they are needs no bytes.
    pub has_bytes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteStatus {
    /// The operating system has taken every byte. Nothing else leads to an ack.
    Written,
    /// Not yet. The writer's task calls `Shard::progress` when it knows more.
    Pending,
    /// The client has left.
    Gone,
    /// The kernel gave up on a client that took no more bytes, before our own timer did.
    TimedOut,
    /// The client broke a limit, and the writer is closing the connection.
    Rejected,
}

impl From<&io::Error> for WriteStatus {
    fn from(error: &io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut { Self::TimedOut } else { Self::Gone }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum EndReason {
    /// The client should connect again.
    Reconnect,
    /// The config no longer lets it read this environment.
    AccessRevoked,
}
