//! One node's state for one mirror. [`copies`] decides which copy clients get, [`jobs`] does the work
//! at the store, and [`demand`] tells how soon the flag API should be asked.

mod copies;
mod demand;
mod jobs;
mod state;

pub use state::{Polling, Replica};
