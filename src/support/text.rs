//! Bytes from outside as text, however the program that wrote them encodes it.

use std::borrow::Cow;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Our inputs begin with an ASCII
/// character, so a zero among the first two bytes gives UTF-16 away. Bytes that are neither become
/// U+FFFD, which spoils only the field that they stand in.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => String::from_utf8_lossy(rest),
        [0xFF, 0xFE, rest @ ..] | rest @ [_, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] | rest @ [0, ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes),
    }
}

/// Whether [`decode`] has had to put U+FFFD for bytes that it could not read.
pub fn is_garbled(decoded: &str, bytes: &[u8]) -> bool {
    decoded.contains(char::REPLACEMENT_CHARACTER) && str::from_utf8(bytes).is_err()
}

/// At most `most` characters, the last three of them dots if anything is missing.
pub fn cut(text: &str, most: usize) -> Cow<'_, str> {
    match text.chars().nth(most) {
        None => text.into(),
        Some(_) => text.chars().take(most - "...".len()).chain("...".chars()).collect(),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Cow<'static, str> {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units).into()
}

/// A URL with a host. People often leave the scheme out.
pub fn parse_url(text: &str, default_scheme: &str) -> Option<url::Url> {
    let (scheme, rest) = text.trim().split_once("://").unwrap_or((default_scheme, text.trim()));
    url::Url::parse(&format!("{scheme}://{rest}")).ok().filter(url::Url::has_host)
}

pub fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}
