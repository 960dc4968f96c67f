//! An environment's `upstream`, from the config file or from variables.

use std::time::Duration;

use http::{HeaderMap, HeaderValue};

use crate::{
    change::EnvironmentKey,
    flag_system::{UpstreamKind, UpstreamOptions},
    outbound::{Trust, Url},
    support::placeholder,
};

#[derive(Clone, PartialEq)]
pub struct Upstream {
    /// `None` if it is to be read from the key or the document.
    pub environment: Option<EnvironmentKey>,
    pub url: Url,
    pub key: ServerKey,
    /// `None` if it is to follow the environment's use.
    pub poll: Option<Duration>,
    pub options: UpstreamOptions,
    pub trust: Trust,
}

/// What opens a flag API's whole document. It can't be printed, so it can't reach a log.
#[derive(Clone, PartialEq)]
pub struct ServerKey {
    pub kind: UpstreamKind,
    value: HeaderValue,
}

impl ServerKey {
    pub fn new(kind: UpstreamKind, text: &str) -> Result<Self, String> {
        let key = kind.check_key(placeholder::refuse(text.trim())?)?;
        let value = HeaderValue::try_from(key).ok().filter(|_| !key.contains(char::is_whitespace));
        let mut value = value
            .ok_or("a key has only ASCII letters, digits and punctuation, and no white space")?;
        value.set_sensitive(true);
        Ok(Self { kind, value })
    }

    pub fn headers(&self) -> HeaderMap {
        HeaderMap::from_iter([(self.kind.key_header(), self.value.clone())])
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        self.value.as_bytes()
    }

    pub(super) fn environment(&self) -> Option<EnvironmentKey> {
        self.kind.environment_of_key(&String::from_utf8_lossy(self.as_bytes()))
    }
}
