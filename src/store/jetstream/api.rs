//! The few requests of JetStream's API that we make.

use std::time::Duration;

use async_nats::{
    HeaderMap,
    header::{NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_MESSAGE_ID},
};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned, de::IgnoredAny};
use serde_json::{Value, json};

use super::connection::{Connection, RequestError};
use crate::{store::StoreError, telemetry::METRICS};

/// How long a consumer outlives its node.
const REAPED_AFTER: Duration = Duration::from_secs(10);

/// JetStream's `err_code`s.
pub mod code {
    pub const CONSUMER_NOT_FOUND: u32 = 10014;
    pub const TOO_MANY_CONSUMERS: u32 = 10026;
    pub const NO_MESSAGE: u32 = 10037;
    pub const STREAM_EXISTS: u32 = 10058;
    pub const STREAM_NOT_FOUND: u32 = 10059;
    pub const WRONG_LAST_SEQUENCE: u32 = 10071;
    pub const CONSUMER_EXISTS: u32 = 10148;
    /// In a cluster: another write to the subject is still being replicated.
    pub const LAST_SEQUENCE_IN_FLUX: u32 = 10164;
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error("JetStream says: {}", .0.description)]
    Refused(Refusal),
    #[error("JetStream's answer can't be read; flagcast needs NATS 2.10 or later")]
    Unreadable,
    #[error(
        "the stream has no quorum on this NATS server; bring a majority of the servers back, or \
         mend the network between them"
    )]
    NoQuorum,
}

#[derive(Debug, Deserialize)]
pub struct Refusal {
    #[serde(default)]
    err_code: u32,
    #[serde(default)]
    description: String,
}

impl ApiError {
    pub fn is(&self, code: u32) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.err_code == code)
    }

    /// It shares its code with failures of the disk.
    pub fn is_subject_full(&self) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.description.contains("per subject"))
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
}

/// A push consumer that lives in one server's memory.
pub struct ConsumerSpec {
    pub name: String,
    pub deliver_subject: String,
    pub after_sequence: u64,
    /// The ack wait is twice this, so that a message comes again only if its ack was lost.
    pub longest_write: Duration,
    /// What sets this kind of consumer apart.
    pub own_settings: Value,
}

pub struct StoredMessage {
    pub sequence: u64,
    pub body: Vec<u8>,
}

impl Api {
    pub async fn call<T: DeserializeOwned>(&self, what: &str, body: Value) -> Result<T, ApiError> {
        let body = if body.is_null() { Bytes::new() } else { body.to_string().into() };
        read(&self.connection.request(format!("$JS.API.{what}"), HeaderMap::new(), body).await?)
    }

    /// With `after`, it is stored only if the subject's last message has that sequence.
    pub async fn publish(
        &self,
        subject: String,
        body: Vec<u8>,
        after: Option<u64>,
    ) -> Result<u64, ApiError> {
        #[derive(Deserialize)]
        struct Stored {
            seq: u64,
        }
        let mut headers = HeaderMap::new();
        if let Some(sequence) = after {
            headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, sequence.to_string());
        }
        Ok(read::<Stored>(&self.connection.request(subject, headers, body.into()).await?)?.seq)
    }

    /// A second message with this `id`, within two minutes, is confirmed and not stored.
    pub async fn publish_once(
        &self,
        subject: String,
        id: String,
        body: Bytes,
    ) -> Result<(), ApiError> {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_MESSAGE_ID, id);
        read(&self.connection.request(subject, headers, body).await?).map(|IgnoredAny| ())
    }

    /// Asks the stream's leader. A direct get may be answered by a replica that is behind.
    pub async fn message(&self, query: Value) -> Result<Option<StoredMessage>, ApiError> {
        #[derive(Deserialize)]
        struct Found {
            message: Encoded,
        }
        #[derive(Deserialize)]
        struct Encoded {
            seq: u64,
            #[serde(default)]
            data: String,
        }
        match self.call(&format!("STREAM.MSG.GET.{}", self.stream), query).await {
            Ok(Found { message }) => {
                let body =
                    BASE64_STANDARD.decode(message.data).map_err(|_| ApiError::Unreadable)?;
                Ok(Some(StoredMessage { sequence: message.seq, body }))
            }
            Err(error) if error.is(code::NO_MESSAGE) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn create_consumer(&self, spec: ConsumerSpec) -> Result<(), ApiError> {
        let what = format!("CONSUMER.CREATE.{}.{}", self.stream, spec.name);
        let mut config = spec.own_settings;
        config["name"] = spec.name.into();
        config["deliver_subject"] = spec.deliver_subject.into();
        config["deliver_policy"] = "by_start_sequence".into();
        config["opt_start_seq"] = (spec.after_sequence + 1).into();
        config["ack_wait"] = nanos(2 * spec.longest_write).into();
        config["inactive_threshold"] = nanos(REAPED_AFTER).into();
        config["mem_storage"] = true.into();
        config["num_replicas"] = 1.into();
        let created =
            self.call(&what, json!({ "stream_name": self.stream, "config": config })).await;
        created.map(|IgnoredAny| ()).inspect_err(|_| METRICS.consumers_refused.inc())
    }

    /// A consumer that is already gone counts as deleted.
    pub async fn delete_consumer(&self, name: &str) -> Result<(), ApiError> {
        match self.call(&format!("CONSUMER.DELETE.{}.{name}", self.stream), Value::Null).await {
            Ok(IgnoredAny) => Ok(()),
            Err(error)
                if error.is(code::CONSUMER_NOT_FOUND) || error.is(code::STREAM_NOT_FOUND) =>
            {
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}

pub fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

fn read<T: DeserializeOwned>(reply: &[u8]) -> Result<T, ApiError> {
    #[derive(Deserialize)]
    struct Outcome {
        error: Option<Refusal>,
    }
    match serde_json::from_slice(reply) {
        Ok(Outcome { error: Some(refusal) }) => Err(ApiError::Refused(refusal)),
        _ => serde_json::from_slice(reply).map_err(|_| ApiError::Unreadable),
    }
}
