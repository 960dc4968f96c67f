//! Evaluates one context on this node, and only when the rules have changed.

use std::sync::Arc;

use crate::flag_system::{
    Context, Values,
    flagsmith::{Snapshot, Targeting},
};

#[derive(Default)]
pub struct LocalEvaluation(Option<Last>);

/// All three are of one document. Another with its fingerprint may have its lists in another order.
struct Last {
    values: Arc<Values>,
    fingerprint: u64,
    targeting: Option<Targeting>,
}

impl LocalEvaluation {
    /// `context` must be the same in each call.
    pub fn values(&mut self, snapshot: &Snapshot, context: &Context) -> Arc<Values> {
        let Snapshot { fingerprint, targeting, ref engine, .. } = *snapshot;
        let values = match &self.0 {
            Some(last) if last.fingerprint == fingerprint => return Arc::clone(&last.values),
            Some(last) if targeting.is_some() && last.targeting == targeting => {
                engine.with_same_picks(&last.values)
            }
            _ => engine.evaluate(context),
        };
        Arc::clone(&self.0.insert(Last { values: values.into(), fingerprint, targeting }).values)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each identity overrides the one flag with its own name.
    fn snapshot(default: &str, identities: [&str; 2]) -> Snapshot {
        let state = |value| json!({ "feature": { "id": 1, "name": "a" }, "enabled": true, "feature_state_value": value });
        let overrides = identities
            .map(|name| json!({ "identifier": name, "identity_features": [state(name)] }));
        let document = json!({
            "api_key": "key", "project": {}, "feature_states": [state(default)], "identity_overrides": overrides,
        });
        Snapshot::parse(vec![document.to_string().into()]).unwrap()
    }

    #[test]
    fn a_document_in_another_order_never_gives_a_client_anothers_value() {
        let context =
            Context::new(json!({ "user_id": "ann" }).as_object().unwrap().clone()).unwrap();
        let [first, reordered, edited] =
            [("old", ["ann", "bob"]), ("old", ["bob", "ann"]), ("new", ["bob", "ann"])]
                .map(|(default, identities)| snapshot(default, identities));
        assert_eq!(first.fingerprint, reordered.fingerprint);
        assert!(reordered.targeting.is_some() && reordered.targeting == edited.targeting);

        let mut local = LocalEvaluation::default();
        for snapshot in [first, reordered, edited] {
            let values = local.values(&snapshot, &context);
            assert_eq!(values.outcomes().next().unwrap().shown(), r#""ann""#);
        }
    }
}
