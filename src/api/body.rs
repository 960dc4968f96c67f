//! A request's body, within a size and a deadline.

use std::time::Duration;

use futures_util::StreamExt;
use http::{StatusCode, header, request::Parts};

use super::reply;
use crate::transport::{Body, Reply};

const DEADLINE: Duration = Duration::from_secs(10);

pub enum BodyFault {
    /// With the limit.
    TooLarge(usize),
    TooSlow,
    BrokeOff,
}

impl From<BodyFault> for Reply {
    fn from(fault: BodyFault) -> Self {
        match fault {
            BodyFault::TooLarge(limit) => {
                let detail = format!("the body is over {} KiB", limit >> 10);
                reply::error(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail)
            }
            BodyFault::TooSlow => reply::error(
                StatusCode::REQUEST_TIMEOUT,
                "body_timeout",
                "send the whole body within 10 s",
            ),
            BodyFault::BrokeOff => invalid("the body broke off"),
        }
    }
}

pub fn invalid(cause: impl ToString) -> Reply {
    reply::error(StatusCode::BAD_REQUEST, "invalid_body", cause)
}

/// Refuses a body before it is sent, if its length is given.
pub fn check_length(request: &Parts, limit: usize) -> Result<(), BodyFault> {
    let length =
        request.headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok());
    match length.and_then(|length| length.parse::<usize>().ok()) {
        Some(length) if length > limit => Err(BodyFault::TooLarge(limit)),
        _ => Ok(()),
    }
}

pub async fn collect(mut body: Body, limit: usize) -> Result<Vec<u8>, BodyFault> {
    let whole = async {
        let mut bytes = Vec::new();
        while let Some(piece) = body.next().await {
            let piece = piece.map_err(|_| BodyFault::BrokeOff)?;
            if bytes.len() + piece.len() > limit {
                return Err(BodyFault::TooLarge(limit));
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    };
    tokio::time::timeout(DEADLINE, whole).await.map_err(|_| BodyFault::TooSlow)?
}
