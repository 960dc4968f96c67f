//! The flag APIs that can be mirrored, side by side. The mirror asks an [`UpstreamKind`] how to fetch
//! and read a document, and knows no flag system itself.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, header};

use super::{document::Document, flagsmith, unleash};
use crate::{change::EnvironmentKey, support::memory};

#[derive(Clone, Copy, PartialEq)]
pub enum UpstreamKind {
    Flagsmith,
    Unleash,
}

/// Each `match` names every kind, so that a new one must decide each point.
impl UpstreamKind {
    /// With their names in the config file.
    pub const ALL: [(&str, Self); 2] = [("flagsmith", Self::Flagsmith), ("unleash", Self::Unleash)];

    /// Those that give the URL and the keys, without a config file.
    pub fn variables(self) -> [&'static str; 2] {
        match self {
            Self::Flagsmith => ["FLAGCAST_FLAGSMITH_URL", "FLAGCAST_FLAGSMITH_KEYS"],
            Self::Unleash => ["FLAGCAST_UNLEASH_URL", "FLAGCAST_UNLEASH_TOKENS"],
        }
    }

    /// Returns the key as it is sent. No error quotes it.
    pub fn check_key(self, key: &str) -> Result<&str, &'static str> {
        match self {
            Self::Flagsmith => flagsmith::check_server_key(key),
            Self::Unleash => unleash::check_token(key),
        }
    }

    pub fn key_header(self) -> HeaderName {
        match self {
            Self::Flagsmith => HeaderName::from_static(flagsmith::KEY_HEADER),
            Self::Unleash => header::AUTHORIZATION,
        }
    }

    /// `None` if only the document tells it.
    pub fn environment_of_key(self, key: &str) -> Option<EnvironmentKey> {
        match self {
            Self::Flagsmith => None,
            Self::Unleash => unleash::environment_key(key),
        }
    }

    /// Whether all keys of an environment get the same document.
    pub fn keys_are_equal(self) -> bool {
        match self {
            Self::Flagsmith => true,
            Self::Unleash => false,
        }
    }

    /// The document's route, and the start of it that a base URL may have.
    pub fn document_route(self) -> (&'static str, &'static str) {
        match self {
            Self::Flagsmith => (flagsmith::DOCUMENT_ROUTE, flagsmith::API_PREFIX),
            Self::Unleash => (unleash::FEATURES_ROUTE, unleash::API_PREFIX),
        }
    }

    pub fn document_headers(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Flagsmith => &[],
            Self::Unleash => &unleash::FETCH_HEADERS,
        }
    }

    /// Flagsmith answers 304 from a cache that can be a minute old.
    pub fn has_useful_etags(self) -> bool {
        match self {
            Self::Flagsmith => false,
            Self::Unleash => true,
        }
    }

    pub fn next_page(self, headers: &HeaderMap) -> Option<&str> {
        match self {
            Self::Flagsmith => flagsmith::next_link(headers),
            Self::Unleash => None,
        }
    }

    /// Pages with the same checksum need not be parsed again.
    pub fn checksum(self, pages: &[Bytes]) -> Option<u64> {
        match self {
            Self::Flagsmith => Some(flagsmith::checksum(pages)),
            Self::Unleash => None,
        }
    }

    pub fn parse(self, pages: Vec<Bytes>) -> Result<Document, String> {
        memory::release_before(pages.iter().map(Bytes::len).sum());
        match self {
            Self::Flagsmith => flagsmith::Snapshot::parse(pages).map(Document::from),
            Self::Unleash => unleash::Snapshot::parse(&pages.concat()).map(Document::from),
        }
    }

    /// What to do about it, if the API itself refuses the key. A gateway in front of it has its own
    /// 401s and 403s, which say nothing of the key.
    pub fn key_refusal(self, status: StatusCode, body: &[u8]) -> Option<&'static str> {
        match self {
            Self::Flagsmith => flagsmith::key_refusal(status, body),
            Self::Unleash => unleash::token_refusal(status, body),
        }
    }

    /// Whether the answer to a forwarded request is the API's, and not a gateway's page.
    pub fn is_own_answer(self, path: &str, status: StatusCode, body: &[u8]) -> bool {
        match self {
            Self::Flagsmith => flagsmith::is_own_answer(path, status, body),
            Self::Unleash => unleash::is_own_answer(path, status, body),
        }
    }
}
