//! Flagsmith: its real-time events, its SDKs' quirks, its environment document, an engine that
//! evaluates that document, its API's answers, and its webhooks. `docs/websocket.md` says why the
//! engine is not Flagsmith's Rust crate.

mod answers;
mod blind_spot;
mod condition;
mod content;
mod document;
mod encoded_groups;
mod engine;
mod evaluation;
mod events;
mod identity_answer;
mod identity_body;
mod identity_flags;
mod identity_request;
mod pages;
mod pattern;
mod property;
mod python_regex;
mod remote;
mod scalar;
mod sdk_quirk;
mod targeting;
mod traits;
mod warning;
pub mod webhook;

pub use engine::{Engine, KeyKind};
pub use events::{event, time_in};
pub use identity_answer::{DecidedFlag, IdentityAnswer};
pub use identity_flags::IdentityFlags;
pub use identity_request::{IdentityRequest, query_parameter};
pub use pages::{
    API_PREFIX, DOCUMENT_ROUTE, KEY_HEADER, Snapshot, TIME_HEADER, check_server_key, checksum,
    key_refusal, next_link,
};
pub use remote::{IDENTITIES_ROUTE, identities_request, is_own_answer, read_identities_answer};
pub use sdk_quirk::SdkQuirk;
pub use targeting::Targeting;
pub use traits::{Trait, TraitValues, stored_by};
