//! The requests that clients cause at a flag API. They share its [`room`], so that they never form a
//! long queue there. Polls don't come through here, and so never wait for them.

mod forwarder;
mod limit;
mod room;

pub use forwarder::{ForwardError, Forwarder};
pub use room::{Place, Priority, Turn};
