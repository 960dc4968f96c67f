//! A stream whose messages stay until some node has dealt with them.

use serde::de::IgnoredAny;
use serde_json::Value;

use super::{
    Node,
    api::{Api, ApiError, code},
    stream,
};

/// `config` is what sets this queue apart. One that exists is left as it is.
pub async fn ensure(api: &Api, node: &Node, name: &str, mut config: Value) -> Result<(), ApiError> {
    let found = match api.call(&format!("STREAM.INFO.{name}"), Value::Null).await {
        Err(error) if error.is(code::STREAM_NOT_FOUND) => {
            config["name"] = name.into();
            config["storage"] = "file".into();
            config["retention"] = "workqueue".into();
            config["discard"] = "new".into();
            config["num_replicas"] = stream::replicas(api, node).into();
            api.call(&format!("STREAM.CREATE.{name}"), config).await
        }
        found => found,
    };
    found.map(|IgnoredAny| ())
}
