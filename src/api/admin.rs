//! `/admin`: lists environments and their changes, and announces a change by hand.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, stream};
use http::{Method, StatusCode};
use serde_json::json;
use tracing::info;

use super::{
    call::{Answer, Call},
    reach, reply,
    services::Services,
    store_read::{self, LONG_DEADLINE},
};
use crate::{
    change::EnvironmentKey,
    console::{Nodes, environment_id},
    ingest,
    transport::{Reply, Response},
};

const ANNOUNCED_AT_ONCE: usize = 16;

pub fn environments(call: &Call) -> Answer {
    with_all_environments(call, async |services, clients, nodes| {
        let (access, mirrors) = (services.access.current(), services.mirrors.statuses());
        let environments = clients.iter().map(|(key, clients)| {
            let mirror = mirrors.iter().find(|(of, _)| of.as_ref() == Some(key));
            json!({
                "key": key.as_str(),
                "id": environment_id(key),
                "label": access.label(key),
                "clients": clients,
                "mirror": mirror.map(|(_, status)| status),
            })
        });
        let mut body = json!(nodes);
        body["environments"] = environments.collect();
        reply::json(StatusCode::OK, body)
    })
}

pub fn changes(call: &Call) -> Answer {
    if call.request.method != Method::POST {
        return reach::of_recent(call);
    }
    let (services, key) = (Arc::clone(call.services), call.key_or_name()?);
    Ok(Response::deferred(async move |_| {
        let _guard = services.lifecycle.delay_exit().await;
        match ingest::announce_now(&services.store, &key).await {
            Ok(stored) => {
                let environment = services.access.current().label_for_log(&key);
                info!(environment, id = %stored.id(), "an operator announced a change");
                reply::position(&stored)
            }
            Err(cause) => {
                reply::unavailable("store_unavailable", format!("announce it again: {cause}"))
            }
        }
    }))
}

pub fn announce_to_all(call: &Call) -> Answer {
    with_all_environments(call, async |services, clients, nodes| {
        let (count, store) = (clients.len(), &services.store);
        let mut outcomes = stream::iter(clients.into_keys())
            .map(async |key| ingest::announce_now(store, &key).await)
            .buffer_unordered(ANNOUNCED_AT_ONCE)
            .enumerate();
        while let Some((announced, outcome)) = outcomes.next().await {
            if let Err(cause) = outcome {
                let detail = format!(
                    "only {announced} of {count} environments have the change; announce it again: {cause}"
                );
                return reply::unavailable("store_unavailable", detail);
            }
        }
        info!(environments = count, "an operator announced a change to all");
        let mut body = json!(nodes);
        body["announced"] = count.into();
        reply::json(StatusCode::OK, body)
    })
}

/// Gives `handler` each environment that has had a change, has clients, is in the config file or is
/// mirrored, with its number of clients.
fn with_all_environments<F: Future<Output = Reply> + Send>(
    call: &Call,
    handler: impl FnOnce(Arc<Services>, BTreeMap<EnvironmentKey, usize>, Nodes) -> F + Send + 'static,
) -> Answer {
    let (services, permit) = (Arc::clone(call.services), reach::admit_question()?);
    Ok(Response::deferred(async move |_| {
        let _permit = permit;
        let (stored, (mut clients, nodes)) = tokio::join!(
            store_read::within(LONG_DEADLINE, services.store.environments()),
            services.survey.clients()
        );
        let mut keys = match stored {
            Ok(keys) => keys,
            Err(refusal) => return refusal,
        };
        keys.extend(services.access.current().environments().cloned());
        keys.extend(services.mirrors.all().iter().filter_map(|it| it.environment().cloned()));
        for key in keys {
            clients.entry(key).or_default();
        }
        handler(services, clients, nodes).await
    }))
}
