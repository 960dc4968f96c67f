//! The event stream of OpenFeature's remote evaluation protocol.

use crate::{
    change::Time,
    flag_system::{event_scope::EventScope, sse::Frame},
};

pub fn event(scope: EventScope) -> Frame {
    let seconds = scope.greatest().map(Time::as_seconds);
    let modified = seconds.map(|seconds| format!(r#","lastModified":{seconds}"#));
    let data = format!(r#"{{"type":"refetchEvaluation"{}}}"#, modified.unwrap_or_default());
    Frame::event(scope.id(), "message", data)
}
