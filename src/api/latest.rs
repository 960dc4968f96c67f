//! `latest`, for clients that poll.

use std::{sync::Arc, time::Duration};

use http::{StatusCode, header};
use tokio::sync::Semaphore;

use super::{
    call::{Answer, Call},
    etag::KnownTags,
    reply, store_read,
};
use crate::{
    access::Caller,
    change::EnvironmentKey,
    store::Store,
    transport::{Reply, Response, WithHeader},
};

/// Anyone may poll, and publishers share the store's connection.
static LOOKUPS: Semaphore = Semaphore::const_new(32);
const DEADLINE: Duration = Duration::from_millis(1500);

pub fn handle(call: &Call, caller: Caller) -> Answer {
    call.services.mirrors.note_use(&caller.environment);
    let (store, known) = (Arc::clone(&call.services.store), KnownTags::of(call.request));
    Ok(Response::deferred(async move |_| look_up(&store, &caller.environment, &known).await))
}

async fn look_up(store: &Store, key: &EnvironmentKey, known: &KnownTags) -> Reply {
    let lookup = async {
        let _permit = LOOKUPS.acquire().await;
        store.latest(key).await
    };
    let latest = match store_read::within(DEADLINE, lookup).await {
        Ok(Some(latest)) => latest,
        Ok(None) => {
            return reply::error(
                StatusCode::NOT_FOUND,
                "no_change",
                "this environment has had no change yet",
            );
        }
        Err(refusal) => return refusal,
    };
    let id = latest.id().to_string();
    let mut reply = match known.contains(&id) {
        true => reply::empty(StatusCode::NOT_MODIFIED),
        false => reply::position(&latest),
    };
    reply.headers_mut().extend(format!("\"{id}\"").try_into().ok().map(|tag| (header::ETAG, tag)));
    reply
        .with(header::CACHE_CONTROL, "no-cache")
        .with(header::ACCESS_CONTROL_EXPOSE_HEADERS, "ETag")
}
