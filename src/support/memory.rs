//! Gives memory back after many clients have left, or a large document was replaced. glibc would keep it, and the node would look as full
//! to an autoscaler as it ever was.

use std::time::Duration;

pub const LARGE_BYTES: usize = 4 << 20;
const CHECK_EVERY: Duration = Duration::from_secs(5);

/// `streams` returns how many have ever been opened, and how many are open.
pub async fn release_after_peaks(streams: fn() -> (u64, u64)) {
    let (mut most, mut opened, mut was_peak_over) = (0, 0, false);
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        // They can come and go between two checks.
        let (opened_now, open) = streams();
        let arrivals = opened_now - std::mem::replace(&mut opened, opened_now);
        most = most.max(open).max(arrivals);
        let is_peak_over = open < most / 2 && arrivals < most / 2;
        if is_peak_over {
            most = open;
        }
        // Twice, because the clients' consumers are deleted after they have left.
        if std::mem::replace(&mut was_peak_over, is_peak_over) || is_peak_over {
            tokio::task::spawn_blocking(release).await.ok();
        }
    }
}

/// Before work that needs about this much. Each thread's free memory would otherwise add to the peak.
pub fn release_before(bytes: usize) {
    if bytes >= LARGE_BYTES {
        release();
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
