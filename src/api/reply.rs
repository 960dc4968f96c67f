//! Every response that is not a stream.

use http::{StatusCode, header};
use serde_json::json;

use crate::{
    change::Stored,
    transport::{Reply, WithHeader},
};

/// Boxed, to keep the results that carry one small.
pub type Refusal = Box<Reply>;

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    reply.with(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*").with(header::CACHE_CONTROL, "no-store")
}

pub fn text(status: StatusCode, content_type: &'static str, body: String) -> Reply {
    empty(status).with(header::CONTENT_TYPE, content_type).map(|_| body.into())
}

pub fn json(status: StatusCode, body: impl ToString) -> Reply {
    text(status, "application/json", body.to_string() + "\n")
        .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

/// Where an environment stands.
pub fn position(latest: &Stored) -> Reply {
    let (id, greatest) = (latest.id(), latest.greatest);
    json(StatusCode::OK, format_args!(r#"{{"id":"{id}","updated_at":{greatest}}}"#))
}

/// `code` is for programs, and never changes. `detail` tells a person what to change.
pub fn error(status: StatusCode, code: &str, detail: impl ToString) -> Reply {
    json(status, json!({ "error": code, "detail": detail.to_string() }))
}

pub fn not_found(detail: &str) -> Reply {
    error(StatusCode::NOT_FOUND, "not_found", detail)
}

/// Each caller is told another time, so that those refused together don't return together.
pub fn unavailable(code: &str, detail: impl ToString) -> Reply {
    let mut reply = error(StatusCode::SERVICE_UNAVAILABLE, code, detail);
    reply.headers_mut().insert(header::RETRY_AFTER, fastrand::u16(1..=5).into());
    reply
}
