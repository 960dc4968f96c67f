//! A text that is put together from pieces which many texts share. Each piece is compressed once, and
//! the compressed pieces are joined into one gzip stream.

use std::{io::Write, sync::Arc};

use bytes::Bytes;
use flate2::{Crc, write::DeflateEncoder};

use super::{crypto, gzip::LEVEL};

const GZIP_HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
/// An empty last block.
const DEFLATE_END: [u8; 2] = [3, 0];

pub struct Piece {
    plain: Vec<u8>,
    /// Whole blocks that end on a byte, and refer to nothing before them.
    deflated: Vec<u8>,
    crc: Crc,
    digest: String,
}

#[derive(Default)]
pub struct Pieces {
    /// This text's own. It should be short, since it is not compressed.
    pub head: Vec<u8>,
    pub middle: Vec<Arc<Piece>>,
    pub tail: &'static [u8],
}

impl Piece {
    pub fn new(plain: Vec<u8>) -> Self {
        let mut encoder = DeflateEncoder::new(Vec::new(), LEVEL);
        let flushed = encoder.write_all(&plain).and_then(|()| encoder.flush());
        flushed.expect("writing to memory does not fail");
        let mut crc = Crc::new();
        crc.update(&plain);
        Self {
            deflated: encoder.get_ref().clone(),
            crc,
            digest: crypto::short_digest(&plain),
            plain,
        }
    }

    /// In memory.
    pub fn size(&self) -> usize {
        self.plain.len() + self.deflated.len()
    }
}

impl Pieces {
    pub fn len(&self) -> usize {
        self.parts().map(<[u8]>::len).sum()
    }

    pub fn plain(&self) -> Bytes {
        let mut out = Vec::with_capacity(self.len());
        self.parts().for_each(|part| out.extend_from_slice(part));
        out.into()
    }

    pub fn gzip(&self) -> Bytes {
        let compressed: usize = self.middle.iter().map(|piece| piece.deflated.len()).sum();
        let mut out = Vec::with_capacity(self.head.len() + compressed + 64);
        out.extend(GZIP_HEADER);
        store(&self.head, &mut out);
        self.middle.iter().for_each(|piece| out.extend(&piece.deflated));
        store(self.tail, &mut out);
        out.extend(DEFLATE_END);
        let mut crc = Crc::new();
        crc.update(&self.head);
        self.middle.iter().for_each(|piece| crc.combine(&piece.crc));
        crc.update(self.tail);
        out.extend(crc.sum().to_le_bytes().into_iter().chain(crc.amount().to_le_bytes()));
        out.into()
    }

    /// Names the text, without reading all of it.
    pub fn digest(&self) -> String {
        let middle = self.middle.iter().map(|piece| piece.digest.as_bytes());
        crypto::short_digest(&middle.chain([&*self.head]).collect::<Vec<_>>().concat())
    }

    fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let middle = self.middle.iter().map(|piece| &*piece.plain);
        [&*self.head].into_iter().chain(middle).chain([self.tail])
    }
}

/// As deflate's uncompressed blocks.
fn store(bytes: &[u8], out: &mut Vec<u8>) {
    for block in bytes.chunks(u16::MAX.into()) {
        let length = block.len() as u16;
        out.push(0);
        out.extend(length.to_le_bytes().into_iter().chain((!length).to_le_bytes()));
        out.extend(block);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::gzip;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_joined_pieces_unpack_to_the_whole_text(
            head in prop_oneof![0..40_usize, 65_534..65_538_usize],
            middle in prop::collection::vec("(ab|c|é){0,200}", 0..5),
        ) {
            let expected = ["h".repeat(head), middle.concat(), "]}".into()].concat();
            let middle = middle.into_iter().map(|text| Arc::new(Piece::new(text.into()))).collect();
            let pieces = Pieces { head: vec![b'h'; head], middle, tail: b"]}" };
            prop_assert_eq!(pieces.plain(), &expected);
            prop_assert_eq!(gzip::decompress(&pieces.gzip(), usize::MAX).unwrap(), &expected);
        }
    }
}
