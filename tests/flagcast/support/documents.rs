//! Flagsmith's environment document, in a line.

use serde_json::{Value, json};

/// Its id is the length of its name.
pub fn feature(name: &str, enabled: bool, value: Value) -> Value {
    json!({
        "feature": { "id": name.len(), "name": name, "type": "STANDARD" },
        "enabled": enabled,
        "feature_state_value": value,
        "django_id": name.len(),
        "featurestate_uuid": "00000000-0000-0000-0000-000000000001",
        "multivariate_feature_state_values": [],
    })
}

pub fn document(updated_at: impl Into<Value>, features: &[Value], segments: &[Value]) -> Value {
    json!({
        "id": 1,
        "api_key": "client-key",
        "name": "production",
        "updated_at": updated_at.into(),
        "feature_states": features,
        "identity_overrides": [],
        "project": { "id": 1, "name": "shop", "segments": segments },
    })
}

/// Everyone on this plan.
pub fn segment(plan: &str, features: &[Value]) -> Value {
    let condition = json!({ "property_": "plan", "operator": "EQUAL", "value": plan });
    let rule = json!({ "type": "ALL", "conditions": [condition], "rules": [] });
    json!({ "id": plan.len(), "name": plan, "rules": [rule], "feature_states": features })
}

pub fn identity(identifier: &str, features: &[Value]) -> Value {
    json!({ "identifier": identifier, "identity_features": features })
}

/// `feature`, with a variant that everyone gets.
pub fn with_variant(mut feature: Value, value: &str) -> Value {
    let option = json!({ "value": value, "key": value });
    feature["feature"]["type"] = "MULTIVARIATE".into();
    feature["multivariate_feature_state_values"] =
        json!([{ "id": 1, "percentage_allocation": 100, "multivariate_feature_option": option }]);
    feature
}

pub fn push(list: &mut Value, item: Value) {
    list.as_array_mut().unwrap().push(item);
}
