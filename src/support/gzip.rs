//! gzip, for answers and for stored documents.

use std::io::{self, Read, Write};

use bytes::Bytes;
use flate2::{Compression, read::MultiGzDecoder, write::GzEncoder};

/// Level 2 is several times as fast as the default, and JSON comes out little larger.
pub(super) const LEVEL: Compression = Compression::new(2);

pub fn compress(bytes: &[u8]) -> Bytes {
    compress_all(&[bytes])
}

pub fn compress_all(parts: &[&[u8]]) -> Bytes {
    let mut encoder = GzEncoder::new(Vec::new(), LEVEL);
    let written =
        parts.iter().try_for_each(|part| encoder.write_all(part)).and_then(|()| encoder.finish());
    written.expect("writing to memory does not fail").into()
}

/// Stops after `max_bytes`.
pub fn decompress(bytes: &[u8], max_bytes: usize) -> io::Result<Bytes> {
    let mut plain = Vec::new();
    MultiGzDecoder::new(bytes).take(max_bytes as u64).read_to_end(&mut plain)?;
    Ok(plain.into())
}
