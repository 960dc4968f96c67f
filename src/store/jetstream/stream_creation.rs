//! Creates a stream that fits the cluster and the account.

use std::time::Duration;

use async_nats::jetstream::{
    ErrorCode,
    stream::{Config, DiscardPolicy},
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{
    api::{Api, ApiError},
    shared::Shared,
};

const USUAL_REPLICAS: usize = 3;
/// Servers that start together don't all come up in the same second.
const WAIT_FOR_THIRD_SERVER: Duration = Duration::from_secs(10);

/// One that another node has just made, with other settings, counts too. Returns whether this call
/// made it.
pub async fn create(api: &Api, node: &Shared, mut config: Config) -> Result<bool, ApiError> {
    let of_changes =
        node.session().ok().filter(|_| config.name != api.stream).map(|it| it.replicas);
    let fixed_replicas = node.config.replicas.or(of_changes);
    config.num_replicas = fixed_replicas.unwrap_or(USUAL_REPLICAS);
    if let Some(max_bytes) = node.config.max_bytes {
        // A full stream refuses, and says so. Otherwise it would drop a quiet environment's last change.
        (config.max_bytes, config.discard) = (max_bytes, DiscardPolicy::New);
    }
    loop {
        let error = match api.call(&format!("STREAM.CREATE.{}", config.name), json!(config)).await {
            Ok(IgnoredAny) => return Ok(true),
            Err(error) if error.is(ErrorCode::STREAM_NAME_EXIST) => return Ok(false),
            Err(error) => error,
        };
        if error.is(ErrorCode::MAXIMUM_CONSUMERS_LIMIT) {
            let lower = consumer_limit(api, config.num_replicas).await?;
            config.max_consumers = lower.filter(|it| *it < config.max_consumers).ok_or(error)?;
        } else if fixed_replicas.is_none() && config.num_replicas > 1 {
            config.num_replicas = fewer_replicas(node, config.num_replicas, &error).ok_or(error)?;
        } else {
            return Err(error);
        }
    }
}

/// Only a refusal tells how many servers there are. A server's `cluster` may be just a name, or a
/// leaf's, and JetStream may be in another domain.
fn fewer_replicas(node: &Shared, refused: usize, error: &ApiError) -> Option<usize> {
    if error.is(ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED) || error.is(ErrorCode::NO_LIMITS) {
        return Some(1);
    }
    // With a server that is down or full, NATS adds that reason after a comma.
    let is_small = matches!(error, ApiError::Refused(it) if error.is(ErrorCode::CLUSTER_NO_PEERS) && !it.to_string().contains("placement,"));
    let since = is_small.then(|| *node.lacks_servers_since.get_or_init(Instant::now))?;
    (since.elapsed() >= WAIT_FOR_THIRD_SERVER).then_some(refused - 1)
}

/// A stream's own may not exceed the account's.
async fn consumer_limit(api: &Api, replicas: usize) -> Result<Option<i32>, ApiError> {
    let account: Value = api.call("INFO", Value::Null).await?;
    let tier = &account["tiers"][format!("R{replicas}")];
    let limits = if tier.is_null() { &account["limits"] } else { &tier["limits"] };
    Ok(i32::deserialize(&limits["max_consumers"]).ok())
}
