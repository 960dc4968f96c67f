//! A flag API: fetching its document, judging whether that is the newest, and forwarding requests.
//!
//! The requests that clients cause share the API's [`room`], so that they never form a long queue
//! there. Polls have a budget of their own, and so never wait for them.

mod fetcher;
mod forwarder;
mod history;
mod limit;
mod recheck;
mod room;

pub use fetcher::{Cause, Fault, Fetcher, MAX_DOCUMENT_BYTES};
pub use forwarder::{ForwardError, Forwarder};
pub use history::{Age, Edition, History, Judge, Verdict};
pub use recheck::{Announcement, Recheck};
pub use room::{Place, Priority, Turn};
