//! The environment document as the API sends it: one page, or several with more identity overrides.

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;
use http::{HeaderMap, header};

use super::{
    document::{Document, LaterPage},
    engine::Engine,
};
use crate::{flag_system::json::unreadable, support::text};

pub const DOCUMENT_ROUTE: &str = "/api/v1/environment-document/";
pub const API_PREFIX: &str = "/api/v1";

pub fn compile(pages: &[Bytes]) -> Result<Engine, String> {
    let refuse = |error| unreadable("an environment document", &error);
    let mut document: Document = serde_json::from_str(&text::decode(&pages[0])).map_err(refuse)?;
    for page in &pages[1..] {
        let page: LaterPage = serde_json::from_str(&text::decode(page)).map_err(refuse)?;
        document.identity_overrides.extend(page.identity_overrides);
    }
    let mut fingerprint = DefaultHasher::new();
    pages.hash(&mut fingerprint);
    Ok(Engine::new(document, fingerprint.finish()))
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
