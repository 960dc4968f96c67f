//! When a stream ends. Several SDKs reconnect at once, so no rule here ends many together.

use std::ops::Range;

use super::{Millis, NEVER, Timing, millis};
use crate::{
    dialect::flagsmith::{Habit, SHORT_STREAM_MILLIS},
    store::ClientId,
};

/// How long streams are held without the store. A refusal would stop some clients for good.
pub const HELD_WITHOUT_STORE: Millis = 60_000;
const SHORT_STREAM_JITTER: Millis = 2000;

/// What lies ahead for the whole node.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Outlook {
    #[default]
    Steady,
    /// The store has been away for too long. Another node may still reach it.
    Stranded {
        since: Millis,
    },
    Draining(Range<Millis>),
}

/// A client's place in any window, from 0 up to `window`. Stepping by the golden ratio spreads any
/// run of clients evenly, where random places would clump.
pub fn share(client: ClientId, window: Millis) -> Millis {
    let fraction = client.0.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((u128::from(fraction) * u128::from(window)) >> 64) as Millis
}

pub fn youngest_end(max_age: Millis) -> Millis {
    max_age / 10 * 7
}

pub fn end(
    client: ClientId,
    habit: Habit,
    born: Millis,
    timing: &Timing,
    outlook: &Outlook,
) -> Millis {
    let within = |window: Range<Millis>| {
        window.start + share(client, window.end.saturating_sub(window.start))
    };
    let short =
        within(born + SHORT_STREAM_MILLIS..born + SHORT_STREAM_MILLIS + SHORT_STREAM_JITTER);
    let old = (timing.max_stream_age.map(millis))
        .map_or(NEVER, |age| within(born + youngest_end(age)..born + age));
    let natural = match habit {
        Habit::Streams => old,
        Habit::ReadsAtEnd => old.min(short),
        // Ended any sooner, it would hear nothing until its timer fires.
        Habit::ReopensOnTimer => short,
    };
    let forced = match outlook {
        Outlook::Steady => NEVER,
        Outlook::Stranded { since } => {
            let from = born.max(*since) + HELD_WITHOUT_STORE;
            within(from..from + millis(timing.drain))
        }
        Outlook::Draining(window) if habit == Habit::ReopensOnTimer => {
            within(window.end - (window.end - window.start) / 10..window.end)
        }
        Outlook::Draining(window) if born <= window.start => within(window.clone()),
        // It may be one that we just ended, with nowhere else to go. Don't make it spin.
        Outlook::Draining(window) => within(born.midpoint(window.end)..window.end),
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
                tenths[share(ClientId(client), 10) as usize] += 1;
            }
            assert!(tenths.iter().all(|count| (97..=103).contains(count)), "{tenths:?}");
        }
    }
}
