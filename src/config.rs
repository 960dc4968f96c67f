//! Turns flags, variables and the config file into each module's own `Config`, checking all of them
//! first. Only `cli` uses this module.

mod file;
mod flags;
mod nats_url;
mod problems;
mod store;
mod tls;
mod upstreams;
mod values;
mod variables;

use std::{sync::Arc, time::Duration};

pub use file::ConfigFile;
pub use flags::ServeFlags;
use problems::{Problems, files};
use upstreams::UpstreamVariables;
pub use values::{given, period};

use crate::{
    api,
    hub::HubConfig,
    identities,
    mirror::Upstream,
    support::{files::Files, reloading::Reloading, token::Token},
    telemetry::{LogFilter, LogFormat},
    transport,
};

pub struct Settings {
    pub api: api::Config,
    pub transport: transport::Config,
    pub store: crate::store::Config,
    pub timing: HubConfig,
    pub file: Reloading<ConfigFile>,
    upstreams: Vec<UpstreamVariables>,
    /// In bytes.
    pub identity_memory: usize,
    pub log_format: LogFormat,
    pub log_filter: LogFilter,
    /// For the log, once there is one.
    pub warnings: Vec<String>,
}

impl Settings {
    /// Checks everything, so that one start shows all that is wrong.
    pub fn check(flags: &ServeFlags) -> Result<Self, Vec<String>> {
        let mut problems = Problems::default();
        let listen = problems.read("LISTEN_ADDR", &flags.listen_addr, values::addresses);
        let token = publisher_token(flags, &mut problems);
        let previous_token =
            problems.read("SSE_AUTHENTICATION_TOKEN_PREVIOUS", &flags.token_previous, Token::new);
        let admin_token = problems.read("FLAGCAST_ADMIN_TOKEN", &flags.admin_token, Token::new);
        let cors_origins =
            problems.read("FLAGCAST_CORS_ORIGINS", &flags.cors_origins, values::origins);
        let problems_before = problems.0.len();
        let file = config_file(flags, &mut problems);
        let is_file_broken = problems.0.len() > problems_before;
        let upstreams = upstreams::read(flags, &mut problems);
        let may_mirror =
            is_file_broken || upstreams::are_given(flags) || !file.current().upstreams.is_empty();
        let lacks_token = given(&flags.token).or(given(&flags.token_file)).is_none();
        if lacks_token && (!may_mirror || previous_token.is_some()) {
            problems.add(
                "SSE_AUTHENTICATION_TOKEN",
                "is required; set it to the secret that publishers will send. A node that only \
                 mirrors needs FLAGCAST_FLAGSMITH_URL and FLAGCAST_FLAGSMITH_KEYS instead, or \
                 FLAGCAST_UNLEASH_URL and FLAGCAST_UNLEASH_TOKENS",
            );
        }
        let tls = server_tls(flags, &mut problems);
        let timing = timing(flags, &mut problems);
        let store = store::read(flags, &timing, &mut problems);
        let max_streams = problems.read("FLAGCAST_MAX_STREAMS", &flags.max_streams, |text| {
            values::count(text, 1..=1_000_000_000)
        });
        let identity_memory =
            problems.read("FLAGCAST_IDENTITY_MEMORY", &flags.identity_memory, values::size);
        let log_format = problems.read("FLAGCAST_LOG_FORMAT", &flags.log_format, |text| {
            values::choice(text, &[("text", LogFormat::Text), ("json", LogFormat::Json)])
        });
        let log_filter = problems.read("RUST_LOG", &flags.log_level, str::parse);

        if !problems.0.is_empty() {
            return Err(problems.0);
        }
        let mut warnings = variables::warnings(flags, &file.current().variables);
        warnings.extend(file.current().warnings());
        warnings.extend(upstreams.iter().filter_map(|it| it.url.plain_http_warning(true)));
        Ok(Self {
            api: api::Config {
                token,
                previous_token,
                admin_token,
                cors_origins: cors_origins.unwrap_or_default(),
            },
            transport: transport::Config {
                listen: listen.unwrap_or_else(|| vec![values::every_interface(8088)]),
                tls,
                max_streams,
                heartbeat: timing.heartbeat,
                write_timeout: timing.write_timeout,
            },
            store,
            timing,
            warnings,
            file,
            upstreams,
            identity_memory: identity_memory.map_or(identities::DEFAULT_MEMORY, |it| it as usize),
            log_format: log_format.unwrap_or_default(),
            log_filter: log_filter.unwrap_or_default(),
        })
    }

    /// Those of the config file and of the variables, together. Call it once.
    pub fn take_upstreams(&mut self) -> Reloading<Vec<Upstream>> {
        let of_file = self.file.part(|file| file.upstreams.clone());
        std::mem::take(&mut self.upstreams).into_iter().fold(of_file, |others, variables| {
            others.combine(variables.keys.clone(), move |others, keys| {
                others
                    .into_iter()
                    .chain(keys.into_iter().map(|key| variables.upstream_for(key)))
                    .collect()
            })
        })
    }
}

fn config_file(flags: &ServeFlags, problems: &mut Problems) -> Reloading<ConfigFile> {
    let alias = std::env::var("FLAGCAST_CONFIG_FILE").ok();
    if given(&flags.config).zip(given(&alias)).is_some_and(|(path, other)| path != other) {
        problems.add("FLAGCAST_CONFIG", "and FLAGCAST_CONFIG_FILE name different files; keep one");
    }
    let (name, path) = match given(&flags.config) {
        Some(_) => ("FLAGCAST_CONFIG", &flags.config),
        None => ("FLAGCAST_CONFIG_FILE", &alias),
    };
    let file = problems.read(name, path, |path| {
        let parse = |files: &[String]| ConfigFile::parse(&files[0]);
        Files { removes: ConfigFile::loses_in, ..files("config file", vec![path.into()], parse) }
            .follow()
    });
    file.unwrap_or_else(|| Reloading::fixed(ConfigFile::default()))
}

fn publisher_token(flags: &ServeFlags, problems: &mut Problems) -> Option<Reloading<Token>> {
    const NAME: &str = "SSE_AUTHENTICATION_TOKEN";
    match (given(&flags.token), given(&flags.token_file)) {
        (Some(token), None) => problems.note(NAME, Token::new(token).map(Reloading::fixed)),
        (None, Some(path)) => {
            let token =
                files("publisher token", vec![path.into()], |files| Token::new(&files[0])).follow();
            problems.note("SSE_AUTHENTICATION_TOKEN_FILE", token)
        }
        (Some(_), Some(_)) => {
            problems.add(NAME, "is set, and so is SSE_AUTHENTICATION_TOKEN_FILE; keep one");
            None
        }
        (None, None) => None,
    }
}

fn server_tls(
    flags: &ServeFlags,
    problems: &mut Problems,
) -> Option<Reloading<Arc<rustls::ServerConfig>>> {
    let paths = problems
        .pair([("FLAGCAST_TLS_CERT", &flags.tls_cert), ("FLAGCAST_TLS_KEY", &flags.tls_key)])?;
    let config =
        files("TLS certificate", paths.into(), |files| tls::server_config(&files[0], &files[1]))
            .follow();
    problems.note("FLAGCAST_TLS_CERT and FLAGCAST_TLS_KEY", config)
}

fn timing(flags: &ServeFlags, problems: &mut Problems) -> HubConfig {
    let mut read = |name, value, parse: fn(&str) -> _, default_seconds| {
        problems.read(name, value, parse).unwrap_or(Duration::from_secs(default_seconds))
    };
    HubConfig {
        heartbeat: read("FLAGCAST_HEARTBEAT", &flags.heartbeat, period, 15),
        write_timeout: read("FLAGCAST_WRITE_TIMEOUT", &flags.write_timeout, period, 30),
        drain: read("FLAGCAST_DRAIN", &flags.drain, values::window, 20),
        spread: read("FLAGCAST_SPREAD", &flags.spread, values::window, 0),
        max_stream_age: problems
            .read("MAX_STREAM_AGE", &flags.max_stream_age, values::duration_or_never)
            .unwrap_or(Some(Duration::from_hours(1))),
    }
}
