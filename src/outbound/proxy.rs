//! `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY`, in either letter case.

use std::sync::LazyLock;

use http::{HeaderValue, Uri};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};

/// As in `curl`, lower case comes first.
static PROXIES: LazyLock<Proxies> = LazyLock::new(|| {
    let [http, https, exceptions] = ["http_proxy", "https_proxy", "no_proxy"].map(|name| {
        let values = [name.into(), name.to_uppercase()].into_iter().flat_map(std::env::var);
        values
            .map(|value| value.trim().to_owned())
            .find(|value| !value.is_empty())
            .unwrap_or_default()
    });
    Proxies::new(http, https, &exceptions)
});

struct Proxies {
    matcher: Matcher,
    /// The entries of `NO_PROXY` that have a port, which the matcher does not know.
    direct_ports: Vec<(String, u16)>,
}

impl Proxies {
    fn new(http: String, https: String, exceptions: &str) -> Self {
        // The commands' default. It is this machine's node, which no proxy could reach.
        let (mut hosts, mut direct_ports) = (Vec::new(), vec![("localhost".to_owned(), 8088)]);
        for entry in exceptions
            .to_lowercase()
            .split([',', ';', ' '])
            .map(str::trim)
            .filter(|it| !it.is_empty())
        {
            let entry = entry.strip_prefix("*.").unwrap_or(entry);
            match entry.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?))) {
                Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                    direct_ports.push((host.trim_start_matches('.').into(), port))
                }
                _ if entry == "*" => return Self::new(String::new(), String::new(), ""),
                _ => hosts.push(entry.trim_matches(['[', ']']).to_owned()),
            }
        }
        Self {
            matcher: Matcher::builder().http(http).https(https).no(hosts.join(",")).build(),
            direct_ports,
        }
    }

    fn for_target(&self, target: &Uri) -> Option<Intercept> {
        let (host, port) =
            (target.host()?, target.port_u16().unwrap_or(if is_https(target) { 443 } else { 80 }));
        let is_direct = |(name, of): &(String, u16)| {
            *of == port && (host == name || host.ends_with(&format!(".{name}")))
        };
        self.matcher.intercept(target).filter(|_| !self.direct_ports.iter().any(is_direct))
    }
}

pub fn for_target(target: &Uri) -> Option<Intercept> {
    PROXIES.for_target(target)
}

/// Only for plain HTTP. A tunnel has its own, and the server at its end must not see it.
pub fn authorization(target: &Uri) -> Option<HeaderValue> {
    for_target(target).filter(|_| !is_https(target))?.basic_auth().cloned()
}

/// The end of a sentence about a request that failed.
pub fn advice(target: &Uri) -> String {
    let variable = if is_https(target) { "HTTPS_PROXY" } else { "HTTP_PROXY" };
    let advice =
        |_| format!(", through the proxy in {variable}; check that, or list the host in NO_PROXY");
    for_target(target).map(advice).unwrap_or_default()
}

pub fn is_https(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_reads_as_curl_and_go_read_it() {
        let is_direct = |exceptions, target| {
            let proxies = Proxies::new("proxy:3128".into(), String::new(), exceptions);
            proxies.for_target(&Uri::from_static(target)).is_none()
        };
        for exceptions in
            ["*", "a.svc", ".svc", "*.svc", "x, A.SVC", "x a.svc", "a.svc:8000", ".svc:8000"]
        {
            assert!(is_direct(exceptions, "http://a.svc:8000"), "{exceptions}");
        }
        for exceptions in ["", "b.svc", "vc", "a.svc:80", "vc:8000"] {
            assert!(!is_direct(exceptions, "http://a.svc:8000"), "{exceptions}");
        }
        for exceptions in ["*", "10.0.0.0/8", "10.1.2.3", "10.1.2.3:80"] {
            assert!(is_direct(exceptions, "http://10.1.2.3"), "{exceptions}");
        }
        for exceptions in ["::1", "[::1]", "[::1]:80"] {
            assert!(is_direct(exceptions, "http://[::1]"), "{exceptions}");
        }
    }
}
