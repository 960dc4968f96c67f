//! The environment document as the API sends it: one page, or several with more identity overrides.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    hash::{DefaultHasher, Hasher},
};

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use serde_json::{
    Value,
    value::{RawValue, to_raw_value},
};

use super::{
    content::Content,
    document::Document,
    encoded_groups::EncodedGroups,
    engine::Engine,
    scalar,
    targeting::{self, Targeting},
};
use crate::{
    change::{EnvironmentKey, Time},
    flag_system::json::unreadable,
    support::{memory, text},
};

pub const DOCUMENT_ROUTE: &str = "/api/v1/environment-document/";
pub const API_PREFIX: &str = "/api/v1";
pub const KEY_HEADER: &str = "x-environment-key";
pub const TIME_HEADER: &str = "x-flagsmith-document-updated-at";

/// A whole environment document, checked and ready to evaluate.
pub struct Snapshot {
    /// All pages as one JSON object, without `updated_at`.
    pub json: Bytes,
    pub updated_at: Option<Time>,
    pub content: Content,
    /// Of the content.
    pub fingerprint: u64,
    pub targeting: Option<Targeting>,
    pub engine: Engine,
    pub(super) encoded_groups: EncodedGroups,
}

#[derive(Deserialize)]
struct LaterPage<'a> {
    #[serde(borrow)]
    identity_overrides: Vec<&'a RawValue>,
}

impl Snapshot {
    pub fn parse(pages: Vec<Bytes>) -> Result<Self, String> {
        let joined = Self::join(&Vec::from_iter(pages.iter().map(|page| text::decode(page))));
        // They are as large as the document, and reading it needs the room.
        drop(pages);
        let snapshot = joined.and_then(|(json, updated_at)| Self::read(json, updated_at));
        snapshot.map_err(|error| unreadable("an environment document", &error))
    }

    /// Returns all pages as one object, and the `updated_at` that is taken out of it.
    fn join(pages: &[Cow<str>]) -> serde_json::Result<(Vec<u8>, Option<Value>)> {
        let first = pages.first().map_or("", |page| page);
        let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(first)?;
        let updated_at = fields.remove("updated_at").map(|time| time.get().parse()).transpose()?;
        let all_overrides;
        if pages.len() > 1 {
            let mut overrides = Vec::new();
            for page in pages {
                overrides.extend(serde_json::from_str::<LaterPage>(page)?.identity_overrides);
            }
            all_overrides = to_raw_value(&overrides)?;
            fields.insert("identity_overrides".into(), &all_overrides);
        }
        let mut json = Vec::with_capacity(pages.iter().map(|page| page.len()).sum());
        serde_json::to_writer(&mut json, &fields)?;
        Ok((json, updated_at))
    }

    fn read(json: Vec<u8>, updated_at: Option<Value>) -> serde_json::Result<Self> {
        memory::release_before(json.len());
        let document: Document = serde_json::from_slice(&json)?;
        let digest_of_rules = targeting::digest_of_rules(&document.project.segments);
        let engine = Engine::new(document)?;
        let content = Content::of(serde_json::from_slice(&json)?)?;
        Ok(Self {
            updated_at: updated_at.and_then(|time| scalar::print(&time).parse().ok()),
            fingerprint: content.fingerprint(),
            targeting: Targeting::of(&engine, digest_of_rules),
            engine,
            encoded_groups: EncodedGroups::default(),
            content,
            json: json.into(),
        })
    }

    pub fn environment(&self) -> Option<EnvironmentKey> {
        EnvironmentKey::new(&self.engine.api_key).ok()
    }

    /// The document, as a server-side SDK gets it.
    pub fn document(&self, updated_at: Time) -> Vec<u8> {
        let start = format!(r#"{{"updated_at":"{}","#, updated_at.iso_micros());
        [start.as_bytes(), &self.json[1..]].concat()
    }
}

pub fn check_server_key(key: &str) -> Result<&str, &'static str> {
    const EXPECTED: &str = "expected a server-side key, which starts with \"ser.\"; create one under SDK Keys in Flagsmith";
    if key.starts_with("ser.") { Ok(key) } else { Err(EXPECTED) }
}

/// An organisation over its quota gets the same status, with another `detail`.
pub fn key_refusal(status: StatusCode, body: &[u8]) -> Option<&'static str> {
    let is_refusal = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN].contains(&status);
    let body: Value = is_refusal.then(|| serde_json::from_slice(body).ok())??;
    let detail = body["detail"].as_str()?.to_ascii_lowercase();
    detail.contains("environment key").then_some("check the url and key")
}

/// The same for pages that differ only in their random `identity_uuid`s. It spares a poll that finds
/// nothing the parsing.
pub fn checksum(pages: &[Bytes]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for page in pages {
        let mut start = 0;
        for at in memchr::memmem::find_iter(page, br#""identity_uuid":"#) {
            // The name and its value have four quotes.
            let end = memchr::memchr_iter(b'"', &page[at..]).nth(3);
            if let Some(end) = end.filter(|end| start <= at && *end < 64) {
                hasher.write(&page[start..at]);
                start = at + end;
            }
        }
        hasher.write(&page[start..]);
    }
    hasher.finish()
}

/// From `<…>; rel="next"`.
pub fn next_link(headers: &HeaderMap) -> Option<&str> {
    let values = headers.get_all(header::LINK).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split('<')).find_map(|link| {
        let (target, parameters) = link.split_once('>')?;
        let parameters = parameters.replace(['"', ' '], "").to_ascii_lowercase();
        parameters.split([';', ',']).any(|parameter| parameter == "rel=next").then_some(target)
    })
}
