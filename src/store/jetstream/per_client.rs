//! `per-client` delivery: a JetStream consumer for each client stream, which records what was written to it.

mod consumers;
mod creation_rate;
mod delivery_records;
mod pull_rate;

pub use consumers::run;
