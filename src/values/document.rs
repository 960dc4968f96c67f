//! Fetches Flagsmith's environment document, so that flags can be evaluated in this process.

use std::sync::Arc;

use super::flag_api::{FlagApi, expect_success};
use crate::flag_system::flagsmith;

/// Of all pages together.
const MAX_DOCUMENT_BYTES: usize = 64 << 20;
const MAX_PAGES: usize = 1000;

pub async fn fetch(api: &FlagApi) -> Result<Arc<flagsmith::Engine>, String> {
    let mut url = api.evaluator.url.route(flagsmith::DOCUMENT_ROUTE, flagsmith::API_PREFIX);
    let (mut pages, mut room) = (Vec::new(), MAX_DOCUMENT_BYTES);
    loop {
        let answer = api.request(&url, None, room).await?;
        expect_success(&answer)?;
        let (head, page) = answer.into_parts();
        room -= page.len();
        pages.push(page);
        let Some(link) = flagsmith::next_link(&head.headers) else { break };
        url = url.follow(link).ok_or("its link to the next page can't be read")?;
        if pages.len() == MAX_PAGES {
            return Err("the document has over 1,000 pages".into());
        }
    }
    let known_keys = api.known_keys.clone();
    let compiling = tokio::task::spawn_blocking(move || {
        let engine = flagsmith::compile(&pages)?;
        engine.server_only_names().for_each(|name| known_keys.forget(name));
        known_keys.remember(engine.client_entries().map(|entry| (entry.key, entry.kind)));
        Ok(Arc::new(engine))
    });
    compiling.await.map_err(|error| error.to_string())?
}
