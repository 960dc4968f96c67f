//! Connects to one server and logs in, or says why not. Files are read anew for each connection.

use std::path::PathBuf;

use async_nats::{AuthError, Client, ConnectError, ConnectErrorKind, ConnectOptions};

use super::config::{JetStreamConfig, Login, UserKey};
use crate::{
    store::error::StoreError,
    support::tls::{self, ClientTls},
};

pub const TOO_MANY_CONNECTIONS: &str = "NATS allows no more connections";

/// `options` has all but the credentials and TLS.
pub async fn connect(
    config: &JetStreamConfig,
    url: &str,
    options: impl Fn() -> ConnectOptions,
) -> Result<Client, StoreError> {
    let refusal = |cause| StoreError::new(format!("cannot connect to NATS at {url}: {cause}"));
    let options = || with_credentials(options(), config).require_tls(config.requires_tls());
    let mut outcome = with_tls_files(options(), config).connect(url).await;
    // The `nats` command takes some certificates that async-nats's own TLS refuses. Ours comes second,
    // because async-nats then also reads the system's CAs, and fails if it can't.
    if config.has_tls_files()
        && outcome.as_ref().is_err_and(|error| error.to_string().contains("certificate"))
    {
        outcome = options().tls_client_config(own_tls(config).map_err(refusal)?).connect(url).await;
    }
    outcome.map_err(|error| refusal(explain(&error, config)))
}

impl JetStreamConfig {
    fn has_tls_files(&self) -> bool {
        self.ca.is_some() || self.identity.is_some()
    }

    pub(super) fn requires_tls(&self) -> bool {
        self.has_tls_files() || self.tls_first
    }
}

fn with_credentials(mut options: ConnectOptions, config: &JetStreamConfig) -> ConnectOptions {
    options = match &config.login {
        None => options,
        Some(Login::Token(token)) => options.token(token.clone()),
        Some(Login::Password(user, password)) => {
            options.user_and_password(user.clone(), password.clone())
        }
    };
    options = match config.user_key.as_ref().map(|key| key.current()) {
        None => options,
        Some(UserKey { jwt: None, seed }) => options.nkey(seed),
        Some(UserKey { jwt: Some(jwt), seed }) => options.jwt(jwt, move |nonce| {
            let signature = nkeys::KeyPair::from_seed(&seed).and_then(|key| key.sign(&nonce));
            std::future::ready(signature.map_err(AuthError::new))
        }),
    };
    if config.tls_first { options.tls_first() } else { options }
}

fn with_tls_files(mut options: ConnectOptions, config: &JetStreamConfig) -> ConnectOptions {
    if let Some(ca) = &config.ca {
        options = options.add_root_certificates(ca.clone());
    }
    match &config.identity {
        Some([certificate, key]) => {
            options.add_client_certificate(certificate.clone(), key.clone())
        }
        None => options,
    }
}

fn own_tls(config: &JetStreamConfig) -> Result<rustls::ClientConfig, String> {
    let read_identity = |[certificate, key]: &[PathBuf; 2]| tls::read_identity(certificate, key);
    ClientTls {
        own_cas: config.ca.as_deref().map(tls::read_certificates).transpose()?.unwrap_or_default(),
        trusts_system: config.ca.is_none(),
        identity: config.identity.as_ref().map(read_identity).transpose()?,
        ..ClientTls::default()
    }
    .build()
}

fn explain(error: &ConnectError, config: &JetStreamConfig) -> String {
    let text = error.to_string();
    let cause = text.trim_start_matches("IO error: ").trim_start_matches("TLS error: ");
    let says = |words: &str| cause.to_lowercase().contains(words);
    let advice = if says("invalid peer certificate") {
        return tls::explain(cause, "NATS_CA");
    } else if says("maximum") && says("connections") {
        return format!(
            "{TOO_MANY_CONNECTIONS}; raise its max_connections, or set FLAGCAST_NATS_CONNECTIONS=one \
             on every node"
        );
    } else if says("connection refused") || error.kind() == ConnectErrorKind::Dns {
        "check NATS_URL, and that NATS is running"
    } else if error.kind() == ConnectErrorKind::TimedOut {
        "the server is frozen or out of reach, or it has handshake_first, which needs NATS_TLS_FIRST=true"
    } else if config.identity.as_ref().is_some_and(|[certificate, _]| tls::has_expired(certificate))
    {
        "the certificate in NATS_CERT has expired; renew it"
    } else if says("fatal alert") {
        "the server wants a client certificate that it trusts; check NATS_CERT and NATS_KEY"
    } else if says("authorization") || says("authentication") {
        match config.user_key {
            Some(_) => {
                "the JWT or key in NATS_CREDS, NATS_JWT or NATS_NKEY is expired, revoked or unknown"
            }
            None => "check the credentials in NATS_URL, NATS_USER and NATS_PASSWORD, or NATS_TOKEN",
        }
    } else if config.requires_tls() {
        "check that the server speaks TLS, and NATS_TLS_FIRST, NATS_CERT and NATS_KEY"
    } else {
        "check NATS_URL and its credentials; the NATS server's log may say more"
    };
    format!("{cause}; {advice}")
}
