//! Where a database is and how to reach it, as libpq would.

use std::{error::Error, net::IpAddr, path::Path, time::Duration};

use tokio_postgres::{
    Client, Config, Socket,
    config::{ChannelBinding, SslMode, SslNegotiation},
    tls::MakeTlsConnect,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    conninfo::{self, Parameters},
    defaults, tls,
};
use crate::support;

const DEFAULT_PORT: u16 = 5432;
/// For each server. libpq's default, which is to wait for ever, would never try the next.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub type Connection =
    tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

/// It has no `Debug`, so its password can't be logged.
#[derive(Clone, PartialEq)]
pub struct Database {
    parameters: Parameters,
    servers: Vec<Server>,
    timeout: Duration,
    pub warnings: Vec<String>,
}

#[derive(Clone, PartialEq)]
pub struct Server {
    /// A name, an address, or the folder of a socket.
    host: String,
    address: Option<IpAddr>,
    port: u16,
}

impl Database {
    /// No error quotes the text.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut parameters = conninfo::parse(text)?;
        let mut ignored = defaults::fill_in(&mut parameters)?;
        let get = |name| parameters.get(name).map(String::as_str);
        if get("gssencmode") == Some("require") {
            return Err("gssencmode: flagcast has no GSSAPI; use sslmode=verify-full".into());
        }
        if !matches!(get("channel_binding"), None | Some("disable" | "prefer" | "require")) {
            return Err("channel_binding must be disable, prefer or require".into());
        }
        // Only a primary gets notifications, so no other server is ever chosen.
        if get("target_session_attrs").is_some_and(|it| it.contains("standby") || it == "read-only")
        {
            ignored.push("target_session_attrs");
        }
        let seconds = get("connect_timeout").map(|it| it.trim().parse::<i32>()).transpose();
        let seconds =
            seconds.or(Err("connect_timeout must be a number of seconds"))?.filter(|it| *it > 0);
        tls::modes(&parameters)?;
        tls::config(&parameters)?;
        let warning = |name| format!("the PostgreSQL parameter {name} has no effect here");
        Ok(Self {
            servers: servers(&parameters)?,
            timeout: seconds
                .map_or(DEFAULT_TIMEOUT, |it| Duration::from_secs(it.unsigned_abs().into())),
            warnings: ignored.into_iter().map(warning).chain(tls::warning(&parameters)).collect(),
            parameters,
        })
    }

    /// In the order to try them.
    pub(super) fn servers(&self) -> Vec<Server> {
        let mut servers = self.servers.clone();
        if self.get("load_balance_hosts") == Some("random") {
            fastrand::shuffle(&mut servers);
        }
        servers
    }

    pub(super) async fn connect(&self, server: &Server) -> Result<(Client, Connection), String> {
        let (mut config, tls) =
            (self.config(server), MakeRustlsConnect::new(tls::config(&self.parameters)?));
        let is_socket = server.host.starts_with('/') && server.address.is_none();
        let modes = if is_socket { &[SslMode::Disable] } else { tls::modes(&self.parameters)? };
        let try_each = async {
            let mut first_cause = None;
            for mode in modes {
                match config.ssl_mode(*mode).connect(tls.clone()).await {
                    Ok(connected) => return Ok(connected),
                    Err(error) => first_cause.get_or_insert(explain(&error)),
                };
            }
            Err(first_cause.unwrap_or_default())
        };
        let outcome = tokio::time::timeout(self.timeout, try_each).await;
        outcome.map_err(|_| {
            format!("the database did not answer within {} s", self.timeout.as_secs())
        })?
    }

    fn config(&self, server: &Server) -> Config {
        let system_user = ["USER", "LOGNAME"].iter().find_map(|name| std::env::var(name).ok());
        let user = self.get("user").or(system_user.as_deref());
        let name = self.get("application_name").or(self.get("fallback_application_name"));
        let mut config = Config::new();
        config.host(&server.host).port(server.port).application_name(name.unwrap_or("flagcast"));
        // For each of a name's addresses, so that one that is dead leaves time for the next.
        config.connect_timeout(self.timeout / 2);
        server.address.map(|address| config.hostaddr(address));
        // Without one, tokio-postgres takes the process's user, as libpq does.
        self.get("user").map(|user| config.user(user));
        self.get("dbname").map(|name| config.dbname(name));
        self.get("options").map(|options| config.options(options));
        self.password(server, user.unwrap_or_default()).map(|password| config.password(password));
        match self.get("channel_binding") {
            Some("disable") => config.channel_binding(ChannelBinding::Disable),
            Some("require") => config.channel_binding(ChannelBinding::Require),
            _ => &mut config,
        };
        if self.get("sslnegotiation") == Some("direct") {
            config.ssl_negotiation(SslNegotiation::Direct);
        }
        config
    }

    fn password(&self, server: &Server, user: &str) -> Option<String> {
        self.get("password").map(String::from).or_else(|| {
            let host = if SOCKET_FOLDERS.contains(&server.host.as_str()) {
                "localhost"
            } else {
                &server.host
            };
            let wanted = [host, &server.port.to_string(), self.get("dbname").unwrap_or(user), user];
            defaults::password(&defaults::file(&self.parameters, "passfile", ".pgpass")?, wanted)
        })
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }
}

fn servers(parameters: &Parameters) -> Result<Vec<Server>, &'static str> {
    let list =
        |name| parameters.get(name).map_or(Vec::new(), |it| it.split(',').map(str::trim).collect());
    let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len())
        || ![0, count].contains(&addresses.len())
        || ![0, 1, count].contains(&ports.len())
    {
        return Err("host, hostaddr and port list different numbers of servers");
    }
    let server = |index| {
        let of = |list: &[&str]| {
            list.get(index).or(list.first()).filter(|it| !it.is_empty()).map(|it| it.to_string())
        };
        let port = of(&ports)
            .map_or(Ok(DEFAULT_PORT), |it| it.parse())
            .or(Err("port must be a number"))?;
        let address = of(&addresses)
            .map(|it| it.parse())
            .transpose()
            .or(Err("hostaddr must be an IP address"))?;
        let folder =
            SOCKET_FOLDERS.into_iter().find(|it| Path::new(it).exists()).unwrap_or_default();
        Ok(Server { host: of(&hosts).or(of(&addresses)).unwrap_or(folder.into()), address, port })
    };
    (0..count).map(server).collect()
}

pub fn explain(error: &tokio_postgres::Error) -> String {
    let cause =
        error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"));
    support::tls::explain(&cause, "sslrootcert")
}
