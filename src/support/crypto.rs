//! The cryptography behind every TLS connection, and digests for names.

use std::sync::Arc;

use ring::digest::{SHA256, digest};
use rustls::crypto::CryptoProvider;

use super::text;

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// 24 hex digits that name `bytes` and tell nothing of them.
pub fn short_digest(bytes: &[u8]) -> String {
    text::hex(&digest(&SHA256, bytes).as_ref()[..12])
}

/// The same as a number.
pub fn digest_u64(bytes: &[u8]) -> u64 {
    let hash = digest(&SHA256, bytes);
    u64::from_be_bytes(std::array::from_fn(|index| hash.as_ref()[index]))
}
