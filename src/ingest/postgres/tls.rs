//! libpq's `ssl` parameters.

use std::{fs, path::PathBuf};

use rustls::{ClientConfig, version};
use tokio_postgres::config::SslMode;

use super::{conninfo::Parameters, defaults};
use crate::support::tls::{self, ClientTls, Revoked, Verification};

/// The ways to connect, in the order to try them.
pub fn modes(parameters: &Parameters) -> Result<&'static [SslMode], String> {
    match mode_name(parameters).as_str() {
        "disable" => Ok(&[SslMode::Disable]),
        "allow" | "prefer" if parameters.get("sslnegotiation").is_some_and(|it| it == "direct") => {
            Err("sslnegotiation=direct needs sslmode=require or stricter".into())
        }
        "allow" | "prefer" => Ok(&[SslMode::Prefer, SslMode::Disable]),
        "require" | "verify-ca" | "verify-full" => Ok(&[SslMode::Require]),
        _ => {
            Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full".into())
        }
    }
}

/// Reads the files, so call it for each connection.
pub fn config(parameters: &Parameters) -> Result<ClientConfig, String> {
    let is =
        |name, value: &str| parameters.get(name).is_some_and(|it| it.eq_ignore_ascii_case(value));
    let root = defaults::file(parameters, "sslrootcert", ".postgresql/root.crt");
    let (trusts_system, mode) =
        (root.is_none() || is("sslrootcert", "system"), mode_name(parameters));
    let verification = match mode.as_str() {
        "verify-full" => Verification::ChainAndName,
        "verify-ca" => Verification::Chain,
        // libpq would pass over a named file that is missing, and then check nothing.
        "require" if root.is_some() => Verification::Chain,
        _ => Verification::None,
    };
    let mut tls = ClientTls { verification, trusts_system, ..ClientTls::default() };
    if verification != Verification::None {
        let own_cas = root.filter(|_| !trusts_system).map(|path| tls::read_certificates(&path));
        tls.own_cas = own_cas
            .transpose()
            .map_err(|cause| format!("sslrootcert: {cause}"))?
            .unwrap_or_default();
        tls.revoked = revoked(parameters).map_err(|cause| format!("sslcrl: {cause}"))?;
    }
    let certificate = defaults::file(parameters, "sslcert", ".postgresql/postgresql.crt");
    if let Some(certificate) =
        certificate.filter(|it| it.exists() && mode != "disable" && !is("sslcertmode", "disable"))
    {
        let key = defaults::file(parameters, "sslkey", ".postgresql/postgresql.key")
            .ok_or("sslcert needs sslkey")?;
        tls.identity = Some(
            tls::read_identity(&certificate, &key)
                .map_err(|cause| format!("sslcert and sslkey: {cause}"))?,
        );
    }
    tls.only_version = (is("ssl_min_protocol_version", "TLSv1.3").then_some(&version::TLS13))
        .or(is("ssl_max_protocol_version", "TLSv1.2").then_some(&version::TLS12));
    let mut config = tls.build()?;
    config.enable_sni = !is("sslsni", "0");
    // A server wants it with `sslnegotiation=direct`.
    config.alpn_protocols = vec![b"postgresql".into()];
    Ok(config)
}

/// libpq refuses these settings.
pub fn warning(parameters: &Parameters) -> Option<String> {
    let (mode, root) =
        (mode_name(parameters), defaults::file(parameters, "sslrootcert", ".postgresql/root.crt"));
    let is_weak = root
        .map_or(mode == "verify-ca", |root| root.as_os_str() == "system" && mode != "verify-full");
    is_weak.then(|| "with the system's CAs, only sslmode=verify-full tells the database from any other server".into())
}

fn mode_name(parameters: &Parameters) -> String {
    let has_system_cas = parameters.get("sslrootcert").is_some_and(|it| it == "system");
    let default = if has_system_cas { "verify-full" } else { "prefer" };
    parameters.get("sslmode").map_or(default.into(), |mode| mode.to_lowercase())
}

fn revoked(parameters: &Parameters) -> Result<Vec<Revoked>, String> {
    let mut lists = Vec::from_iter(
        defaults::file(parameters, "sslcrl", ".postgresql/root.crl").filter(|it| it.exists()),
    );
    if let Some(folder) = parameters.get("sslcrldir") {
        let entries =
            fs::read_dir(folder).map_err(|error| format!("cannot read {folder}: {error}"))?;
        // `openssl rehash` names them `<hash>.r0`.
        let is_list = |path: &PathBuf| {
            path.extension().is_some_and(|it| it.as_encoded_bytes().starts_with(b"r"))
        };
        lists.extend(entries.flatten().map(|entry| entry.path()).filter(is_list));
    }
    Ok(lists.iter().map(|path| tls::read_revoked(path)).collect::<Result<Vec<_>, _>>()?.concat())
}
