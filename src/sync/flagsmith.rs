//! The evaluator that fetches Flagsmith's environment document, and evaluates in this process.
//!
//! Its results are those of Flagsmith's Python engine, oddities included. `docs/websocket.md` says
//! why it is not Flagsmith's Rust crate.

mod condition;
mod document;
mod engine;
mod evaluation;
mod property;
mod scalar;

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use bytes::Bytes;
use document::{Document, LaterPage};
pub use engine::Engine;
use http::{HeaderMap, header};

use super::{
    flag_api::{FlagApi, expect_success, unreadable},
    held::Held,
};
use crate::text;

/// Of all pages together.
const MAX_DOCUMENT_BYTES: usize = 64 << 20;
const MOST_PAGES: usize = 1000;

pub async fn fetch(api: &FlagApi) -> Result<Arc<Engine>, String> {
    let mut url = api.evaluator.url.route("/api/v1/environment-document/", "/api/v1");
    let (mut pages, mut room) = (Vec::new(), MAX_DOCUMENT_BYTES);
    loop {
        let answer = api.ask(&url, None, room).await?;
        expect_success(&answer)?;
        let (head, page) = answer.into_parts();
        room -= page.len();
        pages.push(page);
        let Some(link) = next_link(&head.headers) else { break };
        url = url.follow(link).ok_or("its link to the next page can't be read")?;
        if pages.len() == MOST_PAGES {
            return Err("the document has over 1,000 pages".into());
        }
    }
    let held = api.held.clone();
    let compiled = tokio::task::spawn_blocking(move || compile(&pages, &held)).await;
    compiled.map_err(|error| error.to_string())?.map(Arc::new)
}

fn compile(pages: &[Bytes], held: &Held) -> Result<Engine, String> {
    let refuse = |error| unreadable("an environment document", &error);
    let mut document: Document = serde_json::from_str(&text::decode(&pages[0])).map_err(refuse)?;
    for page in &pages[1..] {
        let page: LaterPage = serde_json::from_str(&text::decode(page)).map_err(refuse)?;
        document.identity_overrides.extend(page.identity_overrides);
    }
    let mut fingerprint = DefaultHasher::new();
    pages.hash(&mut fingerprint);
    let engine = Engine::new(document, fingerprint.finish());
    engine.note_keys(held);
    Ok(engine)
}

/// From `<…>; rel="next"`.
fn next_link(headers: &HeaderMap) -> Option<&str> {
    let values = headers.get_all(header::LINK).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split('<')).find_map(|link| {
        let (target, parameters) = link.split_once('>')?;
        let parameters = parameters.replace(['"', ' '], "").to_ascii_lowercase();
        parameters.split([';', ',']).any(|parameter| parameter == "rel=next").then_some(target)
    })
}
