//! `/api/client/features`: how the mirror asks for it, and how a node answers it.

use std::borrow::Cow;

use http::StatusCode;
use serde_json::{Value, json};

use super::{
    filter::{Filter, SPEC_HEADER},
    snapshot::{Item, Snapshot, json_list},
};

pub const FEATURES_ROUTE: &str = "/api/client/features";
pub const API_PREFIX: &str = "/api";
/// Without the first, segments would come inlined.
pub const FETCH_HEADERS: [(&str, &str); 2] =
    [(SPEC_HEADER, "5.2.0"), ("unleash-appname", "flagcast")];

pub fn features_body(snapshot: &Snapshot, filter: &Filter) -> String {
    let mut query = snapshot.query.as_object().cloned().unwrap_or_default();
    // A token's own projects override the request's.
    let projects =
        Some(&filter.projects).filter(|it| !it.is_empty() && !query.contains_key("project"));
    query.extend(projects.map(|projects| ("project".into(), json!(projects))));
    query.extend(filter.name_prefix.as_deref().map(|prefix| ("namePrefix".into(), prefix.into())));
    query.insert("inlineSegmentConstraints".into(), filter.inlines_segments.into());

    let is_in_projects = |feature: &Item| {
        projects.is_none_or(|all| {
            all.iter().any(|it| it == "*" || Some(it) == feature.project.as_ref())
        })
    };
    let features = snapshot
        .features
        .iter()
        .filter(|(name, feature)| is_in_projects(feature) && filter.admits_name(name));
    let features = features.map(|(_, feature)| {
        let inlined = filter.inlines_segments.then(|| with_segments_inlined(feature, snapshot));
        inlined.flatten().map_or(Cow::from(&feature.json), Cow::from)
    });
    let features = json_list(Vec::from_iter(features).iter().map(AsRef::as_ref));

    let mut body = format!(r#"{{"features":{features},"query":{}"#, Value::from(query));
    if !filter.inlines_segments {
        body.extend([
            r#","segments":"#,
            &json_list(snapshot.segments.values().map(|it| it.json.as_str())),
        ]);
    }
    for (name, value) in &snapshot.rest {
        body += &format!(",{}:{value}", Value::from(name.as_str()));
    }
    body + "}"
}

/// `None` if it has none.
fn with_segments_inlined(feature: &Item, snapshot: &Snapshot) -> Option<String> {
    let mut feature: Value =
        Some(&feature.json).filter(|json| json.contains(r#""segments""#))?.parse().ok()?;
    for strategy in
        feature.get_mut("strategies")?.as_array_mut()?.iter_mut().filter_map(Value::as_object_mut)
    {
        let Some(Value::Array(ids)) = strategy.remove("segments") else { continue };
        let mut constraints =
            strategy.get("constraints").and_then(Value::as_array).cloned().unwrap_or_default();
        for id in ids {
            let segment =
                id.as_i64().and_then(|id| snapshot.segments.get(&id)?.json.parse::<Value>().ok());
            match segment {
                Some(segment) => constraints
                    .extend(segment["constraints"].as_array().into_iter().flatten().cloned()),
                // As in the SDKs, a strategy whose segment is missing matches nobody.
                None => constraints
                    .push(json!({ "contextName": "appName", "operator": "IN", "values": [] })),
            }
        }
        strategy.insert("constraints".into(), constraints.into());
    }
    Some(feature.to_string())
}

pub fn is_own_answer(path: &str, status: StatusCode, body: &[u8]) -> bool {
    let json = serde_json::from_slice::<Value>(body);
    if status == StatusCode::OK && path.ends_with(FEATURES_ROUTE) {
        return json.is_ok_and(|json| json["features"].is_array());
    }
    // One 401 stops some SDKs for good. If the token is really revoked, the polls soon show that.
    let is_usable = status.is_client_error() && status != StatusCode::UNAUTHORIZED;
    (status.is_success() || is_usable) && (body.is_empty() || json.is_ok())
}
