//! Whether a change has reached everyone.

use std::sync::Arc;

use http::StatusCode;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    call::{Answer, Call},
    reply::{self, Refusal},
    services::Services,
    store_read::{self, LONG_DEADLINE},
};
use crate::{
    change::{ChangeId, EnvironmentKey, Stored},
    console::describe_change,
    hub::TALLIES_KEPT,
    transport::{Reply, Response},
};

/// For a request that asks every node.
pub fn admit_question() -> Result<SemaphorePermit<'static>, Refusal> {
    static QUESTIONS: Semaphore = Semaphore::const_new(16);
    let busy =
        |_| reply::unavailable("too_many_requests", "16 such requests are under way; ask again");
    Ok(QUESTIONS.try_acquire().map_err(busy)?)
}

/// Of the change that `?id=` names.
pub fn of_one(call: &Call) -> Answer {
    let query =
        url::form_urlencoded::parse(call.request.uri.query().unwrap_or_default().as_bytes());
    let id = query.filter(|(name, _)| name == "id").find_map(|(_, id)| ChangeId::parse(&id));
    let id = id.ok_or_else(|| {
        reply::error(
            StatusCode::BAD_REQUEST,
            "invalid_id",
            "send the id that queue-change gave in ?id=",
        )
    })?;
    let key = call.environment_key()?;
    if call.services.access.current().is_only_a_name(&key) {
        let detail = "that is an environment's name, so no client hears of it; publish to its key";
        return Err(reply::error(StatusCode::BAD_REQUEST, "invalid_environment_key", detail).into());
    }
    let (changes, permit) = ([(key, vec![id])], admit_question()?);
    let survey = Arc::clone(&call.services.survey);
    Ok(Response::deferred(async move |_| {
        let _permit = permit;
        reply::json(StatusCode::OK, json!(survey.reach(&changes).await.first()))
    }))
}

pub fn of_recent(call: &Call) -> Answer {
    let (services, key, permit) =
        (Arc::clone(call.services), call.key_or_name()?, admit_question()?);
    Ok(Response::deferred(async move |_| {
        let _permit = permit;
        list(&services, key).await.unwrap_or_else(|refusal| refusal)
    }))
}

async fn list(services: &Services, key: EnvironmentKey) -> Result<Reply, Reply> {
    let changes =
        store_read::within(LONG_DEADLINE, services.store.recent(&key, TALLIES_KEPT)).await?;
    let reaches = services.survey.reach(&[(key, changes.iter().map(Stored::id).collect())]).await;
    let changes =
        changes.iter().zip(&reaches).map(|(stored, it)| describe_change(stored, Some(it)));
    Ok(reply::json(StatusCode::OK, json!({ "changes": changes.collect::<Vec<_>>() })))
}
