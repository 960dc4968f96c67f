//! Unleash: its tokens, its features, the filters on them, and the stream that its SDKs accept.

mod events;
mod features;
mod filter;
mod snapshot;
mod token;

pub use events::{delta, hydration};
pub use features::{API_PREFIX, FEATURES_ROUTE, FETCH_HEADERS, features_body, is_own_answer};
pub use filter::{Filter, SPEC_HEADER};
pub use snapshot::Snapshot;
pub use token::{NO_FRONTEND, check_token, environment_key, token_refusal, without_scheme};
