//! The real binary.

use std::{
    ffi::{OsStr, OsString},
    ops::{Deref, DerefMut},
    process::Command,
    sync::Arc,
};

use serde_json::Value;
use tempfile::TempDir;

use super::{
    Nats, TIMEOUT, certificates::Certificates, client::Client, eventually, process::Process,
};

pub const TOKEN: &str = "publisher-s3cret";
pub const ADMIN_TOKEN: &str = "admin-s3cret";
pub const BINARY: &str = env!("CARGO_BIN_EXE_flagcast");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    Embedded,
    PerClient,
    Shared,
}

/// How to start a node. Its working folder, and so its embedded store, outlives a restart.
#[derive(Clone)]
pub struct Setup {
    variables: Vec<(String, OsString)>,
    launcher: Vec<String>,
    certificates: Option<Arc<Certificates>>,
    pub dir: Arc<TempDir>,
}

impl Setup {
    pub fn set(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.variables.push((name.into(), value.as_ref().into()));
        self
    }

    pub fn tls(mut self, certificates: &Arc<Certificates>) -> Self {
        self.certificates = Some(Arc::clone(certificates));
        self.set("FLAGCAST_TLS_CERT", certificates.path("cert.pem"))
            .set("FLAGCAST_TLS_KEY", certificates.path("key.pem"))
    }

    pub fn config(self, text: &str) -> Self {
        self.write_config(text);
        self.set("FLAGCAST_CONFIG", "flagcast.toml")
    }

    /// As Kubernetes does it: a new file, and a link that is swapped.
    pub fn write_config(&self, text: &str) {
        let [file, link, name] = [&fastrand::u64(..).to_string(), "link", "flagcast.toml"]
            .map(|name| self.dir.path().join(name));
        std::fs::write(&file, text).unwrap();
        std::os::unix::fs::symlink(file, &link).unwrap();
        std::fs::rename(link, name).unwrap();
    }

    pub fn config_path(&self) -> std::path::PathBuf {
        self.dir.path().join("flagcast.toml")
    }

    /// A program that prepares something and then becomes the node.
    pub fn under(mut self, launcher: &[&str]) -> Self {
        self.launcher = launcher.iter().map(|word| word.to_string()).collect();
        self
    }

    pub fn spawn(&self) -> Process {
        // To see a test fail on an earlier build.
        let binary = std::env::var("FLAGCAST_BINARY").unwrap_or_else(|_| BINARY.into());
        let mut words = self.launcher.iter().map(String::as_str).chain([binary.as_str(), "serve"]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.dir.path()).env_clear().env("PATH", "/usr/bin:/bin");
        Process::spawn(command.envs(self.variables.iter().cloned()))
    }

    /// Returns the exit code and the log of a node that does not start.
    pub async fn refusal(&self) -> (Option<i32>, String) {
        let mut process = self.spawn();
        (process.exit_code(TIMEOUT).await, process.log())
    }

    /// Returns once it listens, ready or not.
    pub async fn launch(self) -> Node {
        let process = self.spawn();
        process.logs(r#""listening""#).await;
        let port = ports_in(&process.log())[0];
        Node {
            client: Client { port, certificates: self.certificates.clone() },
            process,
            setup: self,
        }
    }

    pub async fn start(self) -> Node {
        let node = self.launch().await;
        node.until_healthy().await;
        node
    }
}

pub fn ports_in(log: &str) -> Vec<u16> {
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    lines.filter_map(|line| line["address"].as_str()?.rsplit(':').next()?.parse().ok()).collect()
}

pub struct Node {
    client: Client,
    pub process: Process,
    pub setup: Setup,
}

impl Node {
    pub fn embedded() -> Setup {
        let dir = Arc::new(TempDir::new().unwrap());
        let setup = Setup { variables: Vec::new(), launcher: Vec::new(), certificates: None, dir };
        setup.set("LISTEN_ADDR", "127.0.0.1:0").set("SSE_AUTHENTICATION_TOKEN", TOKEN)
    }

    pub fn on(url: &str, backend: Backend) -> Setup {
        let delivery = if backend == Backend::Shared { "shared" } else { "per-client" };
        Self::embedded().set("NATS_URL", url).set("FLAGCAST_DELIVERY", delivery)
    }

    pub async fn until_healthy(&self) {
        self.until_status("/readyz", 200).await;
    }

    pub async fn until_status(&self, path: &str, status: u16) {
        eventually(&format!("{path} is {status}"), async || self.get(path).await.status == status)
            .await;
    }

    pub async fn until_metric(&self, name: &str, value: usize) {
        eventually(&format!("{name} is {value}"), async || self.metric(name).await == value as f64)
            .await;
    }

    pub async fn reconfigure(&self, text: &str) {
        let reloads = || self.process.log().matches("reloaded the config file").count();
        let before = reloads();
        self.setup.write_config(text);
        eventually("the config is reloaded", async || reloads() > before).await;
    }

    pub async fn kill_and_restart(&mut self) {
        self.process.kill();
        *self = self.setup.clone().start().await;
    }
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// A node for clients and, where the store allows it, another one for publishers.
pub struct Install {
    node: Node,
    other: Option<Node>,
    pub nats: Option<Nats>,
}

impl Install {
    pub async fn start(backend: Backend) -> Self {
        Self::with(backend, |setup| setup).await
    }

    pub async fn with(backend: Backend, adjust: impl FnOnce(Setup) -> Setup) -> Self {
        if backend == Backend::Embedded {
            return Self { node: adjust(Node::embedded()).start().await, other: None, nats: None };
        }
        Self::on(Nats::start().await, backend, adjust).await
    }

    pub async fn on(nats: Nats, backend: Backend, adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let setup = || Node::on(&nats.url(), backend);
        let (node, other) = tokio::join!(adjust(setup()).start(), setup().start());
        Self { node, other: Some(other), nats: Some(nats) }
    }

    pub fn publisher(&self) -> &Node {
        self.other.as_ref().unwrap_or(&self.node)
    }

    pub fn nats(&self) -> &Nats {
        self.nats.as_ref().unwrap()
    }

    pub fn nats_server(&mut self) -> &mut super::nats::Server {
        &mut self.nats.as_mut().unwrap().servers[0]
    }
}

/// An install stands for its clients' node.
impl Deref for Install {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

impl DerefMut for Install {
    fn deref_mut(&mut self) -> &mut Node {
        &mut self.node
    }
}
