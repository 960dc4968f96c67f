//! The shape of the config file, as serde reads it. Values are checked afterwards, in `file.rs`.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::lenient::{Field, List, Text};

pub type Headers = BTreeMap<String, Field>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileTable {
    #[serde(default)]
    pub environments: BTreeMap<String, Spanned<EnvironmentTable>>,
    pub sources: Option<List<SourceTable>>,
    pub webhooks: Option<List<WebhookTable>>,
}

/// A misspelt `private` must not leave an environment open, so no table takes an unknown key.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct EnvironmentTable {
    pub name: Option<Field>,
    pub keys: Option<List<Text>>,
    pub private: Option<Field>,
    pub evaluator: Option<Spanned<EvaluatorTable>>,
    pub upstream: Option<Spanned<UpstreamTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct UpstreamTable {
    pub kind: Option<Field>,
    pub url: Option<Field>,
    pub key: Option<Field>,
    pub poll: Option<Field>,
    pub identities: Option<Field>,
    pub webhook_secret: Option<Field>,
    pub fetch_mode: Option<Field>,
    pub ca: Option<Field>,
    pub headers: Option<Headers>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct EvaluatorTable {
    pub kind: Option<Field>,
    pub url: Option<Field>,
    pub key: Option<Field>,
    pub refresh: Option<Field>,
    pub ca: Option<Field>,
    pub headers: Option<Headers>,
}

/// The keys of both kinds of source.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct SourceTable {
    pub kind: Option<Field>,
    pub url: Option<Field>,
    pub environments: Option<List<Text>>,
    pub channel: Option<Field>,
    pub key: Option<Field>,
    pub heartbeat: Option<Field>,
    pub ca: Option<Field>,
    pub headers: Option<Headers>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct WebhookTable {
    pub name: Option<Field>,
    pub url: Option<Field>,
    pub secret: Option<Field>,
    pub environments: Option<List<Text>>,
    pub actions: Option<List<Text>>,
    pub timeout: Option<Field>,
    pub retries: Option<Field>,
    pub ca: Option<Field>,
    pub headers: Option<Headers>,
}
