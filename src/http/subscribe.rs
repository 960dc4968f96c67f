//! A request for a stream.

use http::{HeaderName, Method, Response, header, request::Parts};

use super::{
    Server,
    capacity::StreamTicket,
    reply::{self, WithHeader},
    routes::{Decision, bad_key},
};
use crate::{
    change::{EnvironmentKey, Position},
    dialect::{Heartbeat, flagsmith::Habit},
    hub::Subscription,
};

/// The headers of every stream. The last two keep proxies from buffering or compressing it.
pub const STREAM_HEADERS: [(&str, &str); 4] = [
    ("content-type", "text/event-stream"),
    ("access-control-allow-origin", "*"),
    ("cache-control", "no-cache, no-transform"),
    ("x-accel-buffering", "no"),
];

pub struct Admission {
    pub subscription: Subscription,
    pub ticket: StreamTicket,
}

pub fn admit(server: &Server, request: &Parts, key: &str, pins_connection: bool) -> Decision {
    let key = match EnvironmentKey::decode(key) {
        Ok(key) => key,
        Err(cause) => return bad_key(cause),
    };
    if request.method == Method::HEAD {
        return Decision::Reply(stream_head());
    }
    let Some(ticket) = server.capacity.admit_stream(pins_connection) else {
        let refusal =
            reply::unavailable("too_many_streams", "this node is full; try again, or another node");
        return Decision::Reply(refusal.with(header::CONNECTION, "close"));
    };

    let mut subscription = Subscription {
        key,
        resume: None,
        heartbeat: Heartbeat::Comment,
        habit: Habit::of(
            request.headers.get(header::USER_AGENT).map_or(b"", |agent| agent.as_bytes()),
        ),
    };
    for (name, value) in form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
    {
        match &*name {
            "lastEventId" => subscription.resume = Position::parse(&value),
            "heartbeat" if value.eq_ignore_ascii_case("event") => {
                subscription.heartbeat = Heartbeat::Event
            }
            _ => {}
        }
    }
    // A browser that reconnects keeps its URL and updates the header.
    if let Some(id) = request.headers.get("last-event-id").filter(|id| !id.is_empty()) {
        subscription.resume = id.to_str().ok().and_then(Position::parse);
    }
    Decision::Stream(Admission { subscription, ticket })
}

pub fn stream_head<B: Default>() -> Response<B> {
    let with = |head: Response<B>, (name, value)| head.with(HeaderName::from_static(name), value);
    STREAM_HEADERS.into_iter().fold(Response::default(), with)
}
