//! An `http` or `https` URL, as people type it.

use std::{fmt, str::FromStr, sync::Arc};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Uri, header};
use percent_encoding::percent_decode_str;

use crate::{change::EnvironmentKey, support::text};

/// Headers that tell nothing of who is asking. Any other may hold a key.
const PUBLIC_HEADERS: [&str; 5] =
    ["accept", "accept-encoding", "content-type", "last-event-id", "user-agent"];

/// Its query and its headers go with every request, to any route under it.
#[derive(Clone, PartialEq)]
pub struct Url {
    /// Unlike `url`, it leaves a path as it is. That would take the key `..` out of a route, even
    /// percent-encoded.
    uri: Uri,
    headers: Arc<HeaderMap>,
    has_scheme: bool,
    has_own_query: bool,
}

/// Marks a request whose URL was given with a query, which may hold a key.
#[derive(Clone)]
pub(super) struct HasOwnQuery;

impl FromStr for Url {
    type Err = &'static str;

    /// No error quotes the text, which may hold a secret.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a URL such as https://realtime.example.com, with any password percent-encoded";
        let url =
            text::parse_url(text, "http").filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or(EXPECTED)?;
        let mut headers = HeaderMap::new();
        if !url.username().is_empty() || url.password().is_some() {
            let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let login = BASE64_STANDARD.encode(percent_decode_str(&login).collect::<Vec<_>>());
            let mut value = HeaderValue::try_from(format!("Basic {login}")).or(Err(EXPECTED))?;
            value.set_sensitive(true);
            headers.insert(header::AUTHORIZATION, value);
        }
        let uri = format!(
            "{}://{}",
            url.scheme(),
            &url[url::Position::BeforeHost..url::Position::AfterQuery]
        );
        let has_scheme = text.trim().to_lowercase().starts_with(&format!("{}://", url.scheme()));
        Ok(Self {
            uri: uri.parse().or(Err(EXPECTED))?,
            headers: headers.into(),
            has_scheme,
            has_own_query: url.query().is_some(),
        })
    }
}

impl Url {
    pub fn is_https(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }

    /// All of it that may be logged: a path or a query can hold a secret.
    pub fn host(&self) -> &str {
        self.uri.authority().map_or("", |authority| authority.as_str())
    }

    pub fn host_name(&self) -> &str {
        self.uri.host().unwrap_or_default()
    }

    pub fn with_headers(mut self, headers: HeaderMap) -> Result<Self, String> {
        if let Some(name) = headers.keys().find(|name| self.headers.contains_key(*name)) {
            return Err(format!(
                "two of key, headers and the URL's password would set {name}; keep one"
            ));
        }
        Arc::make_mut(&mut self.headers).extend(headers);
        Ok(self)
    }

    /// `has_key`: one goes with its requests, beside its own headers.
    pub fn plain_http_warning(&self, has_key: bool) -> Option<String> {
        (!self.has_scheme && (has_key || self.has_own_query || has_credentials(&self.headers))).then(|| {
            format!(
                "the URL of {} has no scheme, so its key goes over plain HTTP; write https://, or \
                 http:// if that is meant",
                self.host()
            )
        })
    }

    /// A route of one environment. People paste the SDKs' settings, some of which hold part of it.
    pub fn environment(&self, key: &EnvironmentKey, route: &str) -> Self {
        self.route(&format!("/sse/environments/{}/{route}", key.encoded()), "/sse/environments")
    }

    /// `route` starts with `start`. If this URL has that too, the rest of it is replaced.
    pub fn route(&self, route: &str, start: &str) -> Self {
        let path = format!("{}/", self.uri.path().trim_end_matches('/'));
        let base = path.rsplit_once(&format!("{start}/")).map_or(path.as_str(), |(base, _)| base);
        let (route, query) = route.split_once('?').unwrap_or((route, ""));
        self.with(&format!("{}{route}", base.trim_end_matches('/')), query)
            .unwrap_or_else(|| self.clone())
    }

    /// Where a `Link` header leads, on this URL's own server whichever it names: the request
    /// carries a key, and a server behind a proxy may not know its own name.
    pub fn follow(&self, link: &str) -> Option<Self> {
        let target = url::Url::parse(&self.uri.to_string()).ok()?.join(link).ok()?;
        self.with(target.path(), target.query().unwrap_or_default())
    }

    pub fn with_query(&self, query: &str) -> Option<Self> {
        self.with(self.uri.path(), query)
    }

    /// This URL's own parameters stay, and no other of their name is added.
    fn with(&self, path: &str, query: &str) -> Option<Self> {
        let name = |pair: &str| {
            form_urlencoded::parse(pair.as_bytes()).next().map(|(name, _)| name.into_owned())
        };
        let own = self.uri.query().unwrap_or_default().split('&');
        let added = query.split('&').filter(|pair| own.clone().all(|it| name(it) != name(pair)));
        let pairs: Vec<_> = own.clone().chain(added).filter(|pair| !pair.is_empty()).collect();
        let mark = if pairs.is_empty() { "" } else { "?" };
        let mut parts = self.uri.clone().into_parts();
        parts.path_and_query = Some(format!("{path}{mark}{}", pairs.join("&")).parse().ok()?);
        Some(Self { uri: Uri::from_parts(parts).ok()?, ..self.clone() })
    }

    pub fn request(&self, method: Method, body: impl Into<Bytes>) -> Request<Bytes> {
        let mut request = Request::new(body.into());
        (*request.method_mut(), *request.uri_mut()) = (method, self.uri.clone());
        *request.headers_mut() = HeaderMap::clone(&self.headers);
        if self.has_own_query {
            request.extensions_mut().insert(HasOwnQuery);
        }
        request
    }
}

pub(super) fn has_credentials(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| !PUBLIC_HEADERS.contains(&name.as_str()))
}

pub(super) fn origin(uri: &Uri) -> String {
    let authority = uri.authority().map_or("", |authority| authority.as_str());
    format!("{}://{authority}", uri.scheme_str().unwrap_or_default())
}

/// Without a trailing slash or a query.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", origin(&self.uri), self.uri.path().trim_end_matches('/'))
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
            ["", "ftp://host", "http://", "http://host:port", "http://me:p/w@host", "two words"]
        {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
