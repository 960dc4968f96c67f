//! Accepts connections, and finds out which protocol each speaks.

use std::{
    io,
    net::IpAddr,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    panic::AssertUnwindSafe,
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use mio::net::{TcpListener, TcpStream};
use socket2::{Domain, Socket, Type};
use tokio::{
    io::{Interest, unix::AsyncFd},
    time::{Instant, timeout_at},
};

use super::{
    capacity::ConnectionTicket,
    config::{Config, HEAD_DEADLINE},
    connection::Connection,
    http1, http2,
    shared::Shared,
};

/// The kernel cuts it to `somaxconn`.
const BACKLOG: i32 = 65_535;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

pub fn bind(address: SocketAddr, config: &Config) -> Result<AsyncFd<TcpListener>, String> {
    let mut bound = listen(address, config.write_timeout);
    let no_ipv6 = bound.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::AddrInUse);
    if no_ipv6 && address.ip() == Ipv6Addr::UNSPECIFIED {
        bound = listen((Ipv4Addr::UNSPECIFIED, address.port()).into(), config.write_timeout);
    }
    let failed =
        |error| format!("cannot listen on {address}: {error}; set LISTEN_ADDR to a free address");
    let listener = bound.map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    tracing::info!(%address, tls = config.tls.is_some(), "listening");
    // SAFETY: the listener owns one descriptor for all its life, and we never replace it.
    #[expect(unsafe_code, reason = "tokio's own listener has the runtime watch every new socket")]
    unsafe { AsyncFd::register_with_interest(listener, Interest::READABLE) }
        .map_err(|error| failed(error.into()))
}

/// Accepted sockets inherit these options, which saves three system calls each.
fn listen(address: SocketAddr, write_timeout: Duration) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    #[cfg(target_os = "linux")]
    {
        // Or the kernel takes megabytes for a client that stopped reading, and those count as writes.
        socket.set_tcp_notsent_lowat(16 << 10)?;
        // Closes a client that vanished: its heartbeats are taken, but never acknowledged.
        socket.set_tcp_user_timeout(Some(write_timeout))?;
    }
    #[cfg(not(target_os = "linux"))]
    let _ = write_timeout;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(TcpListener::from_std(socket.into()))
}

pub async fn accept(listener: AsyncFd<TcpListener>, shared: Arc<Shared>) {
    let mut failing = false;
    loop {
        let room = shared.capacity.room_for_connection().await;
        match listener.async_io(Interest::READABLE, TcpListener::accept).await {
            Ok((socket, from)) => {
                failing = false;
                let ticket = ConnectionTicket::new(room);
                run_or_spawn(serve(socket, from.ip(), ticket, Arc::clone(&shared)));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!(%cause, "cannot accept connections for now");
                }
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

/// A request for a stream has often come whole with its connection, and then needs no task.
fn run_or_spawn(serving: impl Future<Output = ()> + Send + 'static) {
    // A panic ends only this connection, as it would in a task.
    let mut serving = Box::pin(AssertUnwindSafe(serving).catch_unwind());
    if serving.as_mut().now_or_never().is_none() {
        tokio::spawn(serving);
    }
}

/// The larger futures are kept apart, so that a connection pays only for the stage that it is in.
async fn serve(socket: TcpStream, address: IpAddr, ticket: ConnectionTicket, shared: Arc<Shared>) {
    let head_deadline = Instant::now() + HEAD_DEADLINE;
    let tls = shared.config.tls.as_ref().map(|tls| tls.current());
    let Ok(Ok(connection)) = timeout_at(head_deadline, Connection::open(socket, tls, ticket)).await
    else {
        return;
    };
    if connection.is_http2() {
        tokio::spawn(http2::serve(connection, address, head_deadline, shared));
    } else {
        Box::pin(http1::serve(connection, address, head_deadline, shared)).await;
    }
}
