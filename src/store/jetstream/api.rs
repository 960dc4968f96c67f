//! The few requests of JetStream's API that we make.
//!
//! They use async-nats's types, but not its calls. Those keep an unanswered request in memory until
//! the connection closes, and they put a consumer's filter into the subject of `CONSUMER.CREATE`,
//! which the shipped permissions don't allow.

use std::sync::atomic::{AtomicUsize, Ordering};

use async_nats::{
    HeaderMap, Message,
    header::{NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_EXPECTED_STREAM, NATS_MESSAGE_ID},
    jetstream::{
        self, ErrorCode,
        consumer::{self, AckPolicy, DeliverPolicy},
        publish::PublishAck,
    },
};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::{Value, json};

use super::{
    advice,
    config::JetStreamConfig,
    connection::{Connection, RequestError},
};
use crate::{store::error::StoreError, telemetry::METRICS};

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error("JetStream says: {0}{advice}", advice = advice::on(.0))]
    Refused(jetstream::Error),
    #[error("JetStream's answer can't be read; flagcast needs NATS 2.10 or later")]
    Unreadable,
    #[error(
        "the stream has no quorum on this NATS server; bring a majority of the servers back, or \
         mend the network between them"
    )]
    NoQuorum,
    #[error("JetStream has refused this message before")]
    RefusedBefore,
}

impl ApiError {
    pub fn is(&self, code: ErrorCode) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.error_code() == code)
    }

    /// Another message came first. The second code is a cluster's, while that one is replicated.
    pub fn is_conflict(&self) -> bool {
        self.is(ErrorCode::STREAM_WRONG_LAST_SEQUENCE)
            || self.is(ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT)
    }

    /// It shares its code with failures of the disk.
    pub fn is_subject_full(&self) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.to_string().contains("per subject"))
    }
}

impl From<ApiError> for StoreError {
    fn from(error: ApiError) -> Self {
        Self::new(error)
    }
}

pub struct Api {
    pub connection: Connection,
    pub stream: String,
    prefix: String,
    /// More than 1 on an account that has no tier for a single replica.
    consumer_replicas: AtomicUsize,
}

pub struct StoredMessage {
    pub sequence: u64,
    pub subject: String,
    /// In RFC 3339.
    pub time: String,
    pub body: Vec<u8>,
}

impl Api {
    pub fn new(connection: Connection, config: &JetStreamConfig) -> Self {
        let prefix = config.domain.as_ref().map_or("$JS.API".into(), |it| format!("$JS.{it}.API"));
        Self { connection, stream: config.namespace.clone(), prefix, consumer_replicas: 1.into() }
    }

    pub fn subject(&self, what: impl std::fmt::Display) -> String {
        format!("{}.{what}", self.prefix)
    }

    pub async fn call<T: DeserializeOwned>(&self, what: &str, body: Value) -> Result<T, ApiError> {
        let body = if body.is_null() { Bytes::new() } else { body.to_string().into() };
        read(&self.connection.request(self.subject(what), HeaderMap::new(), body).await?)
    }

    /// With `after`, it is stored only if the subject's last message has that sequence.
    pub async fn publish(
        &self,
        subject: String,
        body: Vec<u8>,
        after: Option<u64>,
    ) -> Result<u64, ApiError> {
        self.store(subject, HeaderMap::new(), body.into(), after).await
    }

    /// For a stream beside that of the changes, whose subjects that one may have taken.
    pub async fn publish_to(
        &self,
        stream: &str,
        subject: String,
        body: Bytes,
        after: Option<u64>,
    ) -> Result<u64, ApiError> {
        self.store(subject, expecting(stream), body, after).await
    }

    async fn store(
        &self,
        subject: String,
        mut headers: HeaderMap,
        body: Bytes,
        after: Option<u64>,
    ) -> Result<u64, ApiError> {
        if let Some(sequence) = after {
            headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, sequence.to_string());
        }
        Ok(read::<PublishAck>(&self.connection.request(subject, headers, body).await?)?.sequence)
    }

    /// A second message with this `id`, within two minutes, is confirmed and not stored. A cluster
    /// also remembers the id of one that it refused.
    pub async fn publish_once(
        &self,
        stream: &str,
        subject: String,
        id: String,
        body: Bytes,
    ) -> Result<(), ApiError> {
        let mut headers = expecting(stream);
        headers.insert(NATS_MESSAGE_ID, id);
        match self.store(subject, headers, body, None).await? {
            0 => Err(ApiError::RefusedBefore),
            _ => Ok(()),
        }
    }

    pub async fn message(&self, query: Value) -> Result<Option<StoredMessage>, ApiError> {
        self.message_in(&self.stream, query).await
    }

    /// Asks the stream's leader. A direct get may be answered by a replica that is behind.
    pub async fn message_in(
        &self,
        stream: &str,
        query: Value,
    ) -> Result<Option<StoredMessage>, ApiError> {
        #[derive(Deserialize)]
        struct Found {
            message: Encoded,
        }
        #[derive(Deserialize)]
        struct Encoded {
            seq: u64,
            subject: String,
            time: String,
            #[serde(default)]
            data: String,
        }
        match self.call(&format!("STREAM.MSG.GET.{stream}"), query).await {
            Ok(Found { message }) => {
                let body =
                    BASE64_STANDARD.decode(message.data).map_err(|_| ApiError::Unreadable)?;
                let Encoded { seq: sequence, subject, time, .. } = message;
                Ok(Some(StoredMessage { sequence, subject, time, body }))
            }
            Err(error) if error.is(ErrorCode::NO_MESSAGE_FOUND) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// A consumer that lives in one server's memory, on which one ack covers all earlier messages.
    /// `config` has the name, and whatever sets this kind of consumer apart.
    pub async fn create_consumer(
        &self,
        config: consumer::Config,
        after_sequence: u64,
    ) -> Result<(), ApiError> {
        let name = config.name.clone().unwrap_or_default();
        let config = consumer::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: after_sequence + 1 },
            ack_policy: AckPolicy::All,
            memory_storage: true,
            num_replicas: self.consumer_replicas.load(Ordering::Relaxed),
            ..config
        };
        let created = self.create_within_limits(&self.stream, &name, config).await;
        created.inspect_err(|_| METRICS.consumers_refused.inc())
    }

    /// Asks again for less where the stream or the account has a limit.
    pub async fn create_within_limits(
        &self,
        stream: &str,
        name: &str,
        mut config: consumer::Config,
    ) -> Result<(), ApiError> {
        loop {
            let request = json!({ "stream_name": stream, "config": config, "action": "create" });
            let error = match self.call(&format!("CONSUMER.CREATE.{stream}.{name}"), request).await
            {
                Ok(IgnoredAny) => return Ok(()),
                Err(error) => error,
            };
            if error.is(ErrorCode::CONSUMER_INACTIVE_THRESHOLD_EXCESS)
                && !config.inactive_threshold.is_zero()
            {
                // The stream's own limit is then the default.
                config.inactive_threshold = Default::default();
            } else if error.is(ErrorCode::NO_LIMITS) && config.num_replicas == 1 {
                let info: Value = self.call(&format!("STREAM.INFO.{stream}"), Value::Null).await?;
                let replicas = usize::deserialize(&info["config"]["num_replicas"]).ok();
                config.num_replicas = replicas.filter(|replicas| *replicas > 1).ok_or(error)?;
                self.consumer_replicas.store(config.num_replicas, Ordering::Relaxed);
            } else {
                return Err(error);
            }
        }
    }

    /// A consumer that is already gone counts as deleted.
    pub async fn delete_consumer(&self, name: &str) -> Result<(), ApiError> {
        match self.call(&format!("CONSUMER.DELETE.{}.{name}", self.stream), Value::Null).await {
            Ok(IgnoredAny) => Ok(()),
            Err(error)
                if error.is(ErrorCode::CONSUMER_NOT_FOUND)
                    || error.is(ErrorCode::STREAM_NOT_FOUND) =>
            {
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}

/// The most messages that a pull may ask for, if this status refuses one that asked for more.
pub fn batch_limit_in(status: &Message) -> Option<usize> {
    let limit = status.description.as_ref()?.strip_prefix("Exceeded MaxRequestBatch of ")?;
    limit.parse().ok().filter(|limit| *limit > 0)
}

fn expecting(stream: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(NATS_EXPECTED_STREAM, stream);
    headers
}

fn read<T: DeserializeOwned>(reply: &[u8]) -> Result<T, ApiError> {
    #[derive(Deserialize)]
    struct Outcome {
        error: Option<jetstream::Error>,
    }
    match serde_json::from_slice(reply) {
        Ok(Outcome { error: Some(refusal) }) => Err(ApiError::Refused(refusal)),
        _ => serde_json::from_slice(reply).map_err(|_| ApiError::Unreadable),
    }
}
