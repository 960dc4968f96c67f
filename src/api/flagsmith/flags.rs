//! `/flags/` and `/environment-document/`, from the copy.

use super::{
    credentials::SdkCaller,
    reply::{self, Accepted},
};
use crate::{
    api::call::{Answer, Call},
    flag_system::flagsmith,
    mirror::Body,
    transport::Response,
};

pub fn flags(call: &Call, caller: SdkCaller) -> Answer {
    let query = call.request.uri.query();
    let Some(name) = query.and_then(|query| flagsmith::query_parameter(query, "feature")) else {
        return whole(call, Body::Flags(caller.key), caller);
    };
    let accepted = Accepted::by(call.request);
    Ok(Response::deferred(async move |_| {
        let Some(answers) = caller.mirror.answers().await else { return reply::no_copy() };
        match answers.snapshot.engine.flag_body(&name, caller.key) {
            Some(body) => accepted.reply_from_copy(&accepted.encode(body), &answers),
            None => reply::feature_not_found(),
        }
    }))
}

pub fn document(call: &Call, caller: SdkCaller) -> Answer {
    whole(call, Body::Document, caller)
}

fn whole(call: &Call, body: Body, caller: SdkCaller) -> Answer {
    let accepted = Accepted::by(call.request);
    if let Some(answers) = caller.mirror.answers_now()
        && let Some(encoded) = answers.ready(body)
    {
        return Ok(Response::Reply(accepted.reply_from_copy(encoded, &answers)));
    }
    Ok(Response::deferred(async move |_| match caller.mirror.answers().await {
        Some(answers) => accepted.reply_from_copy(answers.encode(body).await, &answers),
        None => reply::no_copy(),
    }))
}
