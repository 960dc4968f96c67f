//! The settings of `flagcast serve` as typed. All are text here, so that clap stops at none of
//! them, and they can be checked together.

#[derive(clap::Args)]
#[command(after_help = "Durations read as 15s, 1h30m or bare seconds. An empty variable is unset.")]
pub struct ServeFlags {
    /// Addresses to listen on, comma-separated [default: :8088]
    #[arg(long, env = "LISTEN_ADDR", value_name = "ADDRESSES")]
    pub listen_addr: Option<String>,

    /// The secret that publishers send (or its file); required without an upstream
    #[arg(long = "sse-authentication-token", env = "SSE_AUTHENTICATION_TOKEN")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub token: Option<String>,

    /// A file that holds the token; it is read again when it changes
    #[arg(long = "sse-authentication-token-file", env = "SSE_AUTHENTICATION_TOKEN_FILE")]
    #[arg(value_name = "FILE")]
    pub token_file: Option<String>,

    /// A second token to accept during a rotation
    #[arg(long = "sse-authentication-token-previous", env = "SSE_AUTHENTICATION_TOKEN_PREVIOUS")]
    #[arg(value_name = "TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    pub token_previous: Option<String>,

    /// The secret for the tail and the console [default: none, and both are off]
    #[arg(long, env = "FLAGCAST_ADMIN_TOKEN", value_name = "TOKEN")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub admin_token: Option<String>,

    /// A TOML file of environments, sources and webhooks; it is read again when it changes
    #[arg(long, env = "FLAGCAST_CONFIG", value_name = "FILE")]
    pub config: Option<String>,

    /// Origins whose pages may send cookies, comma-separated [default: none]
    #[arg(long, env = "FLAGCAST_CORS_ORIGINS", value_name = "ORIGINS")]
    pub cors_origins: Option<String>,

    /// Serve TLS with this PEM certificate chain; it is read again when it changes
    #[arg(long, env = "FLAGCAST_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<String>,

    /// The certificate's PEM private key
    #[arg(long, env = "FLAGCAST_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<String>,

    /// Flagsmith's API, to mirror; such as http://flagsmith:8000/api/v1/
    #[arg(long, env = "FLAGCAST_FLAGSMITH_URL", value_name = "URL", hide_env_values = true)]
    #[arg(help_heading = "Mirror")]
    pub flagsmith_url: Option<String>,

    /// One server-side key for each environment to mirror, comma-separated
    #[arg(long, env = "FLAGCAST_FLAGSMITH_KEYS", value_name = "KEYS", hide_env_values = true)]
    #[arg(help_heading = "Mirror")]
    pub flagsmith_keys: Option<String>,

    /// A file that holds those keys; it is read again when it changes
    #[arg(
        long,
        env = "FLAGCAST_FLAGSMITH_KEYS_FILE",
        value_name = "FILE",
        help_heading = "Mirror"
    )]
    pub flagsmith_keys_file: Option<String>,

    /// Who answers /identities/. auto: the copy, with Flagsmith's stored traits; forward: Flagsmith;
    /// local: the copy, without stored traits [default: auto]
    #[arg(
        long,
        env = "FLAGCAST_FLAGSMITH_IDENTITIES",
        value_name = "MODE",
        help_heading = "Mirror"
    )]
    pub flagsmith_identities: Option<String>,

    /// For the remembered traits of Flagsmith's identities [default: 64MiB]
    #[arg(long, env = "FLAGCAST_IDENTITY_MEMORY", value_name = "SIZE", help_heading = "Mirror")]
    pub identity_memory: Option<String>,

    /// The secret of a Flagsmith webhook to /hooks/flagsmith [default: none]
    #[arg(long, env = "FLAGCAST_FLAGSMITH_WEBHOOK_SECRET", value_name = "SECRET")]
    #[arg(hide_env_values = true, allow_hyphen_values = true, help_heading = "Mirror")]
    pub flagsmith_webhook_secret: Option<String>,

    /// Unleash's API, to mirror; such as http://unleash:4242/api/
    #[arg(long, env = "FLAGCAST_UNLEASH_URL", value_name = "URL", help_heading = "Mirror")]
    #[arg(hide_env_values = true)]
    pub unleash_url: Option<String>,

    /// The backend tokens that applications use, comma-separated
    #[arg(long, env = "FLAGCAST_UNLEASH_TOKENS", value_name = "TOKENS", help_heading = "Mirror")]
    #[arg(hide_env_values = true)]
    pub unleash_tokens: Option<String>,

    /// A file that holds those tokens; it is read again when it changes
    #[arg(
        long,
        env = "FLAGCAST_UNLEASH_TOKENS_FILE",
        value_name = "FILE",
        help_heading = "Mirror"
    )]
    pub unleash_tokens_file: Option<String>,

    /// streaming: move Unleash's polling Node SDKs to the stream [default: polling]
    #[arg(long, env = "FLAGCAST_UNLEASH_FETCH_MODE", value_name = "MODE", help_heading = "Mirror")]
    pub unleash_fetch_mode: Option<String>,

    /// The pause between polls of the flag API [default: 1s, or 10s while an environment is not in use]
    #[arg(long, env = "FLAGCAST_POLL", value_name = "DURATION", help_heading = "Mirror")]
    pub poll: Option<String>,

    /// NATS servers, comma-separated, with any credentials [default: none, the embedded store]
    #[arg(long, env = "NATS_URL", value_name = "URLS", hide_env_values = true)]
    #[arg(help_heading = "Store")]
    pub nats_url: Option<String>,

    /// A NATS user, if the URL has no credentials
    #[arg(long, env = "NATS_USER", value_name = "NAME", help_heading = "Store")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub nats_user: Option<String>,

    /// That user's password
    #[arg(long, env = "NATS_PASSWORD", value_name = "PASSWORD", help_heading = "Store")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub nats_password: Option<String>,

    /// A NATS token
    #[arg(long, env = "NATS_TOKEN", value_name = "TOKEN", help_heading = "Store")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub nats_token: Option<String>,

    /// A file with a NATS user's NKey seed
    #[arg(long, env = "NATS_NKEY", value_name = "FILE", help_heading = "Store")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub nats_nkey: Option<String>,

    /// A NATS user's JWT, or its file
    #[arg(long, env = "NATS_JWT", value_name = "JWT", help_heading = "Store")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub nats_jwt: Option<String>,

    /// That user's seed, or its file
    #[arg(long, env = "NATS_SEED", value_name = "SEED", help_heading = "Store")]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    pub nats_seed: Option<String>,

    /// A NATS credentials file; it is read again when it changes
    #[arg(long, env = "NATS_CREDS", value_name = "FILE", help_heading = "Store")]
    pub nats_creds: Option<String>,

    /// The PEM authority that signed the NATS servers' certificates
    #[arg(long, env = "NATS_CA", value_name = "FILE", help_heading = "Store")]
    pub nats_ca: Option<String>,

    /// A PEM client certificate for NATS
    #[arg(long, env = "NATS_CERT", value_name = "FILE", help_heading = "Store")]
    pub nats_cert: Option<String>,

    /// The client certificate's PEM private key
    #[arg(long, env = "NATS_KEY", value_name = "FILE", help_heading = "Store")]
    pub nats_key: Option<String>,

    /// true for a NATS server with handshake_first [default: false]
    #[arg(long, env = "NATS_TLS_FIRST", value_name = "BOOL", help_heading = "Store")]
    pub nats_tls_first: Option<String>,

    /// The JetStream domain to use, such as a hub's from a leaf [default: the server's own]
    #[arg(long, env = "NATS_JS_DOMAIN", value_name = "NAME", help_heading = "Store")]
    pub nats_js_domain: Option<String>,

    /// one: share a single connection, for a NATS that allows few [default: several]
    #[arg(long, env = "FLAGCAST_NATS_CONNECTIONS", value_name = "MODE", help_heading = "Store")]
    pub nats_connections: Option<String>,

    /// Names the JetStream stream and leads its subjects [default: flagcast]
    #[arg(long, env = "FLAGCAST_NAMESPACE", value_name = "NAME", help_heading = "Store")]
    pub namespace: Option<String>,

    /// Replicas of the stream, if this node creates it [default: 3 on a cluster, else 1]
    #[arg(long, env = "FLAGCAST_STREAM_REPLICAS", value_name = "N", help_heading = "Store")]
    pub stream_replicas: Option<String>,

    /// The size of each stream that this node creates, such as 64MiB [default: no limit]
    #[arg(long, env = "FLAGCAST_STREAM_MAX_BYTES", value_name = "SIZE", help_heading = "Store")]
    pub stream_max_bytes: Option<String>,

    /// per-client: a JetStream consumer for each client; shared: one for the node
    /// [default: per-client]
    #[arg(long, env = "FLAGCAST_DELIVERY", value_name = "MODE", help_heading = "Store")]
    pub delivery: Option<String>,

    /// Where the embedded store keeps its file [default: flagcast-data]
    #[arg(long, env = "FLAGCAST_DATA_DIR", value_name = "DIR", help_heading = "Store")]
    pub data_dir: Option<String>,

    /// How often an idle stream gets a heartbeat [default: 15s]
    #[arg(long, env = "FLAGCAST_HEARTBEAT", value_name = "DURATION", help_heading = "Streams")]
    pub heartbeat: Option<String>,

    /// Streams end at a jittered age below this; 0 or negative: never [default: 1h]
    #[arg(long, env = "MAX_STREAM_AGE", value_name = "DURATION", help_heading = "Streams")]
    #[arg(allow_hyphen_values = true)]
    pub max_stream_age: Option<String>,

    /// The most streams to hold [default: from the open-file limit]
    #[arg(long, env = "FLAGCAST_MAX_STREAMS", value_name = "N", help_heading = "Streams")]
    pub max_streams: Option<String>,

    /// A client that takes no bytes for this long is closed [default: 30s]
    #[arg(long, env = "FLAGCAST_WRITE_TIMEOUT", value_name = "DURATION", help_heading = "Streams")]
    pub write_timeout: Option<String>,

    /// Shutdown spreads its disconnects over this [default: 20s]
    #[arg(long, env = "FLAGCAST_DRAIN", value_name = "DURATION", help_heading = "Streams")]
    pub drain: Option<String>,

    /// Spread each change's delivery over this, to spare the flag API [default: 0s]
    #[arg(long, env = "FLAGCAST_SPREAD", value_name = "DURATION", help_heading = "Streams")]
    pub spread: Option<String>,

    /// text or json [default: text on a terminal, else json]
    #[arg(long, env = "FLAGCAST_LOG_FORMAT", value_name = "FORMAT", help_heading = "Logs")]
    pub log_format: Option<String>,

    /// error, warn, info or debug [default: info]
    #[arg(long, env = "RUST_LOG", value_name = "LEVEL", help_heading = "Logs")]
    pub log_level: Option<String>,
}
