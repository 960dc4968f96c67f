//! What NATS complains of on a connection. It is the only sign that an ack, a pull or a subscription
//! was refused, since those get no answer.

use std::{collections::HashMap, sync::LazyLock, time::Duration};

use async_nats::{Event, ServerError};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::telemetry::METRICS;

const LOGGED_AGAIN_AFTER: Duration = Duration::from_mins(10);
const MAX_REMEMBERED: usize = 64;

pub enum Complaint {
    /// The node may not publish to this subject.
    Publish(String),
    Subscribe(String),
    /// A subscription was full.
    Dropped,
    Other(String),
}

impl Complaint {
    pub fn of(event: Event) -> Option<Self> {
        let text = match event {
            Event::ServerError(ServerError::Other(text)) => text,
            Event::ServerError(error) => error.to_string(),
            Event::SlowConsumer(_) => return Some(Self::Dropped),
            _ => return None,
        };
        let (words, subject) = (text.to_lowercase(), text.split('"').nth(1).unwrap_or_default());
        Some(match words.contains("permissions violation") {
            true if words.contains("for subscription") => Self::Subscribe(subject.into()),
            true => Self::Publish(subject.into()),
            false => Self::Other(text),
        })
    }

    pub fn explain(&self) -> String {
        let (verb, subject) = match self {
            Self::Publish(subject) => ("publishing", pattern_for(subject)),
            Self::Subscribe(subject) => ("subscribing", pattern_for(subject)),
            Self::Dropped => {
                return "messages came faster than the node read them, and some were dropped"
                    .into();
            }
            Self::Other(text) if text.to_lowercase().contains("maximum") => {
                return format!("{text}; raise that limit of the server, the account or the user");
            }
            Self::Other(text) => return text.clone(),
        };
        format!("a permission is missing: allow {verb} to {subject}, as nats/permissions.conf does")
    }

    pub fn count(&self) {
        match self {
            Self::Publish(_) | Self::Subscribe(_) => METRICS.nats_permission_errors.inc(),
            Self::Dropped | Self::Other(_) => METRICS.nats_other_errors.inc(),
        }
    }

    /// Each kind only now and then.
    pub fn log(&self) {
        static LOGGED: LazyLock<Mutex<HashMap<String, Instant>>> = LazyLock::new(Mutex::default);
        let (cause, mut logged) = (self.explain(), LOGGED.lock());
        logged.retain(|_, at| at.elapsed() < LOGGED_AGAIN_AFTER);
        if logged.len() < MAX_REMEMBERED && !logged.contains_key(&cause) {
            tracing::warn!(cause, "NATS reports an error");
            logged.insert(cause, Instant::now());
        }
    }
}

/// Leaves out an environment's key, and whatever differs from one message or client to the next.
fn pattern_for(subject: &str) -> String {
    let tokens: Vec<_> = subject.split('.').collect();
    let is_variable = |token: &&str| {
        token.split('-').skip(1).any(is_number) || is_number(token) || token.contains("-node-")
    };
    let kept = match tokens[0] {
        "$JS" => tokens.iter().position(is_variable).unwrap_or(tokens.len()),
        "_INBOX" => 1,
        _ => tokens.len().min(2),
    };
    let rest = match tokens.len() - kept {
        0 => "",
        1 if tokens[0] != "_INBOX" => ".*",
        _ => ".>",
    };
    tokens[..kept].join(".") + rest
}

fn is_number(text: &str) -> bool {
    text.parse::<u64>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_names_no_environment_and_no_client() {
        for (subject, pattern) in [
            ("ns.change.s3cret", "ns.change.*"),
            ("ns.mirror.abc.record", "ns.mirror.>"),
            ("ns.tail", "ns.tail"),
            ("_INBOX.x", "_INBOX.>"),
            ("$JS.ACK.ns-inbox.intake.1.7.7.1700.0", "$JS.ACK.ns-inbox.intake.>"),
            ("$JS.API.CONSUMER.CREATE.ns.00ab-17-0", "$JS.API.CONSUMER.CREATE.ns.*"),
            ("$JS.API.CONSUMER.CREATE.ns.00ab-node-ff", "$JS.API.CONSUMER.CREATE.ns.*"),
            ("$JS.API.STREAM.INFO.ns", "$JS.API.STREAM.INFO.ns"),
        ] {
            assert_eq!(pattern_for(subject), pattern);
        }
    }
}
