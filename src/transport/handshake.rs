//! TLS handshakes, a few in each of the runtime's rounds, so that a fan-out goes on during a storm.

use std::{
    future::poll_fn,
    io,
    sync::{Arc, LazyLock},
    task::Poll,
};

use futures_util::FutureExt;
use rustls::ServerConfig;
use tokio::{net::TcpStream, sync::Semaphore};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

static PER_ROUND: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

/// Each step goes behind the tasks that are ready to run. No permit is held while waiting for the client.
pub async fn accept(
    socket: TcpStream,
    config: Arc<ServerConfig>,
) -> io::Result<TlsStream<TcpStream>> {
    let mut accept = TlsAcceptor::from(config).accept(socket);
    loop {
        let permit = PER_ROUND.acquire().await;
        tokio::task::yield_now().await;
        if let Poll::Ready(outcome) = poll_fn(|cx| Poll::Ready(accept.poll_unpin(cx))).await {
            return outcome;
        }
        drop(permit);
        until_woken().await;
    }
}

/// The step that is pending has registered this task's waker with the socket.
fn until_woken() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(
        move |_| {
            if std::mem::replace(&mut has_waited, true) { Poll::Ready(()) } else { Poll::Pending }
        },
    )
}
