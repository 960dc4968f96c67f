//! Reads TOML so that every error has its line. None quotes a value, which may be a secret.

use std::{ops::Range, time::Duration};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::settings::{placeholder, values};

pub struct Problem {
    offset: usize,
    cause: String,
}

impl Problem {
    fn at(span: Range<usize>, cause: String) -> Self {
        Self { offset: span.start, cause }
    }

    pub fn describe(&self, text: &str) -> String {
        let breaks = text.bytes().take(self.offset).filter(|byte| *byte == b'\n').count();
        format!("line {}: {}", breaks + 1, self.cause)
    }
}

pub struct Table<'a> {
    entries: DeTable<'a>,
    span: Range<usize>,
}

/// A value, and the name of the setting that it is for.
pub struct Field<'a> {
    name: &'static str,
    value: Spanned<DeValue<'a>>,
}

impl<'a> Table<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Problem> {
        let spoilt = |line: &str| line.split('#').next()?.find(char::REPLACEMENT_CHARACTER);
        let mut offset = 0;
        for line in text.split_inclusive('\n') {
            if spoilt(line).is_some() {
                return Err(Problem { offset, cause: "save the file as UTF-8".into() });
            }
            offset += line.len();
        }
        let table = DeTable::parse(text).map_err(|error| {
            Problem::at(error.span().unwrap_or_default(), error.message().to_owned())
        })?;
        Ok(Self { span: table.span(), entries: table.into_inner() })
    }

    /// A misspelt `private` must not leave an environment open.
    pub fn allow_only(&self, known: &[&str]) -> Result<(), Problem> {
        let unknown = self.entries.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        unknown.min_by_key(|key| key.span().start).map_or(Ok(()), |key| {
            let is_table = matches!(self.entries[key].get_ref(), DeValue::Table(_));
            let hint = if is_table { ", or put quotes around a name that has a dot" } else { "" };
            let cause = format!("unknown key {:?}; use {}{hint}", key.get_ref(), known.join(", "));
            Err(Problem::at(key.span(), cause))
        })
    }

    pub fn optional<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(Field<'a>) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.entries.remove(name).map(|value| read(Field { name, value })).transpose()
    }

    pub fn required<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(Field<'a>) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        self.optional(name, read)?.ok_or_else(|| self.problem(format!("{name} is required")))
    }

    /// For a table whose keys are the user's own. They come in the file's order.
    pub fn into_entries(self, name: &'static str) -> Vec<(String, Field<'a>)> {
        let mut entries: Vec<_> = self.entries.into_iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let named = entries.into_iter();
        named.map(|(key, value)| (key.into_inner().into_owned(), Field { name, value })).collect()
    }

    pub fn problem(&self, cause: impl ToString) -> Problem {
        Problem::at(self.span.clone(), cause.to_string())
    }
}

impl<'a> Field<'a> {
    pub fn problem(&self, cause: impl ToString) -> Problem {
        Problem::at(self.value.span(), format!("{}: {}", self.name, cause.to_string()))
    }

    pub fn table(self) -> Result<Table<'a>, Problem> {
        let (span, problem) = (self.value.span(), self.problem("expected a table"));
        match self.value.into_inner() {
            DeValue::Table(entries) => Ok(Table { entries, span }),
            _ => Err(problem),
        }
    }

    /// A single value counts as a list of one.
    pub fn list<T, C: FromIterator<T>>(
        self,
        mut read: impl FnMut(Self) -> Result<T, Problem>,
    ) -> Result<C, Problem> {
        let items = match self.value.get_ref() {
            DeValue::Array(items) => items.to_vec(),
            _ => vec![self.value],
        };
        items.into_iter().map(|value| read(Self { name: self.name, value })).collect()
    }

    /// A number counts as its digits.
    pub fn text(self) -> Result<String, Problem> {
        self.parsed(|text| Ok::<_, String>(text.to_owned()))
    }

    pub fn parsed<T, E: ToString>(
        self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, Problem> {
        let text = match self.value.get_ref() {
            DeValue::String(text) => text.as_ref(),
            DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
            DeValue::Float(number) => number.as_str(),
            DeValue::Boolean(true) => "true",
            DeValue::Boolean(false) => "false",
            _ => return Err(self.problem("expected text in quotes")),
        };
        if text.trim().is_empty() {
            return Err(self.problem("is empty"));
        }
        parse(text).map_err(|cause| self.problem(cause))
    }

    /// Text, or `env:NAME` for the text in that variable.
    pub fn secret<T, E: ToString>(
        self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, Problem> {
        self.parsed(|text| parse(&resolve(text.trim())?).map_err(|cause| cause.to_string()))
    }

    pub fn switch(self) -> Result<bool, Problem> {
        self.parsed(|text| values::choice(text, &[("true", true), ("false", false)]))
    }

    pub fn period(self) -> Result<Duration, Problem> {
        self.parsed(values::period)
    }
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
