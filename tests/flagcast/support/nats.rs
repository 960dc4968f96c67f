//! A real nats-server, or a cluster of them, and a look into JetStream's own state.

use std::fs;

use bytes::Bytes;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::{
    eventually,
    process::{Process, free_port, tool},
    seconds,
};

pub struct Nats {
    pub servers: Vec<Server>,
    client: OnceCell<async_nats::Client>,
}

pub struct Server {
    pub port: u16,
    dir: TempDir,
    process: Option<Process>,
}

impl Server {
    fn new(name: &str, config: &str) -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        let store = dir.path().join("store");
        let base = format!(
            "server_name: {name}\nlisten: 127.0.0.1:{port}\njetstream {{ store_dir: {store:?} }}"
        );
        fs::write(dir.path().join("nats.conf"), format!("{base}\n{config}\n")).unwrap();
        Self { port, dir, process: None }
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub async fn start(&mut self) {
        let process =
            Process::spawn(tool("nats-server").arg("-c").arg(self.dir.path().join("nats.conf")));
        process.logs("Server is ready").await;
        self.process = Some(process);
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn store(&self) -> std::path::PathBuf {
        self.dir.path().join("store")
    }
}

impl Nats {
    pub fn stopped(config: &str) -> Self {
        Self { servers: vec![Server::new("n0", config)], client: OnceCell::new() }
    }

    pub async fn start() -> Self {
        Self::with_config("").await
    }

    pub async fn with_config(config: &str) -> Self {
        let mut nats = Self::stopped(config);
        nats.servers[0].start().await;
        nats
    }

    /// Its servers are named `n0` to `n2`.
    pub async fn cluster() -> Self {
        let ports = [free_port(), free_port(), free_port()];
        let routes = ports.map(|port| format!("\"nats://127.0.0.1:{port}\"")).join(",");
        let mut servers = Vec::new();
        for (index, port) in ports.iter().enumerate() {
            let cluster =
                format!("cluster {{ name: test, listen: 127.0.0.1:{port}, routes: [{routes}] }}");
            servers.push(Server::new(&format!("n{index}"), &cluster));
            servers[index].start().await;
        }
        Self { servers, client: OnceCell::new() }
    }

    pub fn url(&self) -> String {
        self.servers.iter().map(Server::url).collect::<Vec<_>>().join(",")
    }

    pub async fn client(&self) -> &async_nats::Client {
        let options = async_nats::ConnectOptions::new().request_timeout(Some(seconds(5)));
        let urls: Vec<_> = self.servers.iter().map(Server::url).collect();
        self.client.get_or_init(async || options.connect(urls).await.unwrap()).await
    }

    /// Asks until JetStream answers.
    pub async fn request(&self, subject: &str, body: impl Into<Bytes>) -> Value {
        let (client, body) = (self.client().await, body.into());
        let mut answer = Value::Null;
        eventually(&format!("JetStream answers {subject}"), async || {
            let reply = client.request(subject.to_owned(), body.clone()).await;
            answer =
                reply.map_or(Value::Null, |reply| serde_json::from_slice(&reply.payload).unwrap());
            !answer.is_null() && answer["error"]["code"] != 503
        })
        .await;
        answer
    }

    pub async fn api(&self, what: &str, body: Value) -> Value {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let answer = self.request(&format!("$JS.API.{what}"), body).await;
        assert!(answer["error"].is_null(), "{what}: {answer}");
        answer
    }

    pub async fn stream(&self) -> Value {
        self.api("STREAM.INFO.flagcast", Value::Null).await
    }

    pub async fn until_inbox(&self) {
        eventually("the inbox exists", async || {
            self.request("$JS.API.STREAM.INFO.flagcast-inbox", "").await["error"].is_null()
        })
        .await;
    }

    /// The index of the server that leads the stream.
    pub async fn leader(&self) -> usize {
        let mut leader = None;
        eventually("the stream has a leader", async || {
            leader = self.stream().await["cluster"]["leader"]
                .as_str()
                .and_then(|name| name[1..].parse().ok());
            leader.is_some()
        })
        .await;
        leader.unwrap()
    }

    pub async fn consumer_count(&self) -> u64 {
        self.api("CONSUMER.NAMES.flagcast", json!({})).await["total"].as_u64().unwrap()
    }

    /// The first 256.
    pub async fn consumers(&self) -> Vec<Value> {
        let list = self.api("CONSUMER.LIST.flagcast", json!({})).await;
        list["consumers"].as_array().cloned().unwrap_or_default()
    }

    pub async fn client_consumers(&self) -> Vec<Value> {
        let mut consumers = self.consumers().await;
        consumers.retain(|consumer| !consumer["name"].as_str().unwrap().contains("-node-"));
        consumers
    }

    pub async fn until_client_consumers(&self, count: usize) {
        let what = format!("{count} clients have a consumer");
        eventually(&what, async || self.client_consumers().await.len() == count).await;
    }
}
