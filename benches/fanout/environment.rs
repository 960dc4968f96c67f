//! The Flagsmith environment that the scenarios evaluate and mirror.

use serde_json::{Value, json};

use crate::support::documents::{document, feature, segment};

pub const PLANS: usize = 10;

/// 100 flags. Ten have variants, each plan's segment overrides five, and one differs each time.
pub fn hundred_flags(time: u64) -> Value {
    let flag =
        |number: usize, enabled| feature(&format!("feature_{number:02}"), enabled, json!(number));
    let mut features: Vec<_> = (1..100).map(|number| flag(number, number % 2 == 0)).collect();
    let variants = [1, 2].map(|id| {
        json!({ "id": id, "percentage_allocation": 30, "multivariate_feature_option": { "value": id } })
    });
    for feature in features.iter_mut().step_by(10) {
        feature["multivariate_feature_state_values"] = json!(variants);
    }
    features.push(feature("banner", true, json!(format!("revision {time}"))));
    let segments = (1..=PLANS)
        .map(|plan| segment(&"p".repeat(plan), &[0, 1, 2, 3, 4].map(|n| flag(9 * plan + n, true))));
    document(time, &features, &segments.collect::<Vec<_>>())
}

/// The same with a segment's rule that differs each time too, so that every client is evaluated.
pub fn hundred_flags_and_a_new_rule(time: u64) -> Value {
    let mut document = hundred_flags(time);
    let segments = document["project"]["segments"].as_array_mut().unwrap();
    segments.push(segment(&format!("plan {time}"), &[]));
    document
}

/// 400 flags and 200 segments, each of which overrides two flags for a share of the identities. The
/// share differs each time, so that every client is evaluated.
pub fn many_rules(time: u64) -> Value {
    let flag = |number: usize| feature(&format!("feature_{number:03}"), true, json!(number));
    let mut features: Vec<_> = (1..400).map(flag).collect();
    features.push(feature("banner", true, json!(format!("revision {time}"))));
    let segments = (1..=200).map(|number| {
        let mut segment = segment("", &[flag(number), flag(number + 199)]);
        let split = json!({ "operator": "PERCENTAGE_SPLIT", "value": format!("50.{time:04}") });
        (segment["id"], segment["rules"][0]["conditions"][0]) = (number.into(), split);
        segment
    });
    document(time, &features, &segments.collect::<Vec<_>>())
}
