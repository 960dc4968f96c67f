//! Where libpq looks for what a connection string leaves out: a service file, the `PG` variables,
//! and the password file.

use std::path::{Path, PathBuf};

use super::conninfo::Parameters;
use crate::support::files::read_text;

/// The parameters that have an effect here, each with its variable if it has one.
const USED: [(&str, &str); 27] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("user", "PGUSER"),
];

/// A query twice a second takes the place of the keepalives.
const IGNORED: [(&str, &str); 25] = [
    ("client_encoding", ""),
    ("gssdelegation", ""),
    ("gsslib", ""),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_retries", ""),
    ("krbsrvname", "PGKRBSRVNAME"),
    ("max_protocol_version", ""),
    ("min_protocol_version", ""),
    ("oauth_client_id", ""),
    ("oauth_client_secret", ""),
    ("oauth_issuer", ""),
    ("oauth_scope", ""),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", ""),
    ("scram_client_key", ""),
    ("scram_server_key", ""),
    ("sslcompression", ""),
    ("sslkeylogfile", ""),
    ("sslpassword", ""),
    ("tcp_user_timeout", ""),
];

/// The string comes first, then its service, then the variables. Returns the names that have no effect.
pub fn fill_in(parameters: &mut Parameters) -> Result<Vec<&'static str>, String> {
    if let Some(service) = parameters.get("service").cloned().or_else(|| variable("PGSERVICE")) {
        for (name, value) in service_parameters(&service)? {
            parameters.entry(name).or_insert(value);
        }
    }
    let known = USED.iter().chain(&IGNORED);
    if let Some(name) = parameters.keys().find(|name| known.clone().all(|(known, _)| known != name))
    {
        // It may be a piece of a password.
        let is_word = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        return Err(format!(
            "libpq has no parameter {}",
            if is_word { name } else { "of that name" }
        ));
    }
    for (name, value) in known.filter_map(|(name, from)| Some((name, variable(from)?))) {
        parameters.entry(name.to_string()).or_insert(value);
    }
    if variable("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
        parameters.entry("sslmode".into()).or_insert("require".into());
    }
    parameters.retain(|name, value| !value.is_empty() || name == "sslmode");
    Ok(IGNORED
        .iter()
        .map(|(name, _)| *name)
        .filter(|name| parameters.contains_key(*name))
        .collect())
}

/// The parameter's file, or else the one of this name in the home folder, if that is there.
pub fn file(parameters: &Parameters, name: &str, in_home: &str) -> Option<PathBuf> {
    let default = || Some(std::env::home_dir()?.join(in_home)).filter(|path| path.exists());
    parameters.get(name).map(PathBuf::from).or_else(default)
}

/// From lines of `host:port:database:user:password`, in which `*` stands for anything.
pub fn password(file: &Path, wanted: [&str; 4]) -> Option<String> {
    read_text(file).ok()?.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let (mut fields, mut chars) = (vec![String::new()], line.chars());
        while let Some(char) = chars.next() {
            match char {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.extend(chars.next()),
                _ => fields.last_mut()?.push(char),
            }
        }
        let fits = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(4).filter(|_| fits)
    })
}

fn service_parameters(service: &str) -> Result<Parameters, String> {
    let own = variable("PGSERVICEFILE")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".pg_service.conf")));
    let system = PathBuf::from(variable("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into()));
    let found = own.into_iter().chain([system.join("pg_service.conf")]).find_map(|path| {
        let text = read_text(&path).ok()?;
        let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        lines.find(|line| *line == format!("[{service}]"))?;
        let pairs =
            lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
        Some(pairs.map(|(name, value)| (name.trim().into(), value.into())).collect())
    });
    found.ok_or_else(|| {
        "its service is in no service file; check PGSERVICE and PGSERVICEFILE".into()
    })
}

fn variable(name: &str) -> Option<String> {
    Some(name)
        .filter(|name| !name.is_empty())
        .and_then(|name| std::env::var(name).ok())
        .filter(|it| !it.is_empty())
}
