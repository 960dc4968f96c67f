//! Where a database is and how to reach it, from a URL as libpq reads it.

use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use tokio_postgres::{
    Client, Config, Connection, Error, Socket, config::SslMode, tls::MakeTlsConnect,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{self, Verification};

type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;

/// It has no `Debug`, so its password can't be logged.
#[derive(Clone)]
pub struct Database {
    url: String,
    config: Config,
    tls: ClientConfig,
}

impl PartialEq for Database {
    fn eq(&self, other: &Self) -> bool {
        self.url == other.url
    }
}

impl Database {
    /// No error quotes the URL.
    pub fn parse(url: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected a URL such as postgres://user:password@host/database";
        let (scheme, rest) = url.split_once("://").ok_or(EXPECTED)?;
        // SQLAlchemy adds its driver: `postgresql+psycopg`.
        let scheme = scheme.split('+').next().unwrap_or_default().to_ascii_lowercase();
        if !["postgres", "postgresql"].contains(&scheme.as_str()) {
            return Err(EXPECTED.into());
        }

        // tokio-postgres knows neither the files nor the stricter modes.
        let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut parameters: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        let [mode, authority, certificate, key] = ["sslmode", "sslrootcert", "sslcert", "sslkey"]
            .map(|name| {
                let given = parameters
                    .extract_if(.., |pair| pair.split('=').next() == Some(name))
                    .last()?;
                Some(percent_decode_str(given.split_once('=')?.1).decode_utf8_lossy().into_owned())
            });
        let default_mode =
            if authority.as_deref() == Some("system") { "verify-full" } else { "prefer" };
        let (mode, verification) =
            match mode.as_deref().unwrap_or(default_mode).to_ascii_lowercase().as_str() {
                "disable" => (SslMode::Disable, Verification::None),
                "allow" | "prefer" => (SslMode::Prefer, Verification::None),
                "require" if authority.is_none() => (SslMode::Require, Verification::None),
                "require" | "verify-ca" => (SslMode::Require, Verification::Authority),
                "verify-full" => (SslMode::Require, Verification::AuthorityAndName),
                _ => {
                    return Err(
                        "sslmode must be disable, allow, prefer, require, verify-ca or verify-full"
                            .into(),
                    );
                }
            };

        let rest = format!("postgres://{address}?{}", parameters.join("&"));
        let mut config: Config = rest.trim_end_matches('?').parse().map_err(|_| {
            format!(
                "{EXPECTED}; percent-encode the password, and leave out parameters that libpq lacks"
            )
        })?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(EXPECTED.into());
        }
        if config.get_application_name().is_none() {
            config.application_name("flagcast");
        }
        config.ssl_mode(mode);
        let authority = authority.filter(|path| path != "system");
        let tls = tls::config(verification, authority.as_deref(), certificate.zip(key))?;
        Ok(Self { url: url.into(), config, tls })
    }

    pub(super) async fn connect(&self) -> Result<(Client, Connection<Socket, Stream>), Error> {
        self.config.connect(MakeRustlsConnect::new(self.tls.clone())).await
    }
}
