//! Rewrites a pattern of Python's `re` where fancy-regex would read it differently.

use std::{iter::Peekable, str::Chars};

/// Python's `\s` also takes four control characters.
const SPACE: &str = r"[\s\x1c-\x1f]";
const NOT_SPACE: &str = r"[^\s\x1c-\x1f]";

/// `None` for a pattern that Python refuses.
pub fn translate(pattern: &str) -> Option<String> {
    let flags = pattern.strip_prefix("(?").and_then(|rest| rest.split_once(')'));
    let is_multiline = flags
        .is_some_and(|(flags, _)| flags.contains('m') && flags.chars().all(char::is_lowercase));
    let (mut chars, mut out) = (pattern.chars().peekable(), String::new());
    while let Some(char) = chars.next() {
        match char {
            '\\' => out += &escape(chars.next()?, false)?,
            '[' => out += &class(&mut chars)?,
            // It also matches before a last newline.
            '$' if !is_multiline => out += r"(?=\n?\z)",
            '{' if !is_count(&rest(&chars)) || !chars.clone().any(|char| char == '}') => {
                out += r"\{"
            }
            '{' if chars.peek() == Some(&',') => out += "{0",
            // Python names a group with `(?P<name>` only.
            '(' if rest(&chars)
                .strip_prefix("?<")
                .is_some_and(|name| !name.starts_with(['=', '!'])) =>
            {
                return None;
            }
            _ => out.push(char),
        }
    }
    Some(out)
}

/// Up to the next closing brace or parenthesis.
fn rest(chars: &Peekable<Chars>) -> String {
    chars.clone().take_while(|char| !matches!(char, '}' | ')')).collect()
}

fn is_count(text: &str) -> bool {
    let (least, most) = text.split_once(',').unwrap_or((text, ""));
    !text.is_empty() && least.bytes().chain(most.bytes()).all(|byte| byte.is_ascii_digit())
}

fn escape(char: char, is_in_class: bool) -> Option<String> {
    Some(match char {
        's' => SPACE.into(),
        'S' => NOT_SPACE.into(),
        'b' if is_in_class => r"\x08".into(),
        'Z' if !is_in_class => r"\z".into(),
        'A' | 'b' | 'B' if !is_in_class => format!(r"\{char}"),
        'a' | 'd' | 'D' | 'f' | 'n' | 'r' | 't' | 'u' | 'U' | 'v' | 'w' | 'W' | 'x' | '0'..='9' => {
            format!(r"\{char}")
        }
        _ if char.is_ascii_alphabetic() => return None,
        _ => literal(char),
    })
}

/// After its `[`. Python's classes have no nesting, no POSIX names and no set operations.
fn class(chars: &mut Peekable<Chars>) -> Option<String> {
    let mut out = String::from(if chars.next_if_eq(&'^').is_some() { "[^" } else { "[" });
    let item = |chars: &mut Peekable<Chars>| match chars.next()? {
        '\\' => escape(chars.next()?, true),
        char if char.is_ascii_alphanumeric() => Some(char.into()),
        char => Some(literal(char)),
    };
    loop {
        out += &item(chars)?;
        if chars.peek() == Some(&'-') && chars.clone().nth(1)? != ']' {
            out.push(chars.next()?);
            out += &item(chars)?;
        }
        if chars.next_if_eq(&']').is_some() {
            return Some(out + "]");
        }
    }
}

fn literal(char: char) -> String {
    format!(r"\x{{{:x}}}", u32::from(char))
}
