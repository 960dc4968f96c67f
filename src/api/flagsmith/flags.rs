//! `/flags/` and `/environment-document/`, from the copy.

use std::sync::Arc;

use super::reply;
use crate::{
    api::{
        call::{Answer, Call},
        mirrored::no_copy,
    },
    change::Time,
    flag_system::flagsmith::{self, KeyKind, Snapshot},
    identities::SdkCaller,
    mirror::{Answers, Variant},
    transport::Response,
};

pub fn flags(call: &Call, caller: SdkCaller) -> Answer {
    let (query, key) = (call.request.uri.query(), caller.key);
    let Some(name) = query.and_then(|query| flagsmith::query_parameter(query, "feature")) else {
        let name = if key == KeyKind::Server { "server flags" } else { "client flags" };
        let variant = Variant { name: name.into(), has_time: false };
        return whole(call, caller, variant, move |snapshot, _| snapshot.engine.flags_body(key));
    };
    let accepted = reply::accepted(call.request);
    Ok(Response::deferred(async move |_| {
        let Some((answers, snapshot)) = copy(&caller).await else { return no_copy() };
        match snapshot.engine.flag_body(&name, key) {
            Some(body) => reply::from_copy(&accepted, &accepted.encode(body), &answers),
            None => reply::feature_not_found(),
        }
    }))
}

pub fn document(call: &Call, caller: SdkCaller) -> Answer {
    whole(call, caller, Variant { name: "document".into(), has_time: true }, Snapshot::document)
}

fn whole(
    call: &Call,
    caller: SdkCaller,
    variant: Variant,
    make: impl FnOnce(&Snapshot, Time) -> Vec<u8> + Send + 'static,
) -> Answer {
    let accepted = reply::accepted(call.request);
    if let Some(answers) = caller.mirror.answers_now()
        && let Some(ready) =
            answers.with_ready(&variant, |body| reply::from_copy(&accepted, body, &answers))
    {
        return Ok(Response::Reply(ready));
    }
    Ok(Response::deferred(async move |_| {
        let Some((answers, snapshot)) = copy(&caller).await else { return no_copy() };
        let time = answers.time;
        let body = answers.encode(variant, move || make(&snapshot, time)).await;
        reply::from_copy(&accepted, &body, &answers)
    }))
}

async fn copy(caller: &SdkCaller) -> Option<(Arc<Answers>, Arc<Snapshot>)> {
    let answers = caller.mirror.answers_for_refetch().await?;
    let snapshot = Arc::clone(answers.document.flagsmith()?);
    Some((answers, snapshot))
}
