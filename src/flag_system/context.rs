//! Whom to evaluate the flags for.

use std::{collections::BTreeMap, fmt::Write};

use serde_json::{Map, Value};

const MAX_FIELDS: usize = 256;

#[derive(Default)]
pub struct Context {
    pub user_id: Option<String>,
    /// Sorted by name, with those from `custom` among them.
    scalars: Box<[(String, Value)]>,
    /// Lists and objects, as JSON. Parsed, they can take a hundred times the room.
    nested: Box<[(String, String)]>,
}

impl Context {
    pub fn new(mut fields: Map<String, Value>) -> Result<Self, &'static str> {
        let user_id = match fields.remove("user_id") {
            None | Some(Value::Null) => None,
            Some(Value::String(id)) => Some(id).filter(|id| !id.is_empty()),
            Some(Value::Number(id)) => Some(id.to_string()),
            Some(_) => return Err("user_id must be text or a number"),
        };
        match fields.remove("custom") {
            Some(Value::Object(custom)) => fields.extend(custom),
            other => fields.extend(other.map(|value| ("custom".to_owned(), value))),
        }
        if fields.len() > MAX_FIELDS {
            return Err("a context may have 256 fields, with those in custom");
        }
        fields.sort_keys();
        let (nested, scalars): (Vec<_>, Vec<_>) =
            fields.into_iter().partition(|(_, value)| value.is_array() || value.is_object());
        let nested = nested.into_iter().map(|(name, value)| (name, value.to_string())).collect();
        Ok(Self { user_id, scalars: scalars.into(), nested })
    }

    /// Every field is a trait, whatever its name.
    pub fn of_traits(traits: BTreeMap<String, Value>) -> Self {
        Self { scalars: traits.into_iter().collect(), ..Self::default() }
    }

    /// In the order of their names, without those that are null.
    pub fn scalars(&self) -> impl Iterator<Item = (&str, &Value)> {
        let present = self.scalars.iter().filter(|(_, value)| !value.is_null());
        present.map(|(name, value)| (name.as_str(), value))
    }

    pub fn scalar(&self, name: &str) -> Option<&Value> {
        let index = self.scalars.binary_search_by(|(field, _)| field.as_str().cmp(name)).ok()?;
        Some(&self.scalars[index].1)
    }

    pub fn fields(&self) -> Map<String, Value> {
        let parse = |(name, json): &(String, String)| Some((name.clone(), json.parse().ok()?));
        self.scalars.iter().cloned().chain(self.nested.iter().filter_map(parse)).collect()
    }

    /// `user=u_42 plan=premium`
    pub fn summary(&self) -> String {
        let mut summary = format!("user={}", self.user_id.as_deref().unwrap_or("anonymous"));
        for (name, value) in &self.scalars {
            match value {
                Value::String(text) => write!(summary, " {name}={text}").ok(),
                Value::Bool(_) | Value::Number(_) => write!(summary, " {name}={value}").ok(),
                _ => None,
            };
        }
        summary
    }
}
