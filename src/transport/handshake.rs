//! TLS handshakes. They run on threads of a low priority, so that a fan-out goes on during a storm.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use rustls::ServerConfig;
use tokio::{
    net::TcpStream,
    runtime::{Builder, Runtime},
    task::JoinSet,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.thread_name("tls-handshake").on_thread_start(lower_thread_priority);
    builder.build().expect("a runtime without I/O opens nothing")
});

pub async fn accept(
    socket: TcpStream,
    config: Arc<ServerConfig>,
) -> io::Result<TlsStream<TcpStream>> {
    // Dropping the set ends the handshake, as when its deadline has passed.
    let mut task = JoinSet::new();
    task.spawn_on(TlsAcceptor::from(config).accept(socket), RUNTIME.handle());
    task.join_next().await.ok_or(io::ErrorKind::NotConnected)??
}

/// On a busy core, the thread then gets about a tenth of the time.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "std has no way to ask for this")]
fn lower_thread_priority() {
    // SAFETY: takes no pointers.
    unsafe { libc::nice(10) };
}

/// Elsewhere, the priority is the whole process's.
#[cfg(not(target_os = "linux"))]
fn lower_thread_priority() {}
