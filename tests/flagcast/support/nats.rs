//! A real nats-server, or a cluster of them, and a look into JetStream's own state.

use std::{fs, path::PathBuf, process::Command};

use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::{
    eventually,
    link::Link,
    process::{Process, free_port, tool},
    seconds,
};

pub struct Nats {
    pub servers: Vec<Server>,
    /// Each with the server that opens it, and the one that it leads to.
    routes: Vec<([usize; 2], Link)>,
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
            "server_name: {name}\nlisten: 127.0.0.1:{port}\nstore_dir: {store:?}\njetstream {{}}"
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
        self.start_with(tool("nats-server")).await;
    }

    /// Returns a folder on that disk, which only the server has mounted.
    pub async fn start_on_small_disk(&mut self) -> PathBuf {
        let mount = r#"mkdir store && mount -t tmpfs -o size=4m tmpfs store && exec "$@""#;
        let mut command = tool("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", mount, "sh"]);
        command.arg(tool("nats-server").get_program()).current_dir(self.dir.path());
        self.start_with(command).await;
        format!("/proc/{}/cwd/store", self.process().id()).into()
    }

    async fn start_with(&mut self, mut command: Command) {
        let process = Process::spawn(command.arg("-c").arg(self.dir.path().join("nats.conf")));
        process.logs("Server is ready").await;
        self.process = Some(process);
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn store(&self) -> PathBuf {
        self.dir.path().join("store")
    }

    pub fn back_up(&self) {
        let backup = self.store().with_extension("backup");
        assert!(tool("cp").arg("-r").args([self.store(), backup]).status().unwrap().success());
    }

    /// Kills the server, and puts the last backup in the place of one folder of its store.
    pub fn restore(&mut self, folder: &str) {
        self.kill();
        let backup = self.store().with_extension("backup");
        fs::remove_dir_all(self.store().join(folder)).unwrap();
        fs::rename(backup.join(folder), self.store().join(folder)).unwrap();
        fs::remove_dir_all(backup).unwrap();
    }
}

/// How many messages a consumer has not acknowledged, whether or not it has delivered them.
pub fn pending(consumer: &Value) -> u64 {
    ["num_pending", "num_ack_pending"].iter().map(|count| consumer[count].as_u64().unwrap()).sum()
}

impl Nats {
    pub fn stopped(config: &str) -> Self {
        Self {
            servers: vec![Server::new("n0", config)],
            routes: Vec::new(),
            client: OnceCell::new(),
        }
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
        Self::cluster_of(3, "").await
    }

    pub async fn cluster_of(size: usize, config: &str) -> Self {
        let ports: Vec<_> = (0..size).map(|_| free_port()).collect();
        Self::with_routes(&ports, |_| ports.clone(), "", config, Vec::new()).await
    }

    /// A cluster whose servers reach each other only over links, for [`Nats::isolate`].
    pub async fn partitionable_cluster(cluster_config: &str) -> Self {
        let (ports, mut routes) = ([free_port(), free_port(), free_port()], Vec::new());
        for (from, to) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
            routes.push(([from, to], Link::to(ports[to]).await));
        }
        let targets: Vec<_> = routes.iter().map(|([from, _], link)| (*from, link.port)).collect();
        let of =
            |server| targets.iter().filter(|(from, _)| *from == server).map(|it| it.1).collect();
        // Servers tell each other of their addresses, and must find no way round the links.
        let config = format!("advertise: \"127.0.0.1:{}\", {cluster_config}", free_port());
        Self::with_routes(&ports, of, &config, "", routes).await
    }

    async fn with_routes(
        ports: &[u16],
        targets_of: impl Fn(usize) -> Vec<u16>,
        in_cluster: &str,
        config: &str,
        routes: Vec<([usize; 2], Link)>,
    ) -> Self {
        let mut servers = Vec::new();
        for (index, port) in ports.iter().enumerate() {
            let urls =
                targets_of(index).into_iter().map(|port| format!("\"nats://127.0.0.1:{port}\""));
            let urls = urls.collect::<Vec<_>>().join(",");
            let cluster = format!(
                "cluster {{ name: test, listen: 127.0.0.1:{port}, routes: [{urls}]\n{in_cluster} }}\n{config}"
            );
            servers.push(Server::new(&format!("n{index}"), &cluster));
            servers[index].start().await;
        }
        Self { servers, routes, client: OnceCell::new() }
    }

    /// Cuts a server off from its peers. Its clients still reach it.
    pub fn isolate(&self, server: usize) {
        self.routes_of(server).for_each(Link::swallow);
    }

    pub fn rejoin(&self, server: usize) {
        self.routes_of(server).for_each(Link::heal);
        self.routes_of(server).for_each(Link::close_connections);
    }

    fn routes_of(&self, server: usize) -> impl Iterator<Item = &Link> {
        assert!(!self.routes.is_empty(), "this cluster has no links");
        self.routes.iter().filter(move |(ends, _)| ends.contains(&server)).map(|(_, link)| link)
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

    /// The stream's messages, less the nodes' trial writes and their list.
    pub async fn changes_kept(&self) -> u64 {
        let info = self.api("STREAM.INFO.flagcast", json!({ "subjects_filter": ">" })).await;
        let subjects = info["state"]["subjects"].as_object().into_iter().flatten();
        let changes = subjects.filter(|(subject, _)| !subject.contains(".="));
        changes.map(|(_, count)| count.as_u64().unwrap()).sum()
    }

    pub async fn until_replicas_are_current(&self) {
        eventually("every replica is current", async || {
            let replicas = self.stream().await["cluster"]["replicas"].clone();
            replicas.as_array().is_some_and(|all| all.iter().all(|it| it["current"] == true))
        })
        .await;
    }

    /// Whether `<stream>.<consumer>` has a message for whoever asks now. It is handed back.
    pub async fn has_message_ready(&self, consumer: &str) -> bool {
        let (client, next) = (self.client().await, format!("$JS.API.CONSUMER.MSG.NEXT.{consumer}"));
        let inbox = client.new_inbox();
        let mut messages = client.subscribe(inbox.clone()).await.unwrap();
        client.publish_with_reply(next, inbox, r#"{"expires": 500000000}"#.into()).await.unwrap();
        let Some(reply) = messages.next().await.unwrap().reply else { return false };
        client.publish(reply, "-NAK".into()).await.unwrap();
        true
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
