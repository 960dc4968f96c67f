//! Flagsmith's SDK routes, answered from a mirror or passed on. Their answers have Flagsmith's shape,
//! errors included.

pub mod credentials;
pub mod flags;
pub mod forward;
pub mod identities;
mod reply;
pub mod webhook;
