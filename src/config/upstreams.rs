//! The upstreams that are given by variables, without a config file.

use std::time::Duration;

use super::{
    flags::ServeFlags,
    problems::{Problems, files},
    values::{self, given},
};
use crate::{
    flag_system::{IdentityMode, UpstreamKind, UpstreamOptions},
    mirror::{ServerKey, Upstream},
    outbound::{Trust, Url},
    support::{files::Files, placeholder, reloading::Reloading},
};

const MAX_KEYS: usize = 256;

/// All that the mirrors of one flag API have in common, and their keys.
pub struct UpstreamVariables {
    pub keys: Reloading<Vec<ServerKey>>,
    pub url: Url,
    poll: Option<Duration>,
    options: UpstreamOptions,
    trust: Trust,
}

/// One flag API's variables, as they were typed.
struct Given<'a> {
    kind: UpstreamKind,
    url: &'a Option<String>,
    keys: &'a Option<String>,
    keys_file: &'a Option<String>,
    parse_file: fn(&[String]) -> Result<Vec<ServerKey>, String>,
}

impl UpstreamVariables {
    pub fn upstream_for(&self, key: ServerKey) -> Upstream {
        let Self { url, poll, options, trust, .. } = self;
        Upstream {
            environment: None,
            url: url.clone(),
            key,
            poll: *poll,
            options: options.clone(),
            trust: trust.clone(),
        }
    }
}

pub fn are_given(flags: &ServeFlags) -> bool {
    all_given(flags).next().is_some()
}

pub fn read(flags: &ServeFlags, problems: &mut Problems) -> Vec<UpstreamVariables> {
    let poll = problems.read("FLAGCAST_POLL", &flags.poll, values::period);
    let secret = |text: &str| Ok(placeholder::refuse(text)?.to_owned());
    let flagsmith = UpstreamOptions {
        identities: problems
            .read("FLAGCAST_FLAGSMITH_IDENTITIES", &flags.flagsmith_identities, identities)
            .unwrap_or_default(),
        webhook_secret: problems.read(
            "FLAGCAST_FLAGSMITH_WEBHOOK_SECRET",
            &flags.flagsmith_webhook_secret,
            secret,
        ),
        ..UpstreamOptions::default()
    };
    let unleash = UpstreamOptions {
        moves_sdks_to_stream: problems
            .read("FLAGCAST_UNLEASH_FETCH_MODE", &flags.unleash_fetch_mode, fetch_mode)
            .unwrap_or_default(),
        ..UpstreamOptions::default()
    };
    let read_one = |typed: Given| {
        let [url_name, keys_name] = typed.kind.variables();
        if given(typed.url).is_none() {
            problems
                .add(url_name, format!("is needed with {keys_name}; give the flag API's base URL"));
        }
        let url =
            problems.read(url_name, typed.url, |text| Ok(placeholder::refuse(text)?.parse()?));
        let (keys, trust) = (keys(&typed, problems), problems.note(url_name, Trust::new(None)));
        let options = if typed.kind == UpstreamKind::Flagsmith { &flagsmith } else { &unleash };
        Some(UpstreamVariables {
            keys: keys?,
            url: url?,
            poll,
            options: options.clone(),
            trust: trust?,
        })
    };
    all_given(flags).filter_map(read_one).collect()
}

pub fn identities(text: &str) -> Result<IdentityMode, String> {
    use IdentityMode::{Auto, Forward, Local};
    values::choice(text, &[("auto", Auto), ("forward", Forward), ("local", Local)])
}

pub fn fetch_mode(text: &str) -> Result<bool, String> {
    values::choice(text, &[("polling", false), ("streaming", true)])
}

fn all_given(flags: &ServeFlags) -> impl Iterator<Item = Given<'_>> {
    let flagsmith = Given {
        kind: UpstreamKind::Flagsmith,
        url: &flags.flagsmith_url,
        keys: &flags.flagsmith_keys,
        keys_file: &flags.flagsmith_keys_file,
        parse_file: |files| parse_keys(UpstreamKind::Flagsmith, &files[0]),
    };
    let unleash = Given {
        kind: UpstreamKind::Unleash,
        url: &flags.unleash_url,
        keys: &flags.unleash_tokens,
        keys_file: &flags.unleash_tokens_file,
        parse_file: |files| parse_keys(UpstreamKind::Unleash, &files[0]),
    };
    [flagsmith, unleash]
        .into_iter()
        .filter(|it| [it.url, it.keys, it.keys_file].into_iter().any(|it| given(it).is_some()))
}

fn keys(typed: &Given, problems: &mut Problems) -> Option<Reloading<Vec<ServerKey>>> {
    let [url_name, name] = typed.kind.variables();
    let outcome = match (given(typed.keys), given(typed.keys_file)) {
        (Some(keys), None) => parse_keys(typed.kind, keys).map(Reloading::fixed),
        (None, Some(path)) => {
            let file = files("upstream's keys", vec![path.into()], typed.parse_file);
            let removes = |old: &Vec<_>, new: &Vec<_>| old.iter().any(|key| !new.contains(key));
            return problems.note(&format!("{name}_FILE"), Files { removes, ..file }.follow());
        }
        (Some(_), Some(_)) => Err(format!("is set, and so is {name}_FILE; keep one")),
        (None, None) => Err(format!(
            "is needed with {url_name}; give a server-side key or backend token for each environment"
        )),
    };
    problems.note(name, outcome)
}

/// People part them by commas, spaces or lines, and paste them with quotes, brackets or `Bearer`.
fn parse_keys(kind: UpstreamKind, text: &str) -> Result<Vec<ServerKey>, String> {
    let is_separator = |char: char| char.is_whitespace() || ",;\"'\u{feff}\u{200b}".contains(char);
    let words = placeholder::refuse(text.trim())?.split(is_separator).map(without_brackets);
    let words = words.filter(|word| !word.is_empty() && !word.eq_ignore_ascii_case("bearer"));
    let parse = |(index, word)| {
        ServerKey::new(kind, word).map_err(|cause| format!("key {}: {cause}", index + 1))
    };
    let keys: Vec<_> = words.enumerate().map(parse).collect::<Result<_, _>>()?;
    match keys.len() {
        0 => Err("names no key".into()),
        1..=MAX_KEYS => Ok(keys),
        _ => Err("has over 256 keys".into()),
    }
}

/// Unleash's token for several projects begins with `[]:`, and keeps that.
fn without_brackets(word: &str) -> &str {
    word.find("[]:")
        .map_or(word.trim_start_matches('['), |start| &word[start..])
        .trim_end_matches(']')
}
