//! OpenFeature's remote evaluation protocol: its event stream, and its bulk evaluation.

mod evaluation;
mod events;

pub use evaluation::{API_PREFIX, EVALUATE_ROUTE, read_answer, request_body};
pub use events::event;
