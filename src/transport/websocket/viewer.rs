//! The WebSocket of someone who watches the tail. A viewer is no subscriber: the tail is best
//! effort, so nothing waits for its writes.

use std::{future::poll_fn, pin::pin};

use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};

use super::socket::{CloseCause, WebSocket};
use crate::{console::Viewer, hub::EndReason, telemetry::METRICS, transport::shared::Shared};

pub fn serve(
    mut socket: WebSocket,
    mut viewer: Viewer,
    shared: &Shared,
) -> impl Future<Output = ()> + use<> {
    let (heartbeat, write_timeout) = (shared.config.heartbeat, shared.config.write_timeout);
    let stopped = shared.lifecycle.stopped();
    async move {
        let (mut stopped, mut pings) =
            (pin!(stopped), interval_at(Instant::now() + heartbeat, heartbeat));
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let cause = loop {
            tokio::select! {
                message = poll_fn(|cx| socket.poll_message(cx)) => match message {
                    Ok(message) => viewer.receive(&message).into_iter().for_each(|answer| socket.queue(answer)),
                    Err(cause) => break cause,
                },
                message = viewer.next() => socket.queue(message),
                _ = pings.tick() => {
                    socket.queue_ping();
                    METRICS.heartbeats_written.inc();
                }
                () = &mut stopped => break CloseCause::Ended(EndReason::Reconnect),
            }
            let flushed = timeout(write_timeout, poll_fn(|cx| socket.poll_flush(cx))).await;
            if let Err(cause) = flushed.unwrap_or(Err(CloseCause::Stalled)) {
                break cause;
            }
        };
        drop(viewer);
        socket.close(cause, None).await;
    }
}
