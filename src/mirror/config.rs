//! An environment's `upstream`, from the config file or from variables.

use std::{str::FromStr, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{
    change::EnvironmentKey,
    client::{Trust, Url},
    flag_system::flagsmith,
    support::{crypto, placeholder},
};

#[derive(Clone, PartialEq)]
pub struct Upstream {
    /// `None` if it is to be read from the document.
    pub environment: Option<EnvironmentKey>,
    pub url: Url,
    pub key: ServerKey,
    pub poll: Duration,
    pub identities: Identities,
    pub webhook_secret: Option<String>,
    pub trust: Trust,
}

/// Who answers `/identities/`.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Identities {
    /// Flagsmith, which knows stored traits.
    #[default]
    Forward,
    /// The node, from the copy and the request's own traits.
    Local,
}

/// It can't be printed, so it can't reach a log.
#[derive(Clone, PartialEq)]
pub struct ServerKey(HeaderValue);

impl Upstream {
    pub const DEFAULT_POLL: Duration = Duration::from_secs(1);
}

impl FromStr for ServerKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let key = placeholder::refuse(text.trim())?;
        if !key.starts_with("ser.") {
            return Err(
                "expected a server-side key, which starts with \"ser.\"; create one under \
                        SDK Keys in Flagsmith"
                    .into(),
            );
        }
        let value = HeaderValue::try_from(key).ok().filter(|_| !key.contains(char::is_whitespace));
        let mut value = value.ok_or("a key can't have white space in it")?;
        value.set_sensitive(true);
        Ok(Self(value))
    }
}

impl ServerKey {
    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(super) fn headers(&self) -> HeaderMap {
        HeaderMap::from_iter([(HeaderName::from_static(flagsmith::KEY_HEADER), self.0.clone())])
    }

    /// Names the mirror in the store. It is the same on every node, and tells nothing of the key.
    pub(super) fn mirror_id(&self) -> String {
        crypto::short_digest(&[b"mirror ", self.as_bytes()].concat())
    }
}
