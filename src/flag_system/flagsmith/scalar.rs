//! A trait's value, read and printed as Python does.

use std::{borrow::Cow, str::FromStr};

use md5::{Digest, Md5};
use serde_json::Value;

#[derive(Clone, Copy)]
pub enum Scalar<'a> {
    Bool(bool),
    Int(i128),
    Float(f64),
    Text(&'a str),
}

impl<'a> Scalar<'a> {
    pub fn of(value: &'a Value) -> Option<Self> {
        match value {
            Value::Bool(value) => Some(Self::Bool(*value)),
            Value::Number(number) => {
                number.as_i128().map(Self::Int).or(number.as_f64().map(Self::Float))
            }
            Value::String(text) => Some(Self::from_text(text)),
            _ => None,
        }
    }

    /// Text that looks like a number is one.
    pub fn from_text(text: &'a str) -> Self {
        let is_digits =
            |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let number = if is_digits(unsigned) {
            text.parse().ok().map(Self::Int)
        } else if unsigned
            .split_once('.')
            .is_some_and(|(whole, rest)| is_digits(whole) && is_digits(rest))
        {
            text.parse().ok().map(Self::Float)
        } else {
            None
        };
        number.unwrap_or(Self::Text(text))
    }

    pub fn number(self) -> Option<f64> {
        match self {
            Self::Bool(value) => Some(f64::from(value)),
            Self::Int(value) => Some(value as f64),
            Self::Float(value) => Some(value),
            Self::Text(_) => None,
        }
    }

    /// What a list is searched for. No float or boolean is ever in one.
    pub fn as_member(self) -> Option<Cow<'a, str>> {
        matches!(self, Self::Int(_) | Self::Text(_)).then(|| self.printed())
    }

    pub fn printed(self) -> Cow<'a, str> {
        match self {
            Self::Bool(value) => if value { "True" } else { "False" }.into(),
            Self::Int(value) => value.to_string().into(),
            Self::Text(text) => text.into(),
            Self::Float(value) => {
                let text = format!("{value:?}");
                let parts = text.split_once('e');
                match parts.and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?))) {
                    Some((digits, power)) => format!("{digits}e{power:+03}").into(),
                    None => text.into(),
                }
            }
        }
    }
}

/// Python's `str`.
pub fn print(value: &Value) -> String {
    match (value, Scalar::of(value)) {
        (Value::String(text), _) => text.clone(),
        (Value::Null, _) => "None".into(),
        (_, Some(scalar)) => scalar.printed().into_owned(),
        (Value::Array(items), _) => {
            format!("[{}]", items.iter().map(repr).collect::<Vec<_>>().join(", "))
        }
        (Value::Object(fields), _) => {
            let pair = |(name, value): (&String, _)| {
                format!("{}: {}", repr(&name.as_str().into()), repr(value))
            };
            format!("{{{}}}", fields.iter().map(pair).collect::<Vec<_>>().join(", "))
        }
        (_, None) => value.to_string(),
    }
}

/// Python's `repr`, but for its escapes of control characters.
fn repr(value: &Value) -> String {
    match value.as_str().map(|text| text.replace('\\', r"\\")) {
        Some(text) if text.contains('\'') && !text.contains('"') => format!("\"{text}\""),
        Some(text) => format!("'{}'", text.replace('\'', r"\'")),
        None => print(value),
    }
}

/// Python's `int` and `float`, which allow space around a number and `_` between its digits.
pub fn parse<T: FromStr>(text: &str) -> Option<T> {
    let is_digit = |at: Option<usize>| {
        at.and_then(|at| text.as_bytes().get(at)).is_some_and(u8::is_ascii_digit)
    };
    let mut underscores = text.match_indices('_').map(|(at, _)| at);
    let is_tidy = underscores.all(|at| is_digit(at.checked_sub(1)) && is_digit(Some(at + 1)));
    text.trim().replace('_', "").parse().ok().filter(|_| is_tidy)
}

/// A place from 0 up to 100 that depends on the two texts alone.
pub fn percentage(salt: &str, subject: &str) -> f64 {
    let mut hash = Md5::new();
    loop {
        [salt, ",", subject].into_iter().for_each(|part| hash.update(part));
        let bucket = u128::from_be_bytes(hash.clone().finalize().into()) % 9999;
        if bucket != 9998 {
            return bucket as f64 / 9998.0 * 100.0;
        }
        hash.update(",");
    }
}
