//! What the commands that talk to a node have in common.

use std::{path::PathBuf, time::Duration};

use http::{HeaderValue, Method, StatusCode, header};
use rustls::pki_types::ServerName;
use serde_json::{Value, json};

use super::output::{Failure, printable};
use crate::{
    change::{Details, EnvironmentKey, Time},
    config::given,
    outbound::{Client, Trust, Url},
    support::files::read_text,
};

pub const TIMEOUT: Duration = Duration::from_secs(5);
pub const MAX_ANSWER_BYTES: usize = 1 << 20;
pub const NAME_FLAG: &str = "--tls-server-name";

#[derive(clap::Args)]
pub struct Target {
    /// The environment's key
    #[arg(value_parser = EnvironmentKey::new)]
    pub environment: EnvironmentKey,

    /// A node, or a proxy in front of one [default: http://localhost:8088]
    #[arg(long, env = "FLAGCAST_URL")]
    url: Option<String>,
}

impl Target {
    pub fn url(&self) -> Result<Url, Failure> {
        let url = given(&self.url).unwrap_or("http://localhost:8088").parse();
        url.map_err(|cause| Failure::Usage(format!("--url: {cause}")))
    }
}

#[derive(clap::Args)]
pub struct TlsFlags {
    /// Also trust the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,

    /// Expect this name in the certificate, rather than the URL's
    #[arg(long, value_name = "NAME")]
    tls_server_name: Option<String>,
}

impl TlsFlags {
    pub fn trust(&self) -> Result<Trust, Failure> {
        let mut trust = Trust::new(self.ca.as_deref())
            .map_err(|cause| Failure::Usage(format!("--ca: {cause}")))?;
        trust.server_name = server_name(NAME_FLAG, &self.tls_server_name)?;
        Ok(trust)
    }
}

pub fn server_name(
    flag: &str,
    value: &Option<String>,
) -> Result<Option<ServerName<'static>>, Failure> {
    let name = given(value).map(|name| name.to_owned().try_into()).transpose();
    name.map_err(|_| Failure::Usage(format!("{flag}: expected a host name")))
}

#[derive(clap::Args)]
pub struct ClientKeyFlag {
    /// A client key, for a private environment or a WebSocket
    #[arg(long, env = "FLAGCAST_CLIENT_KEY", hide_env_values = true, allow_hyphen_values = true)]
    key: Option<String>,
}

impl ClientKeyFlag {
    pub fn header_value(&self) -> Result<Option<HeaderValue>, Failure> {
        let key = given(&self.key).map(HeaderValue::try_from).transpose();
        key.map_err(|_| Failure::Usage("--key must be one line".into()))
    }
}

#[derive(clap::Args)]
pub struct TokenFlags {
    /// The publisher token
    #[arg(long, alias = "sse-authentication-token", env = "SSE_AUTHENTICATION_TOKEN")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,

    /// A file that holds the publisher token
    #[arg(long, alias = "sse-authentication-token-file", env = "SSE_AUTHENTICATION_TOKEN_FILE")]
    #[arg(value_name = "FILE")]
    token_file: Option<String>,
}

impl TokenFlags {
    pub fn is_given(&self) -> bool {
        given(&self.token).or(given(&self.token_file)).is_some()
    }

    pub fn authorization(&self) -> Result<HeaderValue, Failure> {
        let token = match (given(&self.token), given(&self.token_file)) {
            (Some(token), _) => Ok(token.to_owned()),
            (None, Some(path)) => read_text(path.as_ref()),
            (None, None) => {
                Err("set SSE_AUTHENTICATION_TOKEN to the token that the nodes have".into())
            }
        };
        let value =
            HeaderValue::try_from(format!("Token {}", token.map_err(Failure::Usage)?.trim()));
        value.map_err(|_| Failure::Usage("the token must be one line".into()))
    }
}

pub struct Publisher {
    pub client: Client,
    pub url: Url,
    pub authorization: HeaderValue,
    /// The flag that sets the name in this node's certificate.
    pub name_flag: &'static str,
}

impl Publisher {
    /// Returns the change's id, or what is wrong in plain words.
    pub async fn send(
        &self,
        key: &EnvironmentKey,
        time: Time,
        urgent: bool,
        details: &Details,
    ) -> Result<String, String> {
        warn_of_plain_http(&self.url, true);
        let mut body = json!(details);
        body["updated_at"] = time.to_string().into();
        body["urgent"] = urgent.into();
        let mut request =
            self.url.environment(key, "queue-change").request(Method::POST, body.to_string());
        request.headers_mut().insert(header::AUTHORIZATION, self.authorization.clone());
        request
            .headers_mut()
            .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let answer = self.client.fetch(request, MAX_ANSWER_BYTES, TIMEOUT).await;
        let answer = answer.map_err(|cause| unreachable(&self.url, &cause, self.name_flag))?;

        let (status, url) = (answer.status(), &self.url);
        let body: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
        let detail = printable(body["detail"].as_str().unwrap_or_default());
        match (status, body["id"].as_str(), body["error"].as_str()) {
            (StatusCode::OK, Some(id), _) => Ok(printable(id)),
            (_, _, Some("unauthorized")) => Err(
                "the token is wrong. Set SSE_AUTHENTICATION_TOKEN to the one that the nodes have"
                    .into(),
            ),
            (_, _, Some("store_unavailable")) => {
                Err(format!("the store is down. Look at NATS and at the node's log, then {detail}"))
            }
            (StatusCode::BAD_REQUEST, _, Some(_)) => {
                Err(format!("the change was refused: {detail}"))
            }
            (_, _, Some("not_found")) => Err(format!(
                "{url} is a node, but not its root. Give only its scheme, host and port"
            )),
            _ if status.is_server_error() => Err(no_node_behind(url, status)),
            _ => Err(format!(
                "{url} answered {status} and took no change. A public proxy should hide \
                 queue-change, so publish to a node's own address"
            )),
        }
    }
}

pub fn warn_of_plain_http(url: &Url, has_key: bool) {
    let is_local = ["localhost", "127.0.0.1", "[::1]"].contains(&url.host_name());
    if let Some(warning) = url.plain_http_warning(has_key).filter(|_| !is_local) {
        eprintln!("flagcast: {warning}");
    }
}

pub fn unreachable(url: &Url, cause: &dyn std::fmt::Display, name_flag: &str) -> String {
    let cause = cause.to_string();
    let advice = if cause.contains("certificate") {
        &format!("Pass its authority with --ca, or its name with {name_flag}")
    } else {
        "Check the address and its scheme, and that flagcast runs there"
    };
    format!("cannot reach {url}: {cause}. {advice}")
}

pub fn no_node_behind(url: &Url, status: StatusCode) -> String {
    format!(
        "{url} answered {status}. Check that a node is ready behind it, and has room for more streams"
    )
}
