//! FeatureSignals' stream.

use super::{Frame, Subject, quoted};
use crate::change::{Details, EnvironmentKey};

/// It has no id: a client that was cut off just after it has yet to be brought up to date.
pub fn connected(key: &EnvironmentKey) -> Frame {
    Frame::remark("connected", format_args!(r#"{{"env_id":{}}}"#, quoted(key.as_str())))
}

pub fn event(key: &EnvironmentKey, subject: Subject) -> Frame {
    let details = match subject {
        Subject::Change(stored) => &stored.change.details,
        Subject::Everything { .. } => &Details::default(),
    };
    let [key, flag, action] =
        [key.as_str(), details.flag_id_or_key(), details.action()].map(quoted);
    let data =
        format!(r#"{{"type":"flag_update","env_id":{key},"flag_id":{flag},"action":{action}}}"#);
    Frame::event(subject.id(), "flag-update", data)
}
