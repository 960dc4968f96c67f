//! An `http` or `https` URL, as people type it.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use http::{Method, Request, Uri};

use crate::{change::EnvironmentKey, support::text};

/// Once parsed it is kept as a `Uri`, which leaves a path as it is. `url` would take the key `..`
/// out of a route, even percent-encoded.
#[derive(Clone, PartialEq)]
pub struct Url(Uri);

impl FromStr for Url {
    type Err = &'static str;

    /// No error quotes the text, which may hold a secret.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a URL such as https://realtime.example.com";
        let url = text::parse_url(text, "http").ok_or(EXPECTED)?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("a URL can't carry credentials here");
        }
        let uri = url[..url::Position::AfterQuery].parse().ok();
        uri.filter(|_| ["http", "https"].contains(&url.scheme())).map(Self).ok_or(EXPECTED)
    }
}

impl Url {
    pub fn is_https(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }

    /// All of it that may be logged: a path or a query can hold a secret.
    pub fn host(&self) -> &str {
        self.0.authority().map_or("", |authority| authority.as_str())
    }

    /// A route of one environment. People paste the SDKs' settings, some of which hold part of it.
    pub fn environment(&self, key: &EnvironmentKey, route: &str) -> Self {
        self.route(&format!("/sse/environments/{}/{route}", key.encoded()), "/sse/environments")
    }

    /// `route` starts with `start`. If this URL has that too, the rest of it is replaced.
    pub fn route(&self, route: &str, start: &str) -> Self {
        let path = format!("{}/", self.0.path().trim_end_matches('/'));
        let base = path.rsplit_once(&format!("{start}/")).map_or(path.as_str(), |(base, _)| base);
        self.with_path(&format!("{}{route}", base.trim_end_matches('/')))
            .unwrap_or_else(|| self.clone())
    }

    /// Where a `Link` header leads, on this URL's own server whichever it names: the request
    /// carries a key, and a server behind a proxy may not know its own name.
    pub fn follow(&self, link: &str) -> Option<Self> {
        let target = url::Url::parse(&self.0.to_string()).ok()?.join(link).ok()?;
        self.with_path(&target[url::Position::BeforePath..url::Position::AfterQuery])
    }

    pub fn with_query(&self, query: &str) -> Option<Self> {
        self.with_path(&format!("{}?{query}", self.0.path()))
    }

    fn with_path(&self, path_and_query: &str) -> Option<Self> {
        let mut parts = self.0.clone().into_parts();
        parts.path_and_query = Some(path_and_query.parse().ok()?);
        Uri::from_parts(parts).ok().map(Self)
    }

    pub fn request(&self, method: Method, body: impl Into<Bytes>) -> Request<Bytes> {
        let mut request = Request::new(body.into());
        (*request.method_mut(), *request.uri_mut()) = (method, self.0.clone());
        request
    }
}

/// Without a trailing slash or a query.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, authority) =
            (self.0.scheme_str(), self.0.authority().map(|authority| authority.as_str()));
        write!(
            f,
            "{}://{}{}",
            scheme.unwrap_or_default(),
            authority.unwrap_or_default(),
            self.0.path().trim_end_matches('/')
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_name_a_node_leads_to_the_same_route() {
        let key = EnvironmentKey::new("a/b").unwrap();
        for text in [
            "host:8088/x",
            " HTTP://host:8088/x/ ",
            "host:8088/x/sse/environments/",
            "host:8088/x/sse/environments/k/stream",
        ] {
            let route = text.parse::<Url>().unwrap().environment(&key, "stream");
            assert_eq!(route.to_string(), "http://host:8088/x/sse/environments/a%2Fb/stream");
        }
        for text in
            ["", "ftp://host", "http://", "http://host:port", "http://me:pw@host", "two words"]
        {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
