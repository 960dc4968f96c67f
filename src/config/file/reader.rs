//! Checks the values of the config file. Every error has its line, and none quotes a value, which
//! may be a secret.

use std::{collections::BTreeSet, fmt::Display, ops::Range, time::Duration};

use serde::de::DeserializeOwned;

use super::lenient::{Field, List, Text, items};
use crate::{config::values, support::placeholder};

/// The file's text, and the place in it of the table that is being read.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    text: &'a str,
    table_start: usize,
}

impl<'a> Reader<'a> {
    pub fn parse<T: DeserializeOwned>(text: &'a str) -> Result<(Self, T), String> {
        let reader = Self { text, table_start: 0 };
        let is_garbled = |line: &str| {
            line.split('#').next().unwrap_or(line).contains(char::REPLACEMENT_CHARACTER)
        };
        if let Some(index) = text.lines().position(is_garbled) {
            return Err(format!("line {}: save the file as UTF-8", index + 1));
        }
        let table = toml::from_str(text).map_err(|error| reader.explain(&error))?;
        Ok((reader, table))
    }

    /// serde's own words would quote a value of the wrong type.
    fn explain(self, error: &toml::de::Error) -> String {
        let (start, message) = (error.span().unwrap_or_default().start, error.message());
        let (found, expected) = message.rsplit_once(", expected ").unwrap_or((message, ""));
        if let Some(key) = found.strip_prefix("unknown field ") {
            let known = expected.trim_start_matches("one of ").replace('`', "");
            let follows_dot = self.text.get(..start).is_some_and(|before| before.ends_with('.'));
            let hint =
                if follows_dot { ", or put quotes around a name that has a dot" } else { "" };
            self.error_at(
                start,
                format!("unknown key {:?}; use {known}{hint}", key.trim_matches('`')),
            )
        } else if found.starts_with("invalid type") || found.starts_with("invalid value") {
            self.error_at(start, format!("expected {}", expected.replace("a map", "a table")))
        } else {
            self.error_at(start, message)
        }
    }

    /// For the table at this place.
    pub fn enter(self, table: Range<usize>) -> Self {
        Self { table_start: table.start, ..self }
    }

    pub fn error(self, cause: impl Display) -> String {
        self.error_at(self.table_start, cause)
    }

    fn error_at(self, offset: usize, cause: impl Display) -> String {
        let breaks = self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        format!("line {}: {cause}", breaks + 1)
    }

    pub fn optional<T, E: Display>(
        self,
        name: &str,
        field: Option<Field>,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, String> {
        let Some(field) = field else { return Ok(None) };
        let refuse =
            |cause: &dyn Display| self.error_at(field.span().start, format!("{name}: {cause}"));
        let text = match field.get_ref() {
            Text::Quoted(text) => text.clone(),
            Text::Number(_) => self.text[field.span()].replace('_', ""),
            Text::Boolean(value) => value.to_string(),
            Text::Other(_) => return Err(refuse(&"expected text in quotes")),
        };
        if text.trim().is_empty() {
            return Err(refuse(&"is empty"));
        }
        parse(&text).map(Some).map_err(|cause| refuse(&cause))
    }

    pub fn required<T, E: Display>(
        self,
        name: &str,
        field: Option<Field>,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, String> {
        self.optional(name, field, parse)?.ok_or_else(|| self.missing(name))
    }

    pub fn missing(self, name: &str) -> String {
        self.error(format!("{name} is required"))
    }

    pub fn period(
        self,
        name: &str,
        field: Option<Field>,
        default: Duration,
    ) -> Result<Duration, String> {
        Ok(self.optional(name, field, values::period)?.unwrap_or(default))
    }

    /// An empty list could mean all or none, so it is refused.
    pub fn filter<T: Ord, E: Display>(
        self,
        name: &str,
        list: Option<List<Text>>,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<BTreeSet<T>>, String> {
        let Some(list) = list else { return Ok(None) };
        let empty =
            self.error_at(list.span().start, format!("{name}: is empty; list at least one"));
        let parsed = items(list).into_iter().map(|item| self.required(name, Some(item), &parse));
        let set: BTreeSet<T> = parsed.collect::<Result<_, _>>()?;
        if set.is_empty() { Err(empty) } else { Ok(Some(set)) }
    }
}

/// Lets a value be given as `env:NAME`.
pub fn or_variable<T, E: Display>(
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> impl FnOnce(&str) -> Result<T, String> {
    |text| parse(&resolve(text.trim())?).map_err(|cause| cause.to_string())
}

/// The text in the variable, for `env:NAME`. Any other text stays as it is.
pub fn resolve(text: &str) -> Result<String, String> {
    let Some(name) = after_prefix(text.trim(), "env:") else {
        return match placeholder::is_in(text) {
            true => Err("this is a placeholder that nothing has replaced; to read a variable, \
                         write \"env:NAME\""
                .into()),
            false => Ok(text.to_owned()),
        };
    };
    let value = std::env::var(name).ok().filter(|value| !value.trim().is_empty());
    let value = value.ok_or_else(|| format!("the variable {name} is not set"))?;
    match placeholder::refuse(value.trim()) {
        Ok(value) => Ok(value.to_owned()),
        Err(cause) => Err(format!("the variable {name} {cause}")),
    }
}

pub fn after_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest.trim())
}
