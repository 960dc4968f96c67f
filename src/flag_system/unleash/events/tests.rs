use std::collections::BTreeMap;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

/// Features by name and segments by id, as an SDK keeps them.
type State = [BTreeMap<String, Value>; 2];

fn state_of(document: &Value) -> State {
    [("features", "name"), ("segments", "id")].map(|(list, key)| {
        document[list]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| (item[key].to_string(), item.clone()))
            .collect()
    })
}

fn apply(frame: &Frame, state: &mut State) {
    let text = str::from_utf8(frame.text()).unwrap();
    let lines: Vec<_> = text.split(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}']).collect();
    let [_id, _name, data, "", ""] = lines[..] else { panic!("{text}") };
    let data: Value = data["data: ".len()..].parse().unwrap();
    for event in data["events"].as_array().unwrap() {
        assert!(event["eventId"].as_u64().unwrap() <= i32::MAX as u64);
        let [features, segments] = state;
        match event["type"].as_str().unwrap() {
            "hydration" => *state = state_of(event),
            "feature-updated" => drop(
                features.insert(event["feature"]["name"].to_string(), event["feature"].clone()),
            ),
            "segment-updated" => {
                drop(segments.insert(event["segment"]["id"].to_string(), event["segment"].clone()))
            }
            "segment-removed" => {
                assert!(segments.remove(&event["segmentId"].to_string()).is_some())
            }
            "feature-removed" => assert_eq!(
                features.remove(&event["featureName"].to_string()).unwrap()["project"],
                event["project"]
            ),
            other => panic!("{other}"),
        }
    }
}

fn documents() -> impl Strategy<Value = Value> {
    let fields = ("[pq]", any::<bool>(), prop::collection::vec(0..2, 0..3), "[\n\u{2028}\"x]?");
    let features = prop::collection::btree_map("[ab\"\u{85}é]", fields, 0..5);
    (features, prop::collection::btree_map(0..3, 0..2, 0..3), any::<u64>()).prop_map(|(features, segments, revision)| {
        let features = features.into_iter().map(|(name, (project, enabled, strategies, unknown))| {
            json!({ "name": name, "project": project, "enabled": enabled, "strategies": strategies, "unknown": unknown })
        });
        let segments = segments.into_iter().map(|(id, value)| json!({ "id": id, "constraints": [value] }));
        json!({ "features": Vec::from_iter(features), "segments": Vec::from_iter(segments), "meta": { "revisionId": revision } })
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_hydration_and_its_deltas_equal_the_last_document(documents in prop::collection::vec(documents(), 1..6)) {
        let parse = |document: &Value| Snapshot::parse(format!("{document:#}").as_bytes()).unwrap();
        let (mut state, mut old) = (State::default(), parse(&documents[0]));
        apply(&hydration(&old, Time::default()), &mut state);
        for document in &documents {
            let new = parse(document);
            let frame = delta(&new, &old, Time::default());
            prop_assert_eq!(frame.is_some(), new.fingerprint != old.fingerprint);
            frame.inspect(|frame| apply(frame, &mut state));
            prop_assert_eq!(&state, &state_of(document));
            old = new;
        }
    }
}
