//! Gives memory back after a crowd has left. glibc would keep it, and the node would look as full
//! to an autoscaler as it ever was.

use std::time::Duration;

use crate::telemetry::METRICS;

const CHECK_EVERY: Duration = Duration::from_secs(5);

pub async fn release_after_crowds() {
    let (mut most, mut opened) = (0, 0);
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        // A crowd can come and go between two checks.
        let arrivals = METRICS.streams_opened.get() - opened;
        opened += arrivals;
        let open = u64::try_from(METRICS.streams_open.get()).unwrap_or(0);
        most = most.max(open).max(arrivals);
        if open < most / 2 && arrivals < most / 2 {
            most = open;
            tokio::task::spawn_blocking(release).await.ok();
        }
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "std has no way to ask for this")]
fn release() {
    // SAFETY: takes no pointers, and touches only memory that is free.
    unsafe { libc::malloc_trim(0) };
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn release() {}
