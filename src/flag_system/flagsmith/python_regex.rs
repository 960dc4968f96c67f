//! Rewrites a pattern of Python's `re` where fancy-regex would read it differently.

use std::{iter::Peekable, str::Chars};

/// Python's `\s` also takes four control characters.
const SPACE: &str = r"[\s\x1c-\x1f]";
const NOT_SPACE: &str = r"[^\s\x1c-\x1f]";
/// Python's `\w` takes every kind of number, and no combining mark.
const WORD: &str = r"[\p{L}\p{N}_]";
const NOT_WORD: &str = r"[^\p{L}\p{N}_]";

/// `None` for a pattern that Python refuses.
pub fn translate(pattern: &str) -> Option<String> {
    let flags = pattern.strip_prefix("(?").and_then(|rest| rest.split_once(')'));
    let is_multiline = flags
        .is_some_and(|(flags, _)| flags.contains('m') && flags.chars().all(char::is_lowercase));
    let (mut chars, mut out) = (pattern.chars().peekable(), String::new());
    // An automaton has a copy of a class for each count of `{1,255}`, and Unicode's classes are large.
    // An atomic group makes fancy-regex count in a loop instead, and changes nothing for one character.
    let has_count = pattern.contains('{');
    let one_of = |class: String| if has_count { format!("(?>{class})") } else { class };
    while let Some(char) = chars.next() {
        match char {
            '\\' if chars.peek().is_some_and(|next| "dDsSwW".contains(*next)) => {
                out += &one_of(escape(chars.next()?, false)?)
            }
            '\\' => out += &escape(chars.next()?, false)?,
            '[' => out += &one_of(class(&mut chars)?),
            '.' => out += &one_of(".".into()),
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
        'w' => WORD.into(),
        'W' => NOT_WORD.into(),
        'b' if is_in_class => r"\x08".into(),
        'Z' if !is_in_class => r"\z".into(),
        'A' | 'b' | 'B' if !is_in_class => format!(r"\{char}"),
        'a' | 'd' | 'D' | 'f' | 'n' | 'r' | 't' | 'u' | 'U' | 'v' | 'x' | '0'..='9' => {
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
