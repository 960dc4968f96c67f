//! A request for a stream.

use http::{HeaderName, Method, Response, header, request::Parts};
use percent_encoding::percent_decode_str;

use super::{
    Server,
    capacity::StreamTicket,
    credentials,
    reply::{self, Refusal, WithHeader},
    routes::{Decision, environment_key},
};
use crate::{
    access::KeyId,
    change::{ChangeId, EnvironmentKey},
    dialect::{Dialect, Heartbeat, flagsmith::Habit},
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

/// A route that streams, with the part of its path that names the environment.
pub enum StreamRoute<'a> {
    Flagsmith(&'a str),
    Ofrep(&'a str),
    Flipswitch,
    FeatureSignals(&'a str),
}

impl StreamRoute<'_> {
    fn dialect(&self, request: &Parts) -> Dialect {
        let agent = request.headers.get(header::USER_AGENT).map(|agent| agent.as_bytes());
        match self {
            Self::Flagsmith(_) => Dialect::Flagsmith(Habit::of(agent.unwrap_or_default())),
            Self::Ofrep(_) => Dialect::Ofrep,
            Self::Flipswitch => Dialect::Flipswitch,
            Self::FeatureSignals(_) => Dialect::FeatureSignals,
        }
    }

    fn authorize(
        &self,
        server: &Server,
        request: &Parts,
    ) -> Result<(EnvironmentKey, Option<KeyId>), Refusal> {
        if let Self::Flagsmith(key) | Self::Ofrep(key) = self {
            let key = environment_key(key)?;
            return credentials::reader(server, request, &key).map(|client_key| (key, client_key));
        }
        let caller = credentials::client(server, request)?;
        if let Self::FeatureSignals(name) = self
            && !server
                .access
                .current()
                .is_called(&caller.environment, &percent_decode_str(name).decode_utf8_lossy())
        {
            return Err(credentials::other_environment());
        }
        Ok((caller.environment, Some(caller.key)))
    }
}

pub fn ticket(server: &Server, pins_connection: bool) -> Result<StreamTicket, Refusal> {
    server.capacity.admit_stream(pins_connection).ok_or_else(|| {
        let refusal =
            reply::unavailable("too_many_streams", "this node is full; try again, or another node");
        refusal.with(header::CONNECTION, "close").into()
    })
}

pub fn admit(
    server: &Server,
    request: &Parts,
    route: StreamRoute,
    pins_connection: bool,
) -> Result<Decision, Refusal> {
    let (key, client_key) = route.authorize(server, request)?;
    if request.method == Method::HEAD {
        return Ok(Decision::Reply(stream_head()));
    }
    let ticket = ticket(server, pins_connection)?;
    let dialect = route.dialect(request);
    let heartbeat =
        if dialect == Dialect::Flipswitch { Heartbeat::Event } else { Heartbeat::Comment };
    let mut subscription = Subscription { key, resume: None, heartbeat, dialect, client_key };
    for (name, value) in form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
    {
        match &*name {
            "lastEventId" => subscription.resume = ChangeId::parse(&value),
            "heartbeat" if value.eq_ignore_ascii_case("event") => {
                subscription.heartbeat = Heartbeat::Event
            }
            _ => {}
        }
    }
    // A browser that reconnects keeps its URL and updates the header.
    if let Some(id) = request.headers.get("last-event-id").filter(|id| !id.is_empty()) {
        subscription.resume = id.to_str().ok().and_then(ChangeId::parse);
    }
    Ok(Decision::Stream(Admission { subscription, ticket }))
}

pub fn stream_head<B: Default>() -> Response<B> {
    let with = |head: Response<B>, (name, value)| head.with(HeaderName::from_static(name), value);
    STREAM_HEADERS.into_iter().fold(Response::default(), with)
}
