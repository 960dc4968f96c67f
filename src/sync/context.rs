//! Whom to evaluate the flags for.

use std::fmt::Write;

use serde_json::{Map, Value};

pub struct Context {
    pub user_id: Option<String>,
    /// Sorted by name, with those from `custom` among them.
    fields: Box<[(String, Value)]>,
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
        fields.sort_keys();
        Ok(Self { user_id, fields: fields.into_iter().collect() })
    }

    pub fn field(&self, name: &str) -> Option<&Value> {
        let index = self.fields.binary_search_by(|(field, _)| field.as_str().cmp(name)).ok()?;
        Some(&self.fields[index].1)
    }

    pub fn fields(&self) -> impl Iterator<Item = (String, Value)> {
        self.fields.iter().cloned()
    }

    /// `user=u_42 plan=premium`
    pub fn summary(&self) -> String {
        let mut summary = format!("user={}", self.user_id.as_deref().unwrap_or("anonymous"));
        for (name, value) in &self.fields {
            match value {
                Value::String(text) => write!(summary, " {name}={text}").ok(),
                Value::Bool(_) | Value::Number(_) => write!(summary, " {name}={value}").ok(),
                _ => None,
            };
        }
        summary
    }
}
