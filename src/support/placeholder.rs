//! Finds a placeholder that a shell, Kubernetes or a template was meant to replace. Taken as it
//! stands, it would be a secret that anyone can guess.

use std::sync::LazyLock;

use fancy_regex::Regex;

/// `${KEY}`, `${KEY:-x}`, `$(KEY)`, `{{ .Values.key }}` and Go's `<no value>` anywhere in the text.
/// `$KEY` and `%KEY%` only as all of it, since a random password may hold them.
const PATTERN: &str = concat!(
    r"\$\{[A-Za-z_][\w.]*(:[^}]*)?\}|\$\([A-Za-z_]\w*\)|\{\{[^{}]+\}\}|<no value>",
    r"|^\$[A-Z_][A-Z\d_]+$|^%[A-Z_][A-Z\d_]+%$",
);

pub fn is_in(text: &str) -> bool {
    static PLACEHOLDER: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(PATTERN).expect("the pattern is valid"));
    text.contains(['$', '{', '<', '%']) && PLACEHOLDER.is_match(text.trim()).unwrap_or(false)
}

/// For a variable or a flag.
pub fn refuse(text: &str) -> Result<&str, String> {
    match is_in(text) {
        true => {
            Err("holds a placeholder that nothing has replaced; give it the secret itself. Only \
                     the config file can name another variable, with env:NAME"
                .into())
        }
        false => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_tools_placeholder_is_found_and_no_ordinary_secret() {
        for text in [
            "${MOBILE_KEY}",
            "${key:-}",
            "$(KEY)",
            "$KEY",
            "%KEY%",
            "{{ .Values.key }}",
            "${{ secrets.KEY }}",
            "<no value>",
            "postgres://app:${PASSWORD}@db/flags",
        ] {
            assert!(is_in(text), "{text}");
        }
        for text in ["pa$$word", "$2b$10$abc", "a$KEY", "50%OFF%", "x%2F%3A", "${", "{a}", "$x9Qz"]
        {
            assert!(!is_in(text), "{text}");
        }
    }
}
