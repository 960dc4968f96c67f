//! A rate limit that allows bursts.

use tokio::time::Instant;

pub struct RateLimit {
    per_second: f64,
    burst: f64,
    left: f64,
    counted_at: Instant,
}

impl RateLimit {
    pub fn new(per_second: u32, burst: u32) -> Self {
        let (per_second, burst) = (per_second.into(), burst.into());
        Self { per_second, burst, left: burst, counted_at: Instant::now() }
    }

    /// Returns how many of them it can afford.
    pub fn take(&mut self, wanted: usize) -> usize {
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.counted_at, now);
        self.left = self.burst.min(self.left + elapsed.as_secs_f64() * self.per_second);
        let granted = wanted.min(self.left as usize);
        self.left -= granted as f64;
        granted
    }
}
