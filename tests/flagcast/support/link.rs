//! A TCP link that can swallow bytes without closing, or pass them on late.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep_until},
};

pub struct Link {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// Connections with a lower number lose what goes up, and what comes down.
    dead_below: [AtomicU64; 2],
    connections: AtomicU64,
    /// Of what comes down.
    delay: Mutex<Duration>,
    carriers: Mutex<JoinSet<()>>,
}

impl Link {
    pub async fn to(target: u16) -> Self {
        Self::to_any(vec![target]).await
    }

    /// A load balancer: each connection goes to the next target.
    pub async fn to_any(targets: Vec<u16>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let link = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&link.state);
        tokio::spawn(async move {
            for target in targets.into_iter().cycle() {
                let Ok((near, _)) = listener.accept().await else { return };
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)).await else { continue };
                let number = state.connections.fetch_add(1, SeqCst);
                let ((near_in, near_out), (far_in, far_out)) =
                    (near.into_split(), far.into_split());
                for (way, from, to) in [(0, near_in, far_out), (1, far_in, near_out)] {
                    state.carriers.lock().spawn(carry(from, to, Arc::clone(&state), way, number));
                }
            }
        });
        link
    }

    /// How many it has ever had.
    pub fn connections(&self) -> u64 {
        self.state.connections.load(SeqCst)
    }

    pub fn delay(&self, delay: Duration) {
        *self.state.delay.lock() = delay;
    }

    pub fn swallow(&self) {
        self.state.dead_below.iter().for_each(|below| below.store(u64::MAX, SeqCst));
    }

    /// The far end is still heard, so the link looks alive.
    pub fn swallow_upwards(&self) {
        self.state.dead_below[0].store(u64::MAX, SeqCst);
    }

    /// Only for new connections, as after a NAT lost its table.
    pub fn heal(&self) {
        for below in &self.state.dead_below {
            below.fetch_min(self.connections(), SeqCst);
        }
    }

    pub fn close_connections(&self) {
        self.state.carriers.lock().abort_all();
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    state: Arc<State>,
    way: usize,
    number: u64,
) {
    let is_dead = || number < state.dead_below[way].load(SeqCst);
    let (sender, mut pieces) = mpsc::channel(1024);
    to.as_ref().set_nodelay(true).ok();
    let reading = async {
        let (mut buffer, sender) = (vec![0; 16 << 10], sender);
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let due = (way == 1).then(|| *state.delay.lock()).filter(|delay| !delay.is_zero());
            let piece = (due.map(|delay| Instant::now() + delay), buffer[..length].to_vec());
            if !is_dead() && sender.send(piece).await.is_err() {
                return;
            }
        }
    };
    let writing = async {
        while let Some((due, piece)) = pieces.recv().await {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            if to.write_all(&piece).await.is_err() {
                pieces.close();
            }
        }
    };
    tokio::join!(reading, writing);
    if is_dead() {
        std::future::pending::<()>().await;
    }
}
