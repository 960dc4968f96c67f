//! The config file: environments and their keys, sources and webhooks.

mod table;

use std::{collections::BTreeSet, path::PathBuf, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue};
use table::{Field, Problem, Table, after_prefix, resolve};

use super::values;
use crate::{
    access::{Access, ClientKey, Environment},
    change::EnvironmentKey,
    client::{Trust, Url},
    ingest::{Database, Postgres, Relay, Source},
    sync::{Evaluator, EvaluatorKind, Evaluators},
    webhook::Webhook,
};

/// PostgreSQL cuts a longer name short.
const MAX_CHANNEL_BYTES: usize = 63;

#[derive(Clone, Default)]
pub struct ConfigFile {
    pub access: Arc<Access>,
    pub evaluators: Arc<Evaluators>,
    pub sources: Vec<Source>,
    pub webhooks: Vec<Webhook>,
    /// Those that it names with `env:`.
    pub variables: Vec<String>,
}

impl ConfigFile {
    pub fn parse(text: &str) -> Result<Self, String> {
        let file =
            Table::parse(text).and_then(Self::read).map_err(|problem| problem.describe(text))?;
        let names = text.split(['"', '\'']).filter_map(|part| after_prefix(part.trim(), "env:"));
        Ok(Self { variables: names.map(String::from).collect(), ..file })
    }

    /// Whether `new` lacks something of this, as a file that is half written would.
    pub fn is_cut_in(&self, new: &Self) -> bool {
        self.access.is_cut_in(&new.access)
            || self.evaluators.iter().any(|(key, old)| new.evaluators.get(key) != Some(old))
            || self.sources.iter().any(|source| !new.sources.contains(source))
            || self.webhooks.iter().any(|webhook| !new.webhooks.contains(webhook))
    }

    fn read(mut file: Table) -> Result<Self, Problem> {
        file.allow_only(&["environments", "sources", "webhooks"])?;
        let (access, evaluators) = file.optional("environments", environments)?.unwrap_or_default();
        let sources = file
            .optional("sources", |field| field.list(|field| source(field, &access)))?
            .unwrap_or_default();
        let mut names = BTreeSet::new();
        let webhooks = file.optional("webhooks", |field| {
            field.list(|field| webhook(field, &access, &mut names))
        })?;
        Ok(Self {
            access: Arc::new(access),
            evaluators: Arc::new(evaluators),
            sources,
            webhooks: webhooks.unwrap_or_default(),
            variables: Vec::new(),
        })
    }
}

fn environments(field: Field) -> Result<(Access, Evaluators), Problem> {
    let (mut access, mut evaluators) = <(Access, Evaluators)>::default();
    for (key, field) in field.table()?.into_entries("an environment") {
        let key = environment_key(&key).map_err(|cause| field.problem(cause))?;
        if access.environments().any(|known| *known == key) {
            return Err(field.problem("another table is for this environment too"));
        }
        let mut table = field.table()?;
        table.allow_only(&["name", "keys", "private", "evaluator"])?;
        let environment = Environment {
            name: table
                .optional("name", |field| field.parsed(resolve))?
                .unwrap_or_else(|| key.as_str().into()),
            private: table.optional("private", Field::switch)?.unwrap_or(false),
        };
        let mut add_key = |text: &str| match access.add_key(client_key(text)?, &key) {
            true => Ok(()),
            false => Err("this key belongs to another environment too"),
        };
        table.optional("keys", |keys| keys.list::<_, ()>(|field| field.secret(&mut add_key)))?;
        evaluators.extend(table.optional("evaluator", evaluator)?.map(|it| (key.clone(), it)));
        access.add_environment(key, environment);
    }
    Ok((access, evaluators))
}

fn client_key(text: &str) -> Result<ClientKey, &'static str> {
    match after_prefix(text, "sha256:") {
        Some(hex) => ClientKey::from_digest(hex).ok_or("sha256: must be followed by 64 hex digits"),
        None if text.contains(char::is_control) => Err("a key must be one line"),
        None => Ok(ClientKey::new(text.as_bytes())),
    }
}

fn evaluator(field: Field) -> Result<Evaluator, Problem> {
    let mut table = field.table()?;
    table.allow_only(&["kind", "url", "key", "refresh", "ca"])?;
    let kinds = [("flagsmith", EvaluatorKind::Flagsmith), ("ofrep", EvaluatorKind::Ofrep)];
    let kind = table.required("kind", |kind| kind.parsed(|text| values::choice(text, &kinds)))?;
    let headers = match kind {
        EvaluatorKind::Flagsmith => table.required("key", credential("x-environment-key", ""))?,
        EvaluatorKind::Ofrep => {
            table.optional("key", credential("authorization", "Bearer "))?.unwrap_or_default()
        }
    };
    Ok(Evaluator {
        kind,
        url: table.required("url", url)?,
        headers,
        refresh: table.optional("refresh", Field::period)?.unwrap_or(Duration::from_mins(1)),
        trust: trust(&mut table)?,
    })
}

fn source(field: Field, access: &Access) -> Result<Source, Problem> {
    type Reader = fn(Table, &Access) -> Result<Source, Problem>;
    let kinds: [(_, Reader); _] = [("postgres", postgres), ("relay", relay)];
    let mut table = field.table()?;
    table.required("kind", |kind| kind.parsed(|text| values::choice(text, &kinds)))?(table, access)
}

fn postgres(mut table: Table, access: &Access) -> Result<Source, Problem> {
    table.allow_only(&["kind", "url", "channel", "environments"])?;
    let channel = |name: &str| match name.len() <= MAX_CHANNEL_BYTES && !name.contains('\0') {
        true => Ok(name.to_owned()),
        false => Err("PostgreSQL's names have at most 63 bytes, and no NUL"),
    };
    let channel = table.optional("channel", |field| field.secret(channel))?;
    Ok(Source::Postgres(Box::new(Postgres {
        database: table.required("url", |field| field.secret(Database::parse))?,
        channel: channel.unwrap_or_else(|| "flag_changes".into()),
        environments: table.optional("environments", |field| environment_keys(field, access))?,
    })))
}

fn relay(mut table: Table, access: &Access) -> Result<Source, Problem> {
    table.allow_only(&["kind", "url", "environments", "key", "heartbeat", "ca"])?;
    Ok(Source::Relay(Box::new(Relay {
        url: table.required("url", url)?,
        environments: table.required("environments", |field| environment_keys(field, access))?,
        heartbeat: table.optional("heartbeat", Field::period)?.unwrap_or(Duration::from_secs(15)),
        headers: table.optional("key", credential("x-api-key", ""))?.unwrap_or_default(),
        trust: trust(&mut table)?,
    })))
}

fn webhook(
    field: Field,
    access: &Access,
    names: &mut BTreeSet<String>,
) -> Result<Webhook, Problem> {
    let mut table = field.table()?;
    table.allow_only(&["name", "url", "secret", "environments", "actions", "timeout", "ca"])?;
    let name = |text: &str| match names.insert(text.to_owned()) {
        true => values::plain_name(text),
        false => Err("another webhook has this name".into()),
    };
    let secret = |field: Field| field.secret(|secret| Ok::<_, String>(secret.to_owned()));
    let action = |field: Field| Ok(field.text()?.trim().to_lowercase());
    Ok(Webhook {
        name: table.required("name", |field| field.parsed(name))?,
        url: table.required("url", url)?,
        secret: table.optional("secret", secret)?,
        environments: table.optional("environments", |field| environment_keys(field, access))?,
        actions: table.optional("actions", |field| filter(field, action))?,
        timeout: table.optional("timeout", Field::period)?.unwrap_or(Duration::from_secs(10)),
        trust: trust(&mut table)?,
    })
}

fn environment_key(text: &str) -> Result<EnvironmentKey, String> {
    EnvironmentKey::new(&resolve(text)?).map_err(|cause| cause.to_string())
}

/// Each entry is an environment's key or its name.
fn environment_keys(field: Field, access: &Access) -> Result<BTreeSet<EnvironmentKey>, Problem> {
    let listed = filter(field, |field| field.parsed(environment_key))?;
    Ok(listed.into_iter().flat_map(|key| access.keys_for(key)).collect())
}

/// An empty list could mean all or none, so it is refused.
fn filter<T: Ord>(
    field: Field,
    read: impl Fn(Field) -> Result<T, Problem>,
) -> Result<BTreeSet<T>, Problem> {
    let empty = field.problem("is empty; list at least one");
    Some(field.list::<_, BTreeSet<T>>(read)?).filter(|set| !set.is_empty()).ok_or(empty)
}

fn url(field: Field) -> Result<Url, Problem> {
    field.secret(str::parse)
}

fn credential(
    header: &'static str,
    scheme: &'static str,
) -> impl Fn(Field) -> Result<HeaderMap, Problem> {
    move |field| {
        let value = |key: &str| HeaderValue::try_from(format!("{scheme}{key}"));
        let mut value = field.secret(|key| value(key).or(Err("a key must be one line")))?;
        value.set_sensitive(true);
        Ok(HeaderMap::from_iter([(HeaderName::from_static(header), value)]))
    }
}

fn trust(table: &mut Table) -> Result<Trust, Problem> {
    let own = |field: Field| field.secret(|path| Trust::new(Some(&PathBuf::from(path))));
    match table.optional("ca", own)? {
        Some(trust) => Ok(trust),
        None => Trust::new(None).map_err(|cause| table.problem(cause)),
    }
}
