//! Real nginx, HAProxy, Tinyproxy and PgBouncer.

use std::{fs, ops::Deref, os::unix::fs::PermissionsExt};

use tempfile::TempDir;

use super::{
    client::Client,
    process::{Process, free_port, tool, until_listening},
};

pub struct Proxy {
    client: Client,
    pub process: Process,
    _dir: TempDir,
}

impl Proxy {
    /// `http` is what stands inside that block, for the port that it is given.
    pub async fn nginx(http: impl FnOnce(u16) -> String) -> Self {
        Self::nginx_with("worker_processes 1; events {}", http).await
    }

    pub async fn nginx_with(main: &str, http: impl FnOnce(u16) -> String) -> Self {
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let config = |port| {
            format!(
                "{main} daemon off; pid pid; http {{ access_log off; {} {} }}",
                paths.concat(),
                http(port)
            )
        };
        Self::start("nginx", &["-p", ".", "-e", "stderr", "-c"], config).await
    }

    pub async fn haproxy(config: impl FnOnce(u16) -> String) -> Self {
        Self::start("haproxy", &["-db", "-f"], config).await
    }

    /// A forward proxy. It wants the login `me:pw`, and its log names each request.
    pub async fn forward() -> Self {
        let config = |port| {
            format!(
                "Port {port}\nListen 127.0.0.1\nAllow 127.0.0.1\nBasicAuth me pw\nLogLevel Connect\n"
            )
        };
        Self::start("tinyproxy", &["-d", "-c"], config).await
    }

    /// `settings` go into its main section.
    pub async fn pgbouncer(database_port: u16, settings: &str) -> Self {
        // It refuses to run as root.
        let is_root =
            std::os::unix::fs::MetadataExt::uid(&fs::metadata("/proc/self").unwrap()) == 0;
        let config = |port| {
            format!(
                "[databases]\npostgres = host=127.0.0.1 port={database_port} user=app\n[pgbouncer]\n\
                 listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{settings}\n"
            )
        };
        Self::start("pgbouncer", if is_root { &["-u", "nobody"] } else { &[] }, config).await
    }

    async fn start(program: &str, flags: &[&str], config: impl FnOnce(u16) -> String) -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        fs::write(dir.path().join("proxy.conf"), config(port)).unwrap();
        let process =
            Process::spawn(tool(program).args(flags).arg("proxy.conf").current_dir(dir.path()));
        until_listening(port).await;
        Self { client: Client::plain(port), process, _dir: dir }
    }
}

impl Deref for Proxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
