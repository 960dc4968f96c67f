//! The config file: environments and their keys, sources and webhooks.

mod endpoint;
mod lenient;
mod reader;
mod tables;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use endpoint::{credential, trust};
use lenient::{List, Text, items};
use reader::{Reader, after_prefix, or_variable, resolve};
use tables::{
    EnvironmentTable, EvaluatorTable, FileTable, SourceTable, UpstreamTable, WebhookTable,
};

use super::{upstreams, values};
use crate::{
    access::{Access, ClientKey, Environment},
    change::EnvironmentKey,
    flag_system::{UpstreamKind, UpstreamOptions},
    ingest::{Database, Postgres, Relay, Source},
    mirror::{ServerKey, Upstream},
    values::{Evaluator, EvaluatorKind, Evaluators},
    webhook::Webhook,
};

/// PostgreSQL cuts a longer name short.
const MAX_CHANNEL_BYTES: usize = 63;
/// Over a week, which is as long as NATS keeps a waiting change.
const MAX_RETRIES: usize = 100_000;

#[derive(Clone, Default)]
pub struct ConfigFile {
    pub access: Arc<Access>,
    pub evaluators: Arc<Evaluators>,
    pub upstreams: Vec<Upstream>,
    pub sources: Vec<Source>,
    pub webhooks: Vec<Webhook>,
    /// Those that it names with `env:`.
    pub variables: Vec<String>,
}

impl ConfigFile {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (file, table): (_, FileTable) = Reader::parse(text)?;
        let (mut access, mut evaluators, mut upstreams) = <(Access, Evaluators, Vec<_>)>::default();
        let mut environments: Vec<_> = table.environments.into_iter().collect();
        environments.sort_by_key(|(_, table)| table.span().start);
        for (key, table) in environments {
            let (reader, mut table) = (file.enter(table.span()), table.into_inner());
            let key = environment_key(&key).map_err(|cause| reader.error(cause))?;
            if let Some(table) = table.evaluator.take() {
                evaluators
                    .insert(key.clone(), evaluator(file.enter(table.span()), table.into_inner())?);
            }
            if let Some(table) = table.upstream.take() {
                upstreams.push(upstream(
                    file.enter(table.span()),
                    table.into_inner(),
                    &key,
                    &upstreams,
                )?);
            }
            add_environment(reader, key, table, &mut access)?;
        }

        let sources = table.sources.into_iter().flat_map(items);
        let sources =
            sources.map(|table| source(file.enter(table.span()), table.into_inner(), &access));
        let sources = sources.collect::<Result<_, _>>()?;
        let mut webhooks = Vec::new();
        for table in table.webhooks.into_iter().flat_map(items) {
            webhooks.push(webhook(
                file.enter(table.span()),
                table.into_inner(),
                &access,
                &webhooks,
            )?);
        }
        let names = text.split(['"', '\'']).filter_map(|part| after_prefix(part.trim(), "env:"));
        let variables = names.map(String::from).collect();
        Ok(Self {
            access: access.into(),
            evaluators: evaluators.into(),
            upstreams,
            sources,
            webhooks,
            variables,
        })
    }

    /// What works, but may not be what was meant.
    pub fn warnings(&self) -> Vec<String> {
        let evaluators = self.evaluators.values().filter_map(|it| it.url.plain_http_warning(false));
        let upstreams = self.upstreams.iter().filter_map(|it| it.url.plain_http_warning(true));
        let webhooks =
            self.webhooks.iter().filter_map(|it| it.url.plain_http_warning(it.secret.is_some()));
        let sources = self.sources.iter().flat_map(|source| match source {
            Source::Postgres(postgres) => postgres.database.warnings.clone(),
            Source::Relay(relay) => relay.url.plain_http_warning(false).into_iter().collect(),
        });
        evaluators
            .chain(upstreams)
            .chain(webhooks)
            .chain(sources)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// Whether `new` lacks something of this, as a file that is half written would.
    pub fn loses_in(&self, new: &Self) -> bool {
        self.access.loses_in(&new.access)
            || self.evaluators.iter().any(|(key, old)| new.evaluators.get(key) != Some(old))
            || self.upstreams.iter().any(|upstream| !new.upstreams.contains(upstream))
            || self.sources.iter().any(|source| !new.sources.contains(source))
            || self.webhooks.iter().any(|webhook| !new.webhooks.contains(webhook))
    }
}

fn add_environment(
    reader: Reader,
    key: EnvironmentKey,
    table: EnvironmentTable,
    access: &mut Access,
) -> Result<(), String> {
    if access.environments().any(|known| *known == key) {
        return Err(reader.error("another table is for this environment too"));
    }
    let switch = |text: &str| values::choice(text, &[("true", true), ("false", false)]);
    let environment = Environment {
        name: reader.optional("name", table.name, resolve)?.unwrap_or_else(|| key.as_str().into()),
        private: reader.optional("private", table.private, switch)?.unwrap_or(false),
    };
    for field in table.keys.into_iter().flat_map(items) {
        let add = |text: &str| match access.add_key(client_key(text)?, &key) {
            true => Ok(()),
            false => Err("this key belongs to another environment too"),
        };
        reader.required("keys", Some(field), or_variable(add))?;
    }
    access.add_environment(key, environment);
    Ok(())
}

fn evaluator(reader: Reader, table: EvaluatorTable) -> Result<Evaluator, String> {
    let kinds = [("flagsmith", EvaluatorKind::Flagsmith), ("ofrep", EvaluatorKind::Ofrep)];
    let kind = reader.required("kind", table.kind, |text| values::choice(text, &kinds))?;
    let key = match kind {
        EvaluatorKind::Flagsmith => {
            Some(reader.required("key", table.key, credential("x-environment-key", ""))?)
        }
        EvaluatorKind::Ofrep => {
            reader.optional("key", table.key, credential("authorization", "Bearer "))?
        }
    };
    Ok(Evaluator {
        kind,
        url: endpoint::url(reader, table.url, table.headers, key)?,
        refresh: reader.period("refresh", table.refresh, Duration::from_mins(1))?,
        trust: trust(reader, table.ca)?,
    })
}

fn upstream(
    reader: Reader,
    table: UpstreamTable,
    environment: &EnvironmentKey,
    others: &[Upstream],
) -> Result<Upstream, String> {
    if environment.as_str().starts_with("ser.") {
        return Err(
            reader.error("name the table after the client-side key, not the server-side one")
        );
    }
    let kind =
        reader.required("kind", table.kind, |text| values::choice(text, &UpstreamKind::ALL))?;
    let only_for = |owner| {
        move |text: &str| match kind == owner {
            true => resolve(text.trim()),
            false => Err("an upstream of this kind has no such setting".to_owned()),
        }
    };
    let (flagsmith, unleash) = (only_for(UpstreamKind::Flagsmith), only_for(UpstreamKind::Unleash));
    let options = UpstreamOptions {
        identities: reader
            .optional("identities", table.identities, |it| upstreams::identities(&flagsmith(it)?))?
            .unwrap_or_default(),
        webhook_secret: reader.optional("webhook_secret", table.webhook_secret, flagsmith)?,
        moves_sdks_to_stream: reader
            .optional("fetch_mode", table.fetch_mode, |it| upstreams::fetch_mode(&unleash(it)?))?
            .unwrap_or_default(),
    };
    let key = |text: &str| match ServerKey::new(kind, text)? {
        key if others.iter().any(|other| other.key == key) => {
            Err("another environment's upstream has this key".to_owned())
        }
        key => Ok(key),
    };
    Ok(Upstream {
        environment: Some(environment.clone()),
        url: endpoint::url(reader, table.url, table.headers, None)?,
        key: reader.required("key", table.key, or_variable(key))?,
        poll: reader.optional("poll", table.poll, values::period)?,
        options,
        trust: trust(reader, table.ca)?,
    })
}

fn source(reader: Reader, mut table: SourceTable, access: &Access) -> Result<Source, String> {
    type ReadSource = fn(Reader, SourceTable, &Access) -> Result<Source, String>;
    let kinds: [(_, ReadSource); _] = [("postgres", postgres), ("relay", relay)];
    reader.required("kind", table.kind.take(), |text| values::choice(text, &kinds))?(
        reader, table, access,
    )
}

fn postgres(reader: Reader, table: SourceTable, access: &Access) -> Result<Source, String> {
    let header = table.headers.and_then(|headers| headers.into_values().next());
    for (name, field) in
        [("key", table.key), ("heartbeat", table.heartbeat), ("ca", table.ca), ("headers", header)]
    {
        reader.optional(name, field, |_| Err::<(), _>("only a relay has this setting"))?;
    }
    let channel = |name: &str| match name.len() <= MAX_CHANNEL_BYTES && !name.contains('\0') {
        true => Ok(name.to_owned()),
        false => Err("PostgreSQL's names have at most 63 bytes, and no NUL"),
    };
    let channel = reader.optional("channel", table.channel, or_variable(channel))?;
    Ok(Source::Postgres(Box::new(Postgres {
        database: reader.required("url", table.url, or_variable(Database::parse))?,
        channel: channel.unwrap_or_else(|| "flag_changes".into()),
        environments: environment_keys(reader, table.environments, access)?,
    })))
}

fn relay(reader: Reader, table: SourceTable, access: &Access) -> Result<Source, String> {
    reader
        .optional("channel", table.channel, |_| Err::<(), _>("only PostgreSQL has this setting"))?;
    let key = reader.optional("key", table.key, credential("x-api-key", ""))?;
    Ok(Source::Relay(Box::new(Relay {
        url: endpoint::url(reader, table.url, table.headers, key)?,
        environments: environment_keys(reader, table.environments, access)?
            .ok_or_else(|| reader.missing("environments"))?,
        heartbeat: reader.period("heartbeat", table.heartbeat, Duration::from_secs(15))?,
        trust: trust(reader, table.ca)?,
    })))
}

fn webhook(
    reader: Reader,
    table: WebhookTable,
    access: &Access,
    others: &[Webhook],
) -> Result<Webhook, String> {
    let name = |text: &str| match others.iter().any(|other| other.name == text) {
        false => values::plain_name(text),
        true => Err("another webhook has this name".into()),
    };
    let action = |text: &str| Ok::<_, String>(text.trim().to_lowercase());
    Ok(Webhook {
        name: reader.required("name", table.name, name)?,
        url: endpoint::url(reader, table.url, table.headers, None)?,
        secret: reader.optional("secret", table.secret, or_variable(str::parse))?,
        environments: environment_keys(reader, table.environments, access)?,
        actions: reader.filter("actions", table.actions, action)?,
        timeout: reader.period("timeout", table.timeout, Duration::from_secs(10))?,
        retries: reader
            .optional("retries", table.retries, |text| values::count(text, 0..=MAX_RETRIES))?
            .map_or(Webhook::DEFAULT_RETRIES, |count| count as u32),
        trust: trust(reader, table.ca)?,
    })
}

fn client_key(text: &str) -> Result<ClientKey, &'static str> {
    match after_prefix(text, "sha256:") {
        Some(hex) => ClientKey::from_digest(hex).ok_or("sha256: must be followed by 64 hex digits"),
        None if text.contains(char::is_control) => Err("a key must be one line"),
        None => Ok(ClientKey::new(text.as_bytes())),
    }
}

fn environment_key(text: &str) -> Result<EnvironmentKey, String> {
    EnvironmentKey::new(&resolve(text)?).map_err(|cause| cause.to_string())
}

/// Each entry is an environment's key or its name.
fn environment_keys(
    reader: Reader,
    list: Option<List<Text>>,
    access: &Access,
) -> Result<Option<BTreeSet<EnvironmentKey>>, String> {
    let listed = reader.filter("environments", list, environment_key)?;
    Ok(listed.map(|listed| listed.into_iter().flat_map(|key| access.keys_for(key)).collect()))
}
