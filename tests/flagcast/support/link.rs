//! A TCP link that can swallow bytes without closing.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};

pub struct Link {
    pub port: u16,
    /// Connections with a lower number lose what goes up, and what comes down.
    dead_below: Arc<[AtomicU64; 2]>,
    connections: Arc<AtomicU64>,
}

impl Link {
    pub async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let link = Self { port, dead_below: Arc::default(), connections: Arc::default() };
        let (dead_below, connections) =
            (Arc::clone(&link.dead_below), Arc::clone(&link.connections));
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)).await else { continue };
                let number = connections.fetch_add(1, SeqCst);
                let ((near_in, near_out), (far_in, far_out)) =
                    (near.into_split(), far.into_split());
                for (way, from, to) in [(0, near_in, far_out), (1, far_in, near_out)] {
                    let dead_below = Arc::clone(&dead_below);
                    tokio::spawn(carry(from, to, move || number < dead_below[way].load(SeqCst)));
                }
            }
        });
        link
    }

    pub fn swallow(&self) {
        self.dead_below.iter().for_each(|below| below.store(u64::MAX, SeqCst));
    }

    /// The far end is still heard, so the link looks alive.
    pub fn swallow_upwards(&self) {
        self.dead_below[0].store(u64::MAX, SeqCst);
    }

    /// Only for new connections, as after a NAT lost its table.
    pub fn heal(&self) {
        for below in self.dead_below.iter() {
            below.fetch_min(self.connections.load(SeqCst), SeqCst);
        }
    }
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, is_dead: impl Fn() -> bool) {
    let mut buffer = vec![0; 16 << 10];
    to.as_ref().set_nodelay(true).ok();
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        if !is_dead() && to.write_all(&buffer[..length]).await.is_err() {
            return;
        }
    }
    if is_dead() {
        std::future::pending::<()>().await;
    }
}
