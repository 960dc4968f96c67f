//! A server under measurement, started afresh for each round.

use std::{
    path::Path,
    process::Command,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    clients::Clients,
    figures::millis,
    publisher::Publisher,
    support::{
        Backend, Nats, Node,
        certificates::Certificates,
        client::Client,
        node::Setup,
        process::{Process, free_port, until_listening},
        proxy::Proxy,
        seconds, within,
    },
    usage,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Shared,
    PerClient,
    Nchan,
    /// Which of the two is faster depends on how many cores the driver leaves.
    FloorOnOneThread,
    FloorOnEachCore,
}

impl Kind {
    pub const FLAGCAST: [Self; 2] = [Self::Shared, Self::PerClient];
    pub const FLOORS: [Self; 2] = [Self::FloorOnOneThread, Self::FloorOnEachCore];

    pub fn name(self) -> &'static str {
        match self {
            Self::Shared => "`shared`",
            Self::PerClient => "`per-client`",
            Self::Nchan => "Nchan",
            Self::FloorOnOneThread => "floor, one thread",
            Self::FloorOnEachCore => "floor, each core",
        }
    }
}

/// The floor ignores them all, and Nchan has no cluster.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub tls: bool,
    pub cluster: bool,
    /// flagcast's config file.
    pub config: Option<&'static str>,
    /// Where nginx finds `flags` and `flags.gz`, its answers to `/api/v1/flags/`.
    pub files: Option<&'static Path>,
}

pub struct ServerUnderTest {
    pub kind: Kind,
    pub client: Client,
    pub publisher: Publisher,
    server: Running,
    /// How many acknowledgements the changes so far will lead to.
    acks_due: usize,
    /// From the last fan-out's POST until the node had sent its last ack.
    pub last_ack: Duration,
}

enum Running {
    Flagcast(Box<(Node, Nats)>),
    Nchan(Proxy),
    Floor(Process),
}

impl ServerUnderTest {
    pub async fn start(kind: Kind, options: Options) -> Self {
        let certificates = options.tls.then(|| Arc::new(Certificates::new()));
        let (client, server) = match kind {
            Kind::Shared => flagcast(Backend::Shared, options, certificates).await,
            Kind::PerClient => flagcast(Backend::PerClient, options, certificates).await,
            Kind::Nchan => nchan(certificates, options.files).await,
            Kind::FloorOnOneThread => floor(1).await,
            Kind::FloorOnEachCore => floor(usage::cores()).await,
        };
        let mut publisher = Publisher::connect(&client).await;
        publisher.publish("warm-up").await;
        Self { kind, client, publisher, server, acks_due: 0, last_ack: Duration::ZERO }
    }

    pub fn flagcast(&self) -> Option<&(Node, Nats)> {
        if let Running::Flagcast(parts) = &self.server { Some(parts) } else { None }
    }

    pub fn processes(&self) -> Vec<u32> {
        vec![match &self.server {
            Running::Flagcast(parts) => parts.0.process.id(),
            Running::Nchan(nginx) => nginx.process.id(),
            Running::Floor(process) => process.id(),
        }]
    }

    pub fn nats_processes(&self) -> Vec<u32> {
        let servers = self.flagcast().into_iter().flat_map(|(_, nats)| &nats.servers);
        servers.map(|server| server.process().id()).collect()
    }

    pub async fn until_consumers(&self, clients: usize) {
        self.until_per_client("client_consumers", clients).await;
    }

    /// Milliseconds from the POST to the last client. It fails unless every client got the event.
    pub async fn fan_out(&mut self, key: &str, client_set: &mut Clients) -> f64 {
        let sent = self.publisher.send(key).await;
        let elapsed = client_set.until_all_have(&sent.mark) - sent.at;
        self.publisher.confirm().await;
        self.last_ack = self.settle(client_set.streams()).await - sent.at;
        millis(elapsed)
    }

    /// Waits for the work that follows a change, so that it is counted and disturbs no other.
    /// Returns when it was done.
    pub async fn settle(&mut self, deliveries: usize) -> Instant {
        self.acks_due += deliveries;
        self.until_per_client(r#"acks_total{consumer="client"}"#, self.acks_due).await;
        let done_at = Instant::now();
        tokio::time::sleep(Duration::from_millis(100)).await;
        done_at
    }

    async fn until_per_client(&self, metric: &str, least: usize) {
        if let Some((node, _)) = self.flagcast().filter(|_| self.kind == Kind::PerClient) {
            within(seconds(180), metric, async || node.metric(metric).await >= least as f64).await;
        }
    }
}

async fn flagcast(
    backend: Backend,
    options: Options,
    certificates: Option<Arc<Certificates>>,
) -> (Client, Running) {
    let nats = if options.cluster { Nats::cluster().await } else { Nats::start().await };
    let setup = Node::on(&nats.url(), backend).set("FLAGCAST_MAX_STREAMS", "6000000");
    let setup = options.config.into_iter().fold(setup, Setup::config);
    let node = certificates
        .iter()
        .fold(setup, |setup, certificates| setup.tls(certificates))
        .start()
        .await;
    (Client::clone(&node), Running::Flagcast(Box::new((node, nats))))
}

/// A worker per core, its memory store, and flagcast's routes, event name and heartbeat.
async fn nchan(certificates: Option<Arc<Certificates>>, files: Option<&Path>) -> (Client, Running) {
    let main = "load_module /usr/lib/nginx/modules/ngx_nchan_module.so;
        worker_processes auto;
        events { worker_connections 12000; }";
    let tls = certificates.as_ref().map_or(";".into(), |certificates| {
        let [certificate, key] = ["cert.pem", "key.pem"].map(|name| certificates.path(name));
        format!("ssl http2; ssl_protocols TLSv1.3; ssl_certificate {certificate:?}; ssl_certificate_key {key:?};")
    });
    let flags = files.map_or(String::new(), |files| {
        format!(
            "location = /api/v1/flags/ {{ root {files:?}; rewrite ^ /flags break; gzip_static on;
                default_type application/json; sendfile on; tcp_nopush on; open_file_cache max=4; }}"
        )
    });
    let http = |port| {
        format!(
            "server {{
                listen 127.0.0.1:{port} reuseport backlog=4096 {tls}
                keepalive_requests 1000000;
                {flags}
                nchan_channel_id $1;
                nchan_message_buffer_length 64;
                location ~ ^/sse/environments/([^/]+)/queue-change$ {{ nchan_publisher; }}
                location ~ ^/sse/environments/([^/]+)/stream$ {{
                    nchan_subscriber eventsource;
                    nchan_subscriber_first_message newest;
                    nchan_eventsource_event environment_updated;
                    nchan_eventsource_ping_interval 15;
                    nchan_eventsource_ping_event '';
                    nchan_eventsource_ping_comment heartbeat;
                }}
            }}"
        )
    };
    let nginx = Proxy::nginx_with(main, http).await;
    (Client { port: nginx.port, certificates }, Running::Nchan(nginx))
}

async fn floor(threads: usize) -> (Client, Running) {
    let port = free_port();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let process =
        Process::spawn(command.args(["--floor", &port.to_string(), &threads.to_string()]));
    until_listening(port).await;
    (Client::plain(port), Running::Floor(process))
}
