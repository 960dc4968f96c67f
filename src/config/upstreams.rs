//! The upstreams that are given by variables, without a config file.

use super::{
    flags::ServeFlags,
    problems::{Problems, files},
    values::{self, given},
};
use crate::{
    client::{Trust, Url},
    mirror::{Identities, ServerKey, Upstream},
    support::{files::Files, placeholder, reloading::Reloading},
};

const URL: &str = "FLAGCAST_FLAGSMITH_URL";
const KEYS: &str = "FLAGCAST_FLAGSMITH_KEYS";
const KEYS_FILE: &str = "FLAGCAST_FLAGSMITH_KEYS_FILE";
const MAX_KEYS: usize = 256;

/// All that the mirrors of `FLAGCAST_FLAGSMITH_KEYS` have in common, and the keys.
pub struct FlagsmithVariables {
    pub keys: Reloading<Vec<ServerKey>>,
    pub warning: Option<String>,
    pub upstream_for: Box<dyn Fn(ServerKey) -> Upstream + Send + Sync>,
}

pub fn are_given(flags: &ServeFlags) -> bool {
    [&flags.flagsmith_url, &flags.flagsmith_keys, &flags.flagsmith_keys_file]
        .into_iter()
        .any(|it| given(it).is_some())
}

pub fn read(flags: &ServeFlags, problems: &mut Problems) -> Option<FlagsmithVariables> {
    let poll = problems.read("FLAGCAST_POLL", &flags.poll, values::period);
    let identities =
        problems.read("FLAGCAST_FLAGSMITH_IDENTITIES", &flags.flagsmith_identities, identities);
    let webhook_secret = problems.read(
        "FLAGCAST_FLAGSMITH_WEBHOOK_SECRET",
        &flags.flagsmith_webhook_secret,
        |text| Ok(placeholder::refuse(text)?.to_owned()),
    );
    if !are_given(flags) {
        return None;
    }
    if given(&flags.flagsmith_url).is_none() {
        problems.add(URL, format!("is needed with {KEYS}; such as http://flagsmith:8000/api/v1/"));
    }
    let url: Option<Url> =
        problems.read(URL, &flags.flagsmith_url, |text| Ok(placeholder::refuse(text)?.parse()?));
    let (keys, trust) = (keys(flags, problems), problems.note(URL, Trust::new(None)));
    let (url, trust) = (url?, trust?);
    let warning = url.plain_http_warning(true);
    let upstream_for = Box::new(move |key| Upstream {
        environment: None,
        url: url.clone(),
        key,
        poll: poll.unwrap_or(Upstream::DEFAULT_POLL),
        identities: identities.unwrap_or_default(),
        webhook_secret: webhook_secret.clone(),
        trust: trust.clone(),
    });
    Some(FlagsmithVariables { keys: keys?, warning, upstream_for })
}

pub fn identities(text: &str) -> Result<Identities, String> {
    values::choice(text, &[("forward", Identities::Forward), ("local", Identities::Local)])
}

fn keys(flags: &ServeFlags, problems: &mut Problems) -> Option<Reloading<Vec<ServerKey>>> {
    let outcome = match (given(&flags.flagsmith_keys), given(&flags.flagsmith_keys_file)) {
        (Some(keys), None) => parse_keys(keys).map(Reloading::fixed),
        (None, Some(path)) => {
            let file = files("Flagsmith keys", vec![path.into()], |files| parse_keys(&files[0]));
            let removes = |old: &Vec<_>, new: &Vec<_>| old.iter().any(|key| !new.contains(key));
            return problems.note(KEYS_FILE, Files { removes, ..file }.follow());
        }
        (Some(_), Some(_)) => Err(format!("is set, and so is {KEYS_FILE}; keep one")),
        (None, None) => {
            Err(format!("is needed with {URL}; give a server-side key for each environment"))
        }
    };
    problems.note(KEYS, outcome)
}

/// People part them by commas, spaces or lines, and paste them with quotes or brackets.
fn parse_keys(text: &str) -> Result<Vec<ServerKey>, String> {
    let is_separator =
        |char: char| char.is_whitespace() || ",;\"'[]\u{feff}\u{200b}".contains(char);
    let words = placeholder::refuse(text.trim())?.split(is_separator).filter(|it| !it.is_empty());
    let parse = |(index, word): (usize, &str)| {
        word.parse().map_err(|cause| format!("key {}: {cause}", index + 1))
    };
    let keys: Vec<_> = words.enumerate().map(parse).collect::<Result<_, _>>()?;
    match keys.len() {
        0 => Err("names no key".into()),
        1..=MAX_KEYS => Ok(keys),
        _ => Err("has over 256 keys".into()),
    }
}
