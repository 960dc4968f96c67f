//! Flagsmith: its real-time events, its SDKs' quirks, its environment document, and an engine that
//! evaluates that document. `docs/websocket.md` says why the engine is not Flagsmith's Rust crate.

mod condition;
mod document;
mod engine;
mod evaluation;
mod events;
mod pages;
mod property;
mod scalar;
mod sdk_quirk;

pub use engine::Engine;
pub use events::{event, time_in};
pub use pages::{API_PREFIX, DOCUMENT_ROUTE, compile, next_link};
pub use sdk_quirk::SdkQuirk;
