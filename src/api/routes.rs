//! Every route, with its methods and its credential. `docs/api.md` describes them.

use super::{
    call::{Answer, Call},
    console, health, latest, publish, subscribe, tail, values,
};
use crate::access::Caller;

const GET: &str = "GET, HEAD, OPTIONS";
const POST: &str = "POST, OPTIONS";

#[rustfmt::skip]
pub static ROUTES: &[Route] = &[
    route("/sse/environments/{key}/queue-change", POST, Credential::Publisher(publish::handle))
        .on_refusal(publish::count_unauthorized),
    route("/sse/environments/{key}/stream",       GET,  Credential::KeyIfPrivate(subscribe::flagsmith)),
    route("/sse/environments/{key}/latest",       GET,  Credential::KeyIfPrivate(latest::handle)),
    route("/ofrep/v1/environments/{key}/events",  GET,  Credential::KeyIfPrivate(subscribe::ofrep)),
    route("/api/v1/flags/events",                 GET,  Credential::ClientKey(subscribe::flipswitch)),
    route("/v1/stream/{name}",                    GET,  Credential::ClientKey(subscribe::featuresignals)),
    route("/stream/flags",                        GET,  Credential::ClientKey(values::handle)),
    route("/stream/tail",                         GET,  Credential::Admin(tail::watch)).needs_tail(),
    route("/stream/tail/events",                  POST, Credential::Publisher(tail::post_events)).needs_tail(),
    route("/console",                             GET,  Credential::Anyone(console::page)).needs_tail(),
    route("/metrics",                             GET,  Credential::Anyone(health::metrics)),
    route("/livez",                               GET,  Credential::Anyone(health::liveness)),
    route("/health/liveness",                     GET,  Credential::Anyone(health::liveness)),
    route("/health/readiness",                    GET,  Credential::Anyone(health::readiness)),
    route("/readyz",                              GET,  Credential::Anyone(health::store)),
    route("/health",                              GET,  Credential::Anyone(health::store)),
];

/// Who may call a route. Each kind holds the handler, so no route can be without one.
pub enum Credential {
    Anyone(fn(&Call) -> Answer),
    /// `SSE_AUTHENTICATION_TOKEN`
    Publisher(fn(&Call) -> Answer),
    /// `FLAGCAST_ADMIN_TOKEN`
    Admin(fn(&Call) -> Answer),
    /// A client key of the config file. It tells the environment.
    ClientKey(fn(&Call, Caller) -> Answer),
    /// The path names the environment. If that is private, one of its client keys is needed.
    KeyIfPrivate(fn(&Call, Caller) -> Answer),
}

pub struct Route {
    pub path: &'static str,
    /// As the `Allow` header lists them.
    pub methods: &'static str,
    pub credential: Credential,
    /// Without an admin token, the route does not exist.
    pub needs_tail: bool,
    /// Is called when the credential is missing or wrong.
    pub on_refusal: fn(),
}

const fn route(path: &'static str, methods: &'static str, credential: Credential) -> Route {
    Route { path, methods, credential, needs_tail: false, on_refusal: || {} }
}

impl Route {
    const fn needs_tail(self) -> Self {
        Self { needs_tail: true, ..self }
    }

    const fn on_refusal(self, on_refusal: fn()) -> Self {
        Self { on_refusal, ..self }
    }
}
