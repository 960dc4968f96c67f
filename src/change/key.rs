//! The name of an environment.

use std::{fmt, hash::Hash, sync::Arc};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 200;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// Any text of 1 to 200 bytes, compared exactly.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct EnvironmentKey(Arc<str>);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum KeyError {
    #[error("the environment key is empty")]
    Empty,
    #[error("the environment key has {0} bytes; the limit is {MAX_BYTES}")]
    TooLong(usize),
    #[error("the environment key is not text; percent-encode it as UTF-8")]
    NotText,
}

impl EnvironmentKey {
    pub fn new(text: &str) -> Result<Self, KeyError> {
        match text.len() {
            0 => Err(KeyError::Empty),
            1..=MAX_BYTES => Ok(Self(text.into())),
            length => Err(KeyError::TooLong(length)),
        }
    }

    /// Reads a percent-encoded key.
    pub fn decode(encoded: &str) -> Result<Self, KeyError> {
        Self::new(&percent_decode_str(encoded).decode_utf8().map_err(|_| KeyError::NotText)?)
    }

    /// The key in letters, digits, `-`, `_` and `%XX`: one URL segment, and one NATS token.
    pub fn encoded(&self) -> impl fmt::Display {
        utf8_percent_encode(&self.0, ESCAPED)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for EnvironmentKey {
    type Error = KeyError;

    fn try_from(text: String) -> Result<Self, KeyError> {
        Self::new(&text)
    }
}

/// The key is all that a subscriber needs to know, so it stays out of logs.
impl fmt::Debug for EnvironmentKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EnvironmentKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_limit_counts_decoded_bytes() {
        assert!(EnvironmentKey::decode(&"%C3%A9".repeat(100)).is_ok());
        assert_eq!(EnvironmentKey::decode(&"%C3%A9".repeat(101)), Err(KeyError::TooLong(202)));
        assert_eq!(EnvironmentKey::decode(""), Err(KeyError::Empty));
        assert_eq!(EnvironmentKey::decode("%FF"), Err(KeyError::NotText));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_becomes_one_token_and_comes_back(text in "(?s)(.|[.*> %/+\r\n]){1,50}") {
            let key = EnvironmentKey::new(&text).unwrap();
            let token = key.encoded().to_string();
            prop_assert!(token.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_%".contains(&b)));
            prop_assert_eq!(EnvironmentKey::decode(&token), Ok(key));
        }
    }
}
