//! A stream whose messages stay until some node has dealt with them.

use async_nats::jetstream::{
    ErrorCode,
    stream::{Config, DiscardPolicy, RetentionPolicy},
};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::{
    api::{Api, ApiError},
    change_stream,
    shared::Shared,
};

/// `config` is what sets this queue apart. One that exists is left as it is.
pub async fn ensure(api: &Api, node: &Shared, config: Config) -> Result<(), ApiError> {
    let found = match api.call(&format!("STREAM.INFO.{}", config.name), Value::Null).await {
        Err(error) if error.is(ErrorCode::STREAM_NOT_FOUND) => {
            let config = Config {
                retention: RetentionPolicy::WorkQueue,
                discard: DiscardPolicy::New,
                num_replicas: change_stream::replicas(api, node),
                ..config
            };
            api.call(&format!("STREAM.CREATE.{}", config.name), json!(config)).await
        }
        found => found,
    };
    found.map(|IgnoredAny| ())
}
