//! The pattern of a `REGEX` condition. It is compiled once, for all the documents that have it.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, Weak},
};

use fancy_regex::{Regex, RegexBuilder};
use parking_lot::Mutex;

use super::python_regex;

/// A client chooses the text, so the work must have a bound.
const MAX_BACKTRACKING: usize = 100_000;

/// A document is parsed while the one before it is still in use, so an edit finds its patterns here.
static IN_USE: LazyLock<Mutex<HashMap<String, Weak<Regex>>>> = LazyLock::new(Mutex::default);

pub struct Pattern(Arc<Regex>);

impl Pattern {
    /// `None` if Python would refuse it, or it uses what only Python has.
    pub fn new(text: &str) -> Option<Self> {
        if let Some(known) = IN_USE.lock().get(text).and_then(Weak::upgrade) {
            return Some(Self(known));
        }
        let mut regex = RegexBuilder::new(&format!(r"\A(?:{})", python_regex::translate(text)?));
        let regex = Arc::new(regex.backtrack_limit(MAX_BACKTRACKING).build().ok()?);
        let mut in_use = IN_USE.lock();
        if in_use.len() == in_use.capacity() {
            in_use.retain(|_, regex| regex.strong_count() > 0);
        }
        in_use.insert(text.to_owned(), Arc::downgrade(&regex));
        Some(Self(regex))
    }

    /// `None` if it took too much backtracking to tell.
    pub fn matches(&self, text: &str) -> Option<bool> {
        self.0.is_match(text).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counted_classes_match_as_in_python() {
        let address = r"[\w.+-]{1,64}@[\w.-]{1,255}";
        for (pattern, text, expected) in [
            (r"\w{3,255}", "ann", true),
            (r"\w{3,255}", "an", false),
            (r"\w{3,255}$", "Zoë²", true),
            (address, "ann@example.com", true),
            (address, "änn@exämple.com", true),
            (address, &format!("{}@example.com", "a".repeat(65)), false),
            (r"(?i)(?:[\w-]{1,63}\.){1,127}COM\Z", "a.b-c.com", true),
            (r"(?:\w\d\W){300}", &"a1 ".repeat(300), true),
            (r"[^@]{1,2000}@.{2,2000}", "a@bc", true),
            (r"(?<=\w{0})\S{2,900}?x", "abx", true),
            (r"\w+$", "e\u{301}", false),
        ] {
            assert_eq!(Pattern::new(pattern).unwrap().matches(text), Some(expected), "{pattern}");
        }
    }

    #[test]
    fn a_pattern_that_is_in_use_is_not_compiled_again() {
        let [first, second] = [(); 2].map(|()| Pattern::new(r"\w{1,64}@shared").unwrap());
        assert!(Arc::ptr_eq(&first.0, &second.0));
    }

    #[test]
    fn what_cannot_be_told_is_not_reported_as_no_match() {
        assert!(Pattern::new(r"\N{DIGIT ONE}").is_none());
        assert_eq!(Pattern::new(r"(a|aa)+\1b").unwrap().matches(&"a".repeat(60)), None);
    }
}
