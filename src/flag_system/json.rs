//! Errors in JSON from a flag API.

/// serde's own message may quote a value, and some are not for logs.
pub fn unreadable(what: &str, error: &serde_json::Error) -> String {
    let message = error.to_string();
    let place = format!("at line {} column {}", error.line(), error.column());
    let cause = if message.starts_with("missing field") { message } else { place };
    format!("its answer is not {what}: {cause}")
}
