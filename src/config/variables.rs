//! Variables that look like settings, and do nothing. No warning quotes a value.

use clap::Args;

use super::{flags::ServeFlags, values::given};

/// Those of the other commands.
const ALSO_KNOWN: [&str; 3] = ["FLAGCAST_URL", "FLAGCAST_CLIENT_KEY", "FLAGCAST_CONFIG_FILE"];

/// `config_variables` are those that the config file names with `env:`.
pub fn warnings(flags: &ServeFlags, config_variables: &[String]) -> Vec<String> {
    let command = ServeFlags::augment_args(clap::Command::new("serve"));
    let settings: Vec<_> =
        command.get_arguments().filter_map(|flag| flag.get_env()?.to_str()).collect();
    let is_used = |name: &str| {
        settings.contains(&name)
            || ALSO_KNOWN.contains(&name)
            || config_variables.iter().any(|known| known == name)
    };
    let variables = std::env::vars_os().filter_map(|(name, value)| {
        Some((name.into_string().ok()?, value.to_string_lossy().trim().to_owned()))
    });
    let unknown = variables.filter(|(name, value)| {
        let is_ours =
            ["FLAGCAST_", "NATS_"].iter().any(|ours| name.to_uppercase().starts_with(ours));
        is_ours && !value.is_empty() && !is_used(name) && !is_service_link(name, value)
    });
    let mut warnings: Vec<_> = unknown
        .map(|(name, _)| {
            format!(
                "{name} is no setting, and is ignored; the nearest is {}",
                nearest(&name, &settings)
            )
        })
        .collect();
    warnings.extend(without_nats(flags));
    warnings.sort();
    warnings
}

/// People add the prefix, leave it out, or misspell the rest.
fn nearest<'a>(name: &str, settings: &[&'a str]) -> &'a str {
    let bare = |name: &str| name.to_uppercase().trim_start_matches("FLAGCAST_").to_owned();
    let likeness = |setting: &str| {
        let (name, setting) = (bare(name), bare(setting));
        strsim::sorensen_dice(&name, &setting)
            + strsim::normalized_damerau_levenshtein(&name, &setting)
    };
    settings.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

/// Kubernetes sets these for each Service of the namespace, such as one named `flagcast` or `nats`.
fn is_service_link(name: &str, value: &str) -> bool {
    let protocols = ["tcp", "udp", "sctp"];
    let names_a_port = name.split("_PORT_").skip(1).any(|rest| {
        let mut parts = rest.split('_');
        parts.next().is_some_and(|port| port.parse::<u16>().is_ok())
            && parts.next().is_some_and(|part| protocols.contains(&part.to_lowercase().as_str()))
    });
    let is_address = value.split_once("://").is_some_and(|(scheme, _)| protocols.contains(&scheme));
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || names_a_port
        || (name.ends_with("_PORT") && is_address)
}

fn without_nats(flags: &ServeFlags) -> impl Iterator<Item = String> {
    let settings = [
        ("NATS_CREDS", &flags.nats_creds),
        ("NATS_USER", &flags.nats_user),
        ("NATS_PASSWORD", &flags.nats_password),
        ("NATS_TOKEN", &flags.nats_token),
        ("NATS_NKEY", &flags.nats_nkey),
        ("NATS_JWT", &flags.nats_jwt),
        ("NATS_SEED", &flags.nats_seed),
        ("NATS_TLS_FIRST", &flags.nats_tls_first),
        ("NATS_JS_DOMAIN", &flags.nats_js_domain),
        ("FLAGCAST_NATS_CONNECTIONS", &flags.nats_connections),
        ("FLAGCAST_STREAM_MAX_BYTES", &flags.stream_max_bytes),
        ("NATS_CA", &flags.nats_ca),
        ("NATS_CERT", &flags.nats_cert),
        ("NATS_KEY", &flags.nats_key),
        ("FLAGCAST_NAMESPACE", &flags.namespace),
        ("FLAGCAST_STREAM_REPLICAS", &flags.stream_replicas),
        ("FLAGCAST_DELIVERY", &flags.delivery),
    ];
    let unused = settings.into_iter().filter(|(_, value)| given(value).is_some());
    unused.filter(|_| given(&flags.nats_url).is_none()).map(|(name, _)| {
        format!(
            "{name} does nothing without NATS_URL; this node uses its embedded store, and hears of \
             no other node's changes"
        )
    })
}
