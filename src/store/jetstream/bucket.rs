//! JetStream's bucket: a stream that keeps one message for each key. It is created on first use, so
//! an install without a mirror needs neither the stream nor its permissions.

use async_nats::jetstream::{ErrorCode, stream::Config};
use serde::de::IgnoredAny;
use serde_json::json;

use super::{
    JetStream,
    api::{Api, ApiError},
    connection::RequestError,
    stream_creation,
};
use crate::store::{
    bucket::{BucketEntry, BucketWrite, KEPT_FOR},
    error::StoreError,
};

const MAX_VALUE_BYTES: usize = 512 << 10;

impl JetStream {
    pub async fn get(&self, key: &str) -> Result<Option<BucketEntry>, StoreError> {
        let api = self.node.session()?.api;
        let query = json!({ "last_by_subj": self.bucket_subject(key) });
        match api.message_in(&self.bucket_stream(), query).await {
            Ok(found) => {
                Ok(found.map(|it| BucketEntry { revision: it.sequence, value: it.body.into() }))
            }
            Err(error) if error.is(ErrorCode::STREAM_NOT_FOUND) => {
                self.create_bucket(&api).await.map(|()| None).map_err(|error| self.explain(error))
            }
            Err(error) => Err(self.explain(error)),
        }
    }

    pub async fn put(&self, write: BucketWrite<'_>) -> Result<Option<u64>, StoreError> {
        let api = self.node.session()?.api;
        let (stream, subject) = (self.bucket_stream(), self.bucket_subject(write.key));
        let publish =
            || api.publish_to(&stream, subject.clone(), write.value.clone(), write.if_revision);
        let mut outcome = publish().await;
        if matches!(outcome, Err(ApiError::Request(RequestError::NoResponders))) {
            self.create_bucket(&api).await.map_err(|error| self.explain(error))?;
            outcome = publish().await;
        }
        match outcome {
            Ok(revision) => Ok(Some(revision)),
            Err(error) if error.is_conflict() => Ok(None),
            Err(error) => Err(self.explain(error)),
        }
    }

    pub async fn remove_under(&self, prefix: &str) -> Result<(), StoreError> {
        let filter = json!({ "filter": self.bucket_subject(&format!("{prefix}.>")) });
        let what = format!("STREAM.PURGE.{}", self.bucket_stream());
        let purged = self.node.session()?.api.call(&what, filter).await;
        purged.map(|IgnoredAny| ()).map_err(|error| self.explain(error))
    }

    /// Half of `max_payload`, because JetStream sends a value back in base64.
    pub fn max_value_bytes(&self) -> usize {
        let session = self.node.session().ok();
        let max_payload = session.map(|it| it.api.connection.client().server_info().max_payload);
        max_payload.map_or(MAX_VALUE_BYTES, |bytes| (bytes / 2).clamp(1, MAX_VALUE_BYTES))
    }

    async fn create_bucket(&self, api: &Api) -> Result<(), ApiError> {
        let config = Config {
            name: self.bucket_stream(),
            description: Some("flagcast: copies of flag APIs, and the names of flags".into()),
            subjects: vec![self.bucket_subject(">")],
            max_messages_per_subject: 1,
            max_age: KEPT_FOR,
            ..Config::default()
        };
        stream_creation::create(api, &self.node, config).await.map(drop)
    }

    fn bucket_stream(&self) -> String {
        format!("{}-mirror", self.node.config.namespace)
    }

    fn bucket_subject(&self, key: &str) -> String {
        format!("{}.mirror.{key}", self.node.config.namespace)
    }

    fn explain(&self, error: ApiError) -> StoreError {
        if !matches!(&error, ApiError::Request(RequestError::Forbidden(_))) {
            return error.into();
        }
        let (stream, namespace) = (self.bucket_stream(), &self.node.config.namespace);
        let calls = ["INFO", "CREATE", "MSG.GET", "PURGE"]
            .map(|call| format!("$JS.API.STREAM.{call}.{stream}"));
        StoreError::new(format!(
            "NATS refuses the stream {stream}. As in nats/permissions.conf, allow publishing to \
             {namespace}.mirror, {namespace}.mirror.>, {}, and subscribing to {namespace}.mirror",
            calls.join(", ")
        ))
    }
}
