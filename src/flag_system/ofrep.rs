//! OpenFeature's remote evaluation protocol: its event stream, and its bulk evaluation.

mod evaluation;
mod events;

pub use evaluation::{
    API_PREFIX, EVALUATE_ROUTE, read_answer, refusal_reason, request_body, request_body_of_strings,
};
pub use events::event;
