//! Listeners, TLS, routes and authentication. Streams are handed to the hub.

mod body;
mod capacity;
mod console;
mod credentials;
mod http1;
mod http2;
mod latest;
mod listener;
mod publish;
mod reply;
mod routes;
mod subscribe;
mod tail;
mod transport;
mod values;
mod websocket;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use capacity::Capacity;
use http1::Pools;
use tokio::sync::{RwLock, Semaphore, watch};

use crate::{
    access::Access,
    hub::Hub,
    settings::{Reloading, Token},
    store::Store,
    sync::Supplies,
    tail::Tail,
    tasks::Tasks,
};

/// From a connection's start, or a later request's first byte, to the end of its head.
const HEAD_DEADLINE: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 32 << 10;
/// Longer than the 60 s of nginx and ALB, so that a proxy never reuses what we are closing.
const IDLE_DEADLINE: Duration = Duration::from_secs(65);

pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub tls: Option<Reloading<Arc<rustls::ServerConfig>>>,
    pub token: Reloading<Token>,
    pub previous_token: Option<Token>,
    pub admin_token: Option<Token>,
    pub heartbeat: Duration,
    pub max_streams: Option<usize>,
    pub write_timeout: Duration,
}

/// The rest of the node, as the routes need it.
pub struct Services {
    pub store: Arc<Store>,
    pub hub: Hub,
    pub access: Reloading<Arc<Access>>,
    pub supplies: Supplies,
    /// `None` without an admin token.
    pub tail: Option<Arc<Tail>>,
}

/// What every connection shares.
pub struct Server {
    config: Config,
    store: Arc<Store>,
    hub: Hub,
    access: Reloading<Arc<Access>>,
    supplies: Supplies,
    tail: Option<Arc<Tail>>,
    capacity: Capacity,
    /// Turns at asking the store for `latest`.
    polls: Semaphore,
    pools: Pools,
    draining: watch::Sender<bool>,
    stopped: watch::Sender<bool>,
    /// Each `queue-change` holds it for reading, so that shutdown can wait for them all.
    publishing: RwLock<()>,
}

impl Server {
    pub fn start(
        config: Config,
        Services { store, hub, access, supplies, tail }: Services,
        tasks: &mut Tasks,
    ) -> Result<Arc<Self>, String> {
        let capacity = Capacity::measure(config.max_streams);
        let pools =
            Pools::start(&hub, tasks).map_err(|error| format!("cannot poll sockets: {error}"))?;
        let (draining, stopped, publishing) = Default::default();
        let server = Arc::new(Self {
            config,
            store,
            hub,
            access,
            supplies,
            tail,
            capacity,
            polls: Semaphore::new(latest::MOST_IN_FLIGHT),
            pools,
            draining,
            stopped,
            publishing,
        });
        for &address in &server.config.listen {
            let accepting =
                listener::accept(listener::bind(address, &server.config)?, Arc::clone(&server));
            let mut stopped = server.stopped.subscribe();
            tasks.spawn(async move {
                tokio::select! {
                    () = accepting => {}
                    _ = stopped.changed() => {}
                }
                Ok(())
            });
        }
        Ok(server)
    }

    /// Fails readiness, and ends all streams over `window`. Everything else goes on working.
    pub async fn drain(&self, window: Duration) {
        /// For the last streams' last bytes.
        const GRACE: Duration = Duration::from_millis(500);
        self.draining.send_replace(true);
        self.hub.drain(window);
        tokio::time::timeout(window + GRACE, self.capacity.no_streams()).await.ok();
    }

    fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    fn drain_began(&self) -> impl Future<Output = ()> + use<> {
        let mut draining = self.draining.subscribe();
        async move { drop(draining.wait_for(|draining| *draining).await) }
    }

    pub fn open_streams(&self) -> usize {
        self.capacity.open_streams()
    }

    /// Takes no more connections, ends any stream that is left or yet to come, and waits for the
    /// changes that are being stored.
    pub async fn stop(&self) {
        self.stopped.send_replace(true);
        self.drain(Duration::ZERO).await;
        drop(self.publishing.write().await);
    }
}
