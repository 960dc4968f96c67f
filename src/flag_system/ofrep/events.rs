//! The event stream of OpenFeature's remote evaluation protocol.

use crate::flag_system::{event_scope::EventScope, sse::Frame};

pub fn event(subject: EventScope) -> Frame {
    let seconds = subject.latest().map(|stored| stored.greatest.as_seconds());
    let modified = seconds.map(|seconds| format!(r#","lastModified":{seconds}"#));
    let data = format!(r#"{{"type":"refetchEvaluation"{}}}"#, modified.unwrap_or_default());
    Frame::event(subject.id(), "message", data)
}
