//! When a stream ends. Several SDKs reconnect at once, so no rule here ends many together.

use std::ops::Range;

use super::{
    clock::{Millis, NEVER, millis},
    config::HubConfig,
};
use crate::{flag_system::StreamRules, store::ClientId};

/// How long streams are held without the store. A refusal would stop some clients for good.
pub const MAX_TIME_WITHOUT_STORE: Millis = 60_000;
const SHORT_STREAM_JITTER: Millis = 2000;

/// What lies ahead for the whole node.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum NodeState {
    #[default]
    Running,
    /// The store has been away for too long. Another node may still reach it.
    StoreLost {
        since: Millis,
    },
    Draining(Range<Millis>),
}

/// A client's place in any window, from 0 up to `window`. Stepping by the golden ratio spreads any
/// run of clients evenly, where random places would clump.
pub fn offset_in(client: ClientId, window: Millis) -> Millis {
    let fraction = client.0.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((u128::from(fraction) * u128::from(window)) >> 64) as Millis
}

pub fn earliest_end(max_age: Millis) -> Millis {
    max_age / 10 * 7
}

pub fn end(
    client: ClientId,
    rules: StreamRules,
    opened_at: Millis,
    timing: &HubConfig,
    node_state: &NodeState,
) -> Millis {
    let within = |window: Range<Millis>| {
        window.start + offset_in(client, window.end.saturating_sub(window.start))
    };
    let short = (rules.max_age.map(millis))
        .map_or(NEVER, |age| within(opened_at + age..opened_at + age + SHORT_STREAM_JITTER));
    let old = (timing.max_stream_age.map(millis))
        .map_or(NEVER, |age| within(opened_at + earliest_end(age)..opened_at + age));
    let natural = if rules.reconnects_on_timer { short } else { old.min(short) };
    let forced = match node_state {
        NodeState::Running => NEVER,
        NodeState::StoreLost { since } => {
            let from = opened_at.max(*since) + MAX_TIME_WITHOUT_STORE;
            within(from..from + millis(timing.drain))
        }
        NodeState::Draining(window) if rules.reconnects_on_timer => {
            within(window.end - (window.end - window.start) / 10..window.end)
        }
        NodeState::Draining(window) if opened_at <= window.start => within(window.clone()),
        // It may be one that we just ended, with nowhere else to go. Don't make it spin.
        NodeState::Draining(window) => within(opened_at.midpoint(window.end)..window.end),
    };
    natural.min(forced)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_run_of_clients_is_spread_evenly() {
        for first in [1, 12_345, 1 << 40] {
            let mut tenths = [0; 10];
            for client in first..first + 1000 {
                tenths[offset_in(ClientId(client), 10) as usize] += 1;
            }
            assert!(tenths.iter().all(|count| (97..=103).contains(count)), "{tenths:?}");
        }
    }
}
