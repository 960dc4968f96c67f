//! Every span of time in the protocol. Each node measures them by its own clock.

use std::time::Duration;

use crate::support::backoff::Backoff;

const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const READ_EVERY: Duration = millis(300);
/// A node answers from its copy for this long after it began to read the catalog.
pub const READ_LEASE: Duration = millis(800);
/// Any node announces a copy that has waited for this long.
pub const OTHERS_ANNOUNCE_AFTER: Duration = millis(1500);
/// A restored store gives out its revisions again, so a write must build on a recent read.
pub const REVISION_TRUSTED_FOR: Duration = millis(2500);

pub const HEARTBEAT_EVERY: Duration = millis(1000);
/// A node without a heartbeat for this long is no longer waited for.
pub const READER_DROPPED_AFTER: Duration = millis(3000);

pub const RENEW_EVERY: Duration = millis(1000);
/// A poller that has not renewed its lease for this long may be announcing without the store.
pub const POLLER_SILENT_AFTER: Duration = millis(2000);
pub const LEASE_EXPIRES_AFTER: Duration = millis(3000);
/// Nodes take turns of this length to claim a key that has failed.
pub const CLAIM_TURN: Duration = millis(700);
/// For renewals. After a restart, the embedded store's copy looks older than it is by this at most.
pub const DURABLE_EVERY: Duration = Duration::from_mins(1);

/// The longest that a request waits for the flag API to confirm the copy.
pub const CHECK_TIMEOUT: Duration = millis(2000);
/// A node without the store sends each event again, no sooner than this.
pub const REPEAT_LOCAL_EVENT_AFTER: Duration = millis(3100);
pub const STORE_RETRY: Backoff = Backoff::new(millis(500), millis(2000));

pub const DEFAULT_POLL: Duration = millis(1000);
pub const IDLE_POLL: Duration = millis(10_000);
pub const IDLE_AFTER: Duration = Duration::from_mins(5);
/// For a key that works, while its mirror polls with another.
pub const SPARE_KEY_POLL: Duration = Duration::from_mins(1);
pub const REFUSED_KEY_POLL: Duration = millis(5000);
pub const LONGEST_PAUSE_AFTER_FAILURE: Duration = millis(3000);
/// However many hints come.
pub const PAUSE_BEFORE_HINT: Duration = millis(100);
/// Before the fetch that may confirm a document with an older time.
pub const PAUSE_BEFORE_CONFIRMATION: Duration = millis(250);
/// However many requests wait for a fetch. Nodes that lose the store together poll in step, so a
/// refetch comes just after a fetch, and waits out all of this.
pub const PAUSE_WHILE_AWAITED: Duration = millis(500);
/// Unleash also answers 401 when its own look-up of a token fails.
pub const KEY_REFUSED_AFTER: Duration = millis(30_000);

const _: () = {
    const fn ms(span: Duration) -> u128 {
        span.as_millis()
    }
    // One slow read makes no request wait.
    assert!(2 * ms(READ_EVERY) < ms(READ_LEASE));
    // The node that stored a copy has the first turn to announce it.
    assert!(ms(READ_LEASE) + ms(READ_EVERY) < ms(OTHERS_ANNOUNCE_AFTER));
    // One late heartbeat or renewal has no effect.
    assert!(2 * ms(HEARTBEAT_EVERY) < ms(READER_DROPPED_AFTER));
    assert!(2 * ms(RENEW_EVERY) <= ms(POLLER_SILENT_AFTER));
    assert!(ms(POLLER_SILENT_AFTER) < ms(LEASE_EXPIRES_AFTER));
    // By the time of the repeat, the other nodes have noticed the silence, and delay their answers.
    assert!(
        ms(READ_EVERY) + ms(POLLER_SILENT_AFTER) + ms(READ_LEASE) <= ms(REPEAT_LOCAL_EVENT_AFTER)
    );
    // A node that has not failed sees a free key before one that has may claim it.
    assert!(2 * ms(READ_EVERY) < ms(CLAIM_TURN));
    // A request can wait for the fetch that it causes.
    assert!(ms(PAUSE_WHILE_AWAITED) < ms(CHECK_TIMEOUT));
};
