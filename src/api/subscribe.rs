//! The routes that open an event stream, one for each dialect.

use http::{Method, header};
use percent_encoding::percent_decode_str;

use super::{
    call::{Answer, Call},
    credentials,
};
use crate::{
    access::Caller,
    change::ChangeId,
    flag_system::{Dialect, Heartbeat, flagsmith::SdkQuirk},
    hub::{Payload, Subscription},
    transport::{Admission, Response, stream_head},
};

pub fn flagsmith(call: &Call, caller: Caller) -> Answer {
    let agent = call.request.headers.get(header::USER_AGENT).map(|agent| agent.as_bytes());
    open(call, caller, Dialect::Flagsmith(SdkQuirk::of(agent.unwrap_or_default())))
}

pub fn ofrep(call: &Call, caller: Caller) -> Answer {
    open(call, caller, Dialect::Ofrep)
}

pub fn flipswitch(call: &Call, caller: Caller) -> Answer {
    open(call, caller, Dialect::Flipswitch)
}

pub fn featuresignals(call: &Call, caller: Caller) -> Answer {
    let name = percent_decode_str(call.parameter).decode_utf8_lossy();
    if !call.services.access.current().is_called(&caller.environment, &name) {
        return Err(credentials::other_environment());
    }
    open(call, caller, Dialect::FeatureSignals)
}

fn open(call: &Call, caller: Caller, dialect: Dialect) -> Answer {
    let request = call.request;
    if request.method == Method::HEAD {
        return Ok(Response::Reply(stream_head(None)));
    }
    let ticket = call.stream_ticket()?;
    let mut subscription = Subscription {
        key: caller.environment,
        resume: None,
        heartbeat: dialect.default_heartbeat(),
        payload: Payload::Events(dialect),
        client_key: caller.key,
    };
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
    Ok(Response::EventStream(Admission { subscription, ticket, headers: None }))
}
