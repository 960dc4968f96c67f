//! Starts the listeners, and shuts them down in order.

use std::{sync::Arc, time::Duration};

use super::{
    capacity::Capacity, config::Config, handler::Handler, http2, lifecycle::Lifecycle, listener,
    pool, shared::Shared, websocket,
};
use crate::{hub::Hub, support::tasks::Tasks};

/// For the last streams' last bytes.
const DRAIN_GRACE: Duration = Duration::from_millis(500);

pub struct Server(Arc<Shared>);

impl Server {
    pub fn start(
        config: Config,
        hub: Hub,
        capacity: Arc<Capacity>,
        lifecycle: Arc<Lifecycle>,
        handler: Box<dyn Handler>,
        tasks: &mut Tasks,
    ) -> Result<Self, String> {
        let http1_pools =
            pool::start(&hub, tasks).map_err(|error| format!("cannot poll sockets: {error}"))?;
        let http2_pools = http2::pool::start_shared(&hub, tasks);
        let websockets = websocket::pool::start(&hub, tasks);
        let shared = Arc::new(Shared {
            config,
            hub,
            capacity,
            lifecycle,
            handler,
            http1_pools,
            http2_pools,
            websockets,
        });
        for &address in &shared.config.listen {
            let accepting =
                listener::accept(listener::bind(address, &shared.config)?, Arc::clone(&shared));
            let stopped = shared.lifecycle.stopped();
            tasks.spawn(async move {
                tokio::select! {
                    () = accepting => {}
                    () = stopped => {}
                }
                Ok(())
            });
        }
        Ok(Self(shared))
    }

    pub fn open_streams(&self) -> usize {
        self.0.capacity.open_streams()
    }

    /// Fails readiness, and ends all streams over `window`. Everything else goes on working.
    pub async fn drain(&self, window: Duration) {
        self.0.lifecycle.drain();
        self.0.hub.drain(window);
        tokio::time::timeout(window + DRAIN_GRACE, self.0.capacity.no_streams()).await.ok();
    }

    /// Takes no more connections, ends any stream that is left or yet to come, and waits for the
    /// changes that are being stored.
    pub async fn stop(&self) {
        self.0.lifecycle.stop();
        self.drain(Duration::ZERO).await;
        self.0.lifecycle.requests_finished().await;
    }
}
