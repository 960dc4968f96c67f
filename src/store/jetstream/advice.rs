//! The setting that mends each of JetStream's refusals.

use async_nats::jetstream::{Error, ErrorCode};

/// The end of a sentence, or nothing.
pub fn on(refusal: &Error) -> &'static str {
    match refusal.error_code() {
        ErrorCode::STREAM_MAX_BYTES_REQUIRED => "; set FLAGCAST_STREAM_MAX_BYTES, such as to 64MiB",
        ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED => "; lower FLAGCAST_STREAM_MAX_BYTES",
        ErrorCode::STORAGE_RESOURCES_EXCEEDED | ErrorCode::ACCOUNT_RESOURCES_EXCEEDED => {
            "; give the account or the server more file storage, or lower FLAGCAST_STREAM_MAX_BYTES"
        }
        ErrorCode::MAXIMUM_STREAMS_LIMIT => {
            "; raise the account's max_streams: flagcast uses up to four"
        }
        ErrorCode::MAXIMUM_CONSUMERS_LIMIT => {
            "; raise max_consumers of the stream and the account, or set FLAGCAST_DELIVERY=shared"
        }
        ErrorCode::NO_LIMITS => "; set FLAGCAST_STREAM_REPLICAS to a tier that the account has",
        ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED
        | ErrorCode::CLUSTER_NO_PEERS
        | ErrorCode::INSUFFICIENT_RESOURCES => {
            "; it needs FLAGCAST_STREAM_REPLICAS servers that are up, have room, and are below max_ha_assets"
        }
        ErrorCode::STREAM_SUBJECT_OVERLAP | ErrorCode::STREAM_NOT_MATCH => {
            "; another stream takes these subjects. Give the stream of changes only \
             <namespace>.change.*, or choose another FLAGCAST_NAMESPACE"
        }
        ErrorCode::CLUSTER_NOT_AVAILABLE => {
            "; the cluster has no leader, so bring a majority of its servers back"
        }
        ErrorCode::STREAM_STORE_FAILED if refusal.to_string().contains("maximum") => {
            "; the stream is full, so raise its max_bytes or max_msgs"
        }
        _ => "",
    }
}
