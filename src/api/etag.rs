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
        tags.map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'))
            .any(|tag| tag == wanted || tag == "*")
    }
}
