//! One node's part in one mirror. Its copy changes by [`fetches`] and by the [`stored`] copy, and its
//! [`role`] follows from how the two compare. [`jobs`] has its work at the store, and [`demand`] tells
//! how soon the flag API should be asked.

mod demand;
mod fetches;
mod jobs;
mod role;
mod state;
mod stored;

pub use state::{Polling, Replica};
