//! Every route, with its methods and its credential. `docs/api.md` describes them, and a test
//! holds `docs/openapi.yaml` against this table.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::{
    admin,
    call::{Answer, Call},
    console,
    flagsmith::{flags, forward, identities, webhook},
    health, latest, publish, reach, subscribe, tail, unleash, values,
};
use crate::{
    access::Caller, flag_system::UpstreamKind, identities::SdkCaller, mirror::Mirror,
    transport::Reply,
};

const GET: &str = "GET, HEAD, OPTIONS";
const POST: &str = "POST, OPTIONS";
const PUT: &str = "PUT, OPTIONS";
const GET_POST: &str = "GET, HEAD, POST, OPTIONS";

#[rustfmt::skip]
pub static ROUTES: &[Route] = &[
    route("/api/v1/flags",                        GET,  Credential::SdkKey(flags::flags)),
    route("/api/v1/environment-document",         GET,  Credential::ServerKey(flags::document)),
    route("/api/v1/identities",               GET_POST, Credential::SdkKey(identities::handle)),
    route("/api/v1/analytics/flags",              POST, Credential::SdkKey(forward::usage)),
    route("/api/v2/analytics/flags",              POST, Credential::SdkKey(forward::usage)),
    route("/api/v1/traits",                       POST, Credential::SdkKey(forward::traits)),
    route("/api/v1/traits/bulk",                  PUT,  Credential::SdkKey(forward::traits)),
    route("/api/v1/traits/increment-value",       POST, Credential::SdkKey(forward::traits)),
    route("/api/v1/bulk-identities",              POST, Credential::SdkKey(forward::traits)),
    route("/api/v1/flags/{id}/multivariate-options", GET, Credential::SdkKey(forward::multivariate_options)),
    route("/hooks/flagsmith",                     POST, Credential::Signature(webhook::handle)),
    route("/api/client/features",                 GET,  Credential::UnleashToken(unleash::features)),
    route("/api/client/streaming",                GET,  Credential::UnleashToken(unleash::streaming)),
    route("/api/client/register",                 POST, Credential::UnleashToken(unleash::usage)),
    route("/api/client/metrics",                  POST, Credential::UnleashToken(unleash::usage)),
    route("/api/frontend",                    GET_POST, Credential::Anyone(unleash::frontend)),
    route("/api/frontend/client/{action}",        POST, Credential::Anyone(unleash::frontend)),
    route("/sse/environments/{key}/queue-change", POST, Credential::Publisher(publish::handle))
        .on_refusal(publish::on_unauthorized),
    route("/sse/environments/{key}/reach",        GET,  Credential::Publisher(reach::of_one)),
    route("/sse/environments/{key}/stream",       GET,  Credential::KeyIfPrivate(subscribe::flagsmith)),
    route("/sse/environments/{key}/latest",       GET,  Credential::KeyIfPrivate(latest::handle)),
    route("/ofrep/v1/environments/{key}/events",  GET,  Credential::KeyIfPrivate(subscribe::ofrep)),
    route("/api/v1/flags/events",                 GET,  Credential::ClientKey(subscribe::flipswitch)),
    route("/v1/stream/{name}",                    GET,  Credential::ClientKey(subscribe::featuresignals)),
    route("/stream/flags",                        GET,  Credential::ClientKey(values::handle)),
    route("/stream/tail",                         GET,  Credential::Admin(tail::watch)).needs_tail(),
    route("/stream/tail/events",                  POST, Credential::Publisher(tail::post_events)).needs_tail(),
    route("/console",                             GET,  Credential::Anyone(console::page)).needs_tail(),
    route("/admin/environments",                  GET,  Credential::Admin(admin::environments)).needs_tail(),
    route("/admin/environments/{key}/changes", GET_POST, Credential::Admin(admin::changes)).needs_tail(),
    route("/admin/changes",                       POST, Credential::Admin(admin::announce_to_all)).needs_tail(),
    route("/metrics",                             GET,  Credential::Anyone(health::metrics)),
    route("/livez",                               GET,  Credential::Anyone(health::liveness)),
    route("/health/liveness",                     GET,  Credential::Anyone(health::liveness)),
    route("/health/readiness",                    GET,  Credential::Anyone(health::readiness)),
    route("/health/mirrors",                      GET,  Credential::Anyone(health::mirrors)),
    route("/readyz",                              GET,  Credential::Anyone(health::store)),
    route("/health",                              GET,  Credential::Anyone(health::store)),
];

/// Who may call a route. Each variant wraps the handler, so every route must name a credential.
/// The last four exist only on a node with a mirror of their flag system.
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
    /// `X-Environment-Key` has a mirrored environment's client-side key, or its server key.
    SdkKey(fn(&Call, SdkCaller) -> Answer),
    /// `X-Environment-Key` has a mirror's server key.
    ServerKey(fn(&Call, SdkCaller) -> Answer),
    /// The body is signed with a mirror's webhook secret. The handler checks that, as it reads the body.
    Signature(fn(&Call) -> Answer),
    /// `Authorization` has one of the tokens that Unleash is mirrored with.
    UnleashToken(fn(&Call, Arc<Mirror>) -> Answer),
}

pub struct Route {
    pub path: &'static str,
    /// As the `Allow` header lists them.
    pub methods: &'static str,
    pub credential: Credential,
    /// The tail is on only with an admin token. While it is off, the route does not exist.
    pub needs_tail: bool,
    /// Is called when the credential is missing or wrong.
    pub on_refusal: fn(&Call, &Reply),
}

const fn route(path: &'static str, methods: &'static str, credential: Credential) -> Route {
    Route { path, methods, credential, needs_tail: false, on_refusal: |_, _| {} }
}

impl Route {
    /// Without an upstream of this kind, the route does not exist.
    pub fn upstream_kind(&self) -> Option<UpstreamKind> {
        match self.credential {
            Credential::SdkKey(_) | Credential::ServerKey(_) | Credential::Signature(_) => {
                Some(UpstreamKind::Flagsmith)
            }
            Credential::UnleashToken(_) => Some(UpstreamKind::Unleash),
            _ => None,
        }
    }

    const fn needs_tail(self) -> Self {
        Self { needs_tail: true, ..self }
    }

    const fn on_refusal(self, on_refusal: fn(&Call, &Reply)) -> Self {
        Self { on_refusal, ..self }
    }
}
