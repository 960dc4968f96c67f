//! Which routes the clients' URL leads to: it must have a mirror's, and should hide the operators'.

use http::{Method, StatusCode, header};

use super::report::Report;
use crate::{
    change::EnvironmentKey,
    cli::remote::TIMEOUT,
    outbound::{Client, Url},
};

const MIRROR_ROUTES: [(&str, &[&str]); 2] = [
    ("Flagsmith", &["/api/v1/flags/", "/api/v1/identities/", "/api/v1/environment-document/"]),
    ("Unleash", &["/api/client/features", "/api/client/streaming", "/api/client/register"]),
];

/// A URL, and a client that trusts its certificate.
pub struct Endpoint<'a> {
    pub client: Client,
    pub url: &'a Url,
}

impl Endpoint<'_> {
    pub fn route(&self, path: &str) -> Url {
        self.url.route(path, "/sse/environments")
    }

    /// Without an `Origin`, only flagcast answers a preflight. A flag API at that path does not.
    async fn leads_to_flagcast(&self, route: &Url) -> bool {
        let answer = self.client.open_as_is(route.request(Method::OPTIONS, ""), TIMEOUT).await;
        answer.is_ok_and(|answer| {
            answer.status().is_success()
                && answer.headers().contains_key(header::ACCESS_CONTROL_ALLOW_METHODS)
        })
    }

    async fn status_of(&self, route: &Url) -> Option<StatusCode> {
        let answer = self.client.open_as_is(route.request(Method::GET, ""), TIMEOUT).await;
        answer.ok().map(|answer| answer.status())
    }
}

pub async fn check_mirrors(public: &Endpoint<'_>, node: &Endpoint<'_>, report: &mut Report) {
    for (system, paths) in MIRROR_ROUTES {
        let mut missing = Vec::new();
        for path in paths {
            if !public.leads_to_flagcast(&public.route(path)).await {
                missing.push(*path);
            }
        }
        let advice = format!("route {} to flagcast", missing.join(", "));
        if missing.is_empty() {
            report.add(
                "routes",
                Ok::<_, &str>(format!("{system}'s SDKs get the mirror's answers here")),
            );
        } else if missing.len() < paths.len() {
            report.add(
                "routes",
                Err::<&str, _>(format!("some of {system}'s routes miss the mirror; {advice}")),
            );
        } else if node.leads_to_flagcast(&node.route(paths[0])).await {
            report.warn(
                "routes",
                &format!(
                    "{system} is mirrored, but not at this URL. If its SDKs come here, {advice}"
                ),
            );
        }
    }
}

/// It asks with GET, since a POST without the token would count as a refused change.
pub async fn check_exposure(public: &Endpoint<'_>, key: &EnvironmentKey, report: &Report) {
    for (name, route, status) in [
        ("/metrics", public.route("/metrics"), StatusCode::OK),
        (
            "queue-change",
            public.url.environment(key, "queue-change"),
            StatusCode::METHOD_NOT_ALLOWED,
        ),
    ] {
        if public.status_of(&route).await == Some(status) && public.leads_to_flagcast(&route).await
        {
            report.warn(
                "exposure",
                &format!("this URL leads to {name}. If it is public, let the proxy hide that"),
            );
        }
    }
}
