//! The stream's events: a hydration with everything, and a delta with what changed.

#[cfg(test)]
mod tests;

use super::snapshot::{Snapshot, json_list, removed, updated};
use crate::{
    change::{ChangeId, Time},
    flag_system::sse::{Frame, quoted},
};

/// SDKs take it at any point of a stream, and then drop all that they had.
pub fn hydration(snapshot: &Snapshot, time: Time) -> Frame {
    let features = json_list(snapshot.features.values().map(|item| item.json.as_str()));
    let segments = json_list(snapshot.segments.values().map(|item| item.json.as_str()));
    let content = format!(r#""features":{features},"segments":{segments}"#);
    frame("unleash-connected", snapshot, time, [("hydration", content)])
}

/// No feature names a segment that is not there, after any of its events. `None` if it would be empty.
pub fn delta(new: &Snapshot, old: &Snapshot, time: Time) -> Option<Frame> {
    let mut events = Vec::new();
    for (_, segment) in updated(&new.segments, &old.segments) {
        events.push(("segment-updated", format!(r#""segment":{}"#, segment.json)));
    }
    for (_, feature) in updated(&new.features, &old.features) {
        events.push(("feature-updated", format!(r#""feature":{}"#, feature.json)));
    }
    for (name, feature) in removed(&new.features, &old.features) {
        // Python's SDK drops a removal without a project.
        let [name, project] = [name, feature.project.as_deref().unwrap_or("default")].map(quoted);
        events.push(("feature-removed", format!(r#""featureName":{name},"project":{project}"#)));
    }
    for (id, _) in removed(&new.segments, &old.segments) {
        events.push(("segment-removed", format!(r#""segmentId":{id}"#)));
    }
    (!events.is_empty()).then(|| frame("unleash-updated", new, time, events))
}

fn frame(
    name: &str,
    snapshot: &Snapshot,
    time: Time,
    events: impl IntoIterator<Item = (&'static str, String)>,
) -> Frame {
    let revision = snapshot.revision.unwrap_or(1);
    // Python's SDK drops an event whose id is missing or over 32 bits.
    let event_id = revision % (1 << 31);
    let events = events
        .into_iter()
        .map(|(kind, content)| format!(r#"{{"type":"{kind}","eventId":{event_id},{content}}}"#));
    let events = Vec::from_iter(events).join(",");
    Frame::event(
        ChangeId { stamp: time.as_micros(), sequence: revision },
        name,
        format_args!(r#"{{"events":[{events}]}}"#),
    )
}
