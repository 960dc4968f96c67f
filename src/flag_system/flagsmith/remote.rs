//! Has the API evaluate a WebSocket client's context, where the document can't give its answer.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use http::StatusCode;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::{engine::Engine, identity_answer::IdentityAnswer};
use crate::flag_system::{
    context::Context,
    flag_values::{Outcome, Values},
};

pub const IDENTITIES_ROUTE: &str = "/api/v1/identities/";

/// The traits are transient, so that a client's context changes nothing that Flagsmith has stored.
pub fn identities_request(context: &Context) -> String {
    let traits = context
        .scalars()
        .map(|(key, value)| json!({ "trait_key": key, "trait_value": value, "transient": true }));
    let identifier = context.user_id.as_deref().unwrap_or_default();
    json!({ "identifier": identifier, "traits": traits.collect::<Value>() }).to_string()
}

pub fn read_identities_answer(body: &[u8], engine: &Engine) -> Result<Values, String> {
    let answer = IdentityAnswer::parse(body)?;
    let mut flags: BTreeMap<_, _> = answer.flags.iter().map(|it| (&*it.feature.name, it)).collect();
    for name in engine.server_only_names() {
        flags.remove(name);
    }
    let outcomes = flags.into_iter().map(|(name, flag)| {
        let reason = if flag.enabled { "targeting" } else { "disabled" };
        Outcome::new(name.into(), Some(flag.enabled), &flag.value, reason)
    });
    let table: Arc<[_]> = outcomes.collect();
    let picks = (0..table.len() as u32).collect();
    Ok(Values::new(table, picks))
}

/// Whether Flagsmith itself answered a request to `path`, and not a gateway in front of it. An SDK
/// would take `{}` for an identity without flags.
pub fn is_own_answer(path: &str, status: StatusCode, body: &[u8]) -> bool {
    if status == StatusCode::OK && path.ends_with(IDENTITIES_ROUTE) {
        let fields =
            serde_json::from_slice::<HashMap<String, IgnoredAny>>(body).unwrap_or_default();
        return ["flags", "feature", "detail"].iter().any(|name| fields.contains_key(*name));
    }
    // Django gives these as pages. Only the hosted API has the route for several identities.
    let lacks_route = status == StatusCode::NOT_FOUND && path.ends_with("/bulk-identities/");
    if status == StatusCode::PAYLOAD_TOO_LARGE || lacks_route {
        return true;
    }
    (status.is_success() || status.is_client_error())
        && (body.is_empty() || serde_json::from_slice::<IgnoredAny>(body).is_ok())
}
