//! A secret that callers present. Only its digest is kept, so it can't reach a log.

use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use super::placeholder;

#[derive(Clone)]
pub struct Token(Digest);

impl Token {
    /// White space around it, such as a file's last newline, is not part of a token.
    pub fn new(text: &str) -> Result<Self, String> {
        match placeholder::refuse(text.trim())? {
            "" => Err("the token is empty".into()),
            token if token.contains(char::is_control) => {
                Err("the token must be one line, or no header could carry it".into())
            }
            token => Ok(Self::presented(token.as_bytes())),
        }
    }

    pub fn presented(bytes: &[u8]) -> Self {
        Self(digest(&SHA256, bytes))
    }

    /// Takes the same time whatever the two have in common, their length included.
    pub fn matches(&self, other: &Self) -> bool {
        self.0.as_ref().ct_eq(other.0.as_ref()).into()
    }
}
