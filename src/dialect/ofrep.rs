//! The event stream of OpenFeature's remote evaluation protocol.

use super::{Frame, Subject};

pub fn event(subject: Subject) -> Frame {
    let seconds = subject.latest().map(|stored| stored.greatest.as_seconds());
    let modified = seconds.map(|seconds| format!(r#","lastModified":{seconds}"#));
    let data = format!(r#"{{"type":"refetchEvaluation"{}}}"#, modified.unwrap_or_default());
    Frame::event(subject.id(), "message", data)
}
