//! The entity tags in a request's `If-None-Match`.

use http::{HeaderValue, header, request::Parts};

pub struct KnownTags(Vec<HeaderValue>);

impl KnownTags {
    pub fn of(request: &Parts) -> Self {
        Self(request.headers.get_all(header::IF_NONE_MATCH).into_iter().cloned().collect())
    }

    /// A proxy that compresses makes the tag weak, and people leave out its quotes.
    pub fn contains(&self, wanted: &str) -> bool {
        let tags =
            self.0.iter().filter_map(|tags| tags.to_str().ok()).flat_map(|tags| tags.split(','));
        tags.map(bare).any(|tag| tag == wanted || tag == "*")
    }

    pub fn contains_value(&self, etag: &HeaderValue) -> bool {
        !self.0.is_empty() && etag.to_str().is_ok_and(|etag| self.contains(bare(etag)))
    }
}

fn bare(tag: &str) -> &str {
    tag.trim().trim_start_matches("W/").trim_matches('"')
}
