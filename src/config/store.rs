//! The settings of the store. Those that begin with `NATS_` are named as in the `nats` command.

use super::{
    flags::ServeFlags,
    nats_url,
    problems::{Problems, files},
    values::{self, given},
};
use crate::{
    hub::HubConfig,
    store::{Config, Delivery, JetStreamConfig, Login, UserKey},
    support::{files::read_text, placeholder, reloading::Reloading},
};

pub fn read(flags: &ServeFlags, timing: &HubConfig, problems: &mut Problems) -> Config {
    let delivery = problems.read("FLAGCAST_DELIVERY", &flags.delivery, |text| {
        values::choice(text, &[("per-client", Delivery::PerClient), ("shared", Delivery::Shared)])
    });
    let namespace = problems.read("FLAGCAST_NAMESPACE", &flags.namespace, values::plain_name);
    let replicas = problems.read("FLAGCAST_STREAM_REPLICAS", &flags.stream_replicas, |text| {
        values::count(text, 1..=5)
    });
    let max_bytes =
        problems.read("FLAGCAST_STREAM_MAX_BYTES", &flags.stream_max_bytes, values::size);
    let ca = problems.read("NATS_CA", &flags.nats_ca, values::file);
    let identity = problems.pair([("NATS_CERT", &flags.nats_cert), ("NATS_KEY", &flags.nats_key)]);
    let one_connection =
        problems.read("FLAGCAST_NATS_CONNECTIONS", &flags.nats_connections, |text| {
            values::choice(text, &[("one", true), ("several", false), ("1", true)])
        });
    let creds = problems.read("NATS_CREDS", &flags.nats_creds, credentials_file);

    refuse_other_stores(flags, problems);
    let Some((servers, url_login)) = problems.read("NATS_URL", &flags.nats_url, nats_url::parse)
    else {
        return Config::Embedded(given(&flags.data_dir).unwrap_or("flagcast-data").into());
    };
    // The environment may have these for other programs, so they count only if nothing else logs in.
    let (login, user_key) = match url_login.is_some() {
        true => (url_login, creds),
        false if creds.is_some() => (login(flags, &mut Problems::default()), creds),
        false => (login(flags, problems), user_key(flags, problems)),
    };
    Config::JetStream(Box::new(JetStreamConfig {
        servers,
        login,
        user_key,
        ca,
        identity,
        tls_first: problems
            .read("NATS_TLS_FIRST", &flags.nats_tls_first, values::switch)
            .unwrap_or(false),
        domain: problems.read("NATS_JS_DOMAIN", &flags.nats_js_domain, values::plain_name),
        one_connection: one_connection.unwrap_or(false),
        namespace: namespace.unwrap_or_else(|| "flagcast".into()),
        replicas,
        max_bytes,
        delivery: delivery.unwrap_or(Delivery::PerClient),
        longest_write: timing.spread + timing.write_timeout,
    }))
}

fn refuse_other_stores(flags: &ServeFlags, problems: &mut Problems) {
    let is_set =
        |name| given(&flags.nats_url).is_none() && given(&std::env::var(name).ok()).is_some();
    if is_set("REDIS_HOST") {
        problems.add(
            "REDIS_HOST",
            "flagcast does not use Redis, and replicas on embedded stores would each miss the \
             others' changes. To migrate, run NATS with JetStream and set NATS_URL; for a single \
             node, unset REDIS_HOST",
        );
    }
    if is_set("FLAGCAST_NATS_URL") {
        problems.add("FLAGCAST_NATS_URL", "is no setting; the variable is NATS_URL");
    }
}

/// A user without a password is a token.
fn login(flags: &ServeFlags, problems: &mut Problems) -> Option<Login> {
    let mut read =
        |name, value| problems.read(name, value, |text| Ok(placeholder::refuse(text)?.to_owned()));
    let (user, token) =
        (read("NATS_USER", &flags.nats_user), read("NATS_TOKEN", &flags.nats_token));
    match user.as_ref().and_then(|_| read("NATS_PASSWORD", &flags.nats_password)) {
        Some(password) => Some(Login::Password(user?, password)),
        None => token.or(user).map(Login::Token),
    }
}

fn credentials_file(path: &str) -> Result<Reloading<UserKey>, String> {
    let parse = |files: &[String]| {
        UserKey::find_in(&files[0])
            .filter(UserKey::has_jwt)
            .ok_or("is not a NATS credentials file".into())
    };
    files("NATS credentials", vec![path.into()], parse).follow()
}

/// Each of the three may be the secret itself, or a file that holds it. No error quotes either.
fn user_key(flags: &ServeFlags, problems: &mut Problems) -> Option<Reloading<UserKey>> {
    let name = if given(&flags.nats_nkey).is_some() { "NATS_NKEY" } else { "NATS_SEED" };
    let parts: Vec<_> = [&flags.nats_jwt, &flags.nats_seed, &flags.nats_nkey]
        .into_iter()
        .filter_map(given)
        .collect();
    let find = |texts: &[String]| {
        UserKey::find_in(&texts.join("\n"))
            .ok_or("expected a user's seed, which starts with SU, or a file that holds it".into())
    };
    let key = match parts.iter().map(|part| read_text(part.as_ref())).collect::<Vec<_>>() {
        texts if texts.is_empty() => return None,
        texts if texts.iter().all(Result::is_ok) => {
            files("NATS key", parts.iter().map(Into::into).collect(), find).follow()
        }
        texts => {
            let texts: Vec<_> = texts
                .into_iter()
                .zip(parts)
                .map(|(text, part)| text.unwrap_or(part.into()))
                .collect();
            find(&texts).map(Reloading::fixed)
        }
    };
    let key = problems.note(name, key)?;
    if given(&flags.nats_jwt).is_some() && !key.current().has_jwt() {
        problems.add("NATS_JWT", "expected a user's JWT, or a file that holds it");
    }
    Some(key)
}
