//! A server that says it is overloaded gets no request from this node for a while.

use std::{collections::HashMap, sync::LazyLock, time::Duration};

use http::{Response, StatusCode, Uri, header};
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::url::origin;
use crate::telemetry::METRICS;

/// A longer `Retry-After` is cut to this, since clients keep old values meanwhile.
const LONGEST_PAUSE: Duration = Duration::from_mins(1);
const PAUSE_AFTER_BARE_429: Duration = Duration::from_secs(1);

/// Only configured servers are asked, so the settings bound its size.
static PAUSED_UNTIL: LazyLock<Mutex<HashMap<(String, Scope), Instant>>> =
    LazyLock::new(Mutex::default);

/// Which requests an answer pauses.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Scope {
    /// Only those with this key. A rate limit is that key's, and must not stop other environments.
    pub key: Option<u64>,
    /// Only forwarded ones. Anyone with a public key can cause these, and must not stop the polling.
    pub is_forwarded: bool,
}

impl Scope {
    fn includes(self, other: Self) -> bool {
        (self.key.is_none() || self.key == other.key) && (other.is_forwarded || !self.is_forwarded)
    }
}

pub fn time_left(uri: &Uri, scope: Scope) -> Option<Duration> {
    let (mut paused, origin) = (PAUSED_UNTIL.lock(), origin(uri));
    paused.retain(|_, until| *until > Instant::now());
    let own = paused.iter().filter(|((server, of), _)| *server == origin && of.includes(scope));
    Some(own.map(|(_, until)| until).max()?.saturating_duration_since(Instant::now()))
}

pub fn note_answer<B>(uri: &Uri, scope: Scope, answer: &Response<B>) {
    let is_limited = answer.status() == StatusCode::TOO_MANY_REQUESTS;
    let Some(pause) = retry_after(answer).or(is_limited.then_some(PAUSE_AFTER_BARE_429)) else {
        return;
    };
    let scope = Scope { key: scope.key.filter(|_| is_limited), ..scope };
    if time_left(uri, scope).is_none() {
        METRICS.requests_paused.inc();
    }
    let (until, mut paused) = (Instant::now() + pause, PAUSED_UNTIL.lock());
    paused.entry((origin(uri), scope)).and_modify(|it| *it = until.max(*it)).or_insert(until);
}

/// The pause that a 429 or a 503 asks for, in seconds or as a date.
pub fn retry_after<B>(answer: &Response<B>) -> Option<Duration> {
    let text = |name| Some(answer.headers().get(name)?.to_str().ok()?.trim());
    let date = |name| DateTimeParser::new().parse_timestamp(text(name)?).ok();
    let is_overloaded =
        [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE].contains(&answer.status());
    let seconds =
        text(header::RETRY_AFTER).filter(|_| is_overloaded)?.parse::<f64>().ok().or_else(|| {
            // By the server's own clock.
            let now = date(header::DATE).unwrap_or_else(Timestamp::now);
            Some(date(header::RETRY_AFTER)?.duration_since(now).as_secs_f64())
        })?;
    (seconds > 0.0).then(|| Duration::from_secs_f64(seconds.min(LONGEST_PAUSE.as_secs_f64())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_reads_in_both_forms_up_to_its_limit() {
        let read = |status: u16, text| {
            let answer =
                Response::builder().status(status).header("date", "Sun, 06 Nov 1994 08:49:37 GMT");
            retry_after(&answer.header("retry-after", text).body(()).ok()?).map(|it| it.as_secs())
        };
        for text in ["7", " 7.0", "Sun, 06 Nov 1994 08:49:44 GMT"] {
            assert_eq!(
                [read(429, text), read(503, text), read(500, text)],
                [Some(7), Some(7), None]
            );
        }
        assert_eq!([read(429, "86400"), read(429, "1e999")], [Some(60); 2]);
        for text in ["0", "-3", "NaN", "soon", "Sun, 06 Nov 1994 08:00:00 GMT"] {
            assert_eq!(read(429, text), None, "{text}");
        }
    }
}
