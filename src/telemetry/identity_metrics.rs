//! The metrics of Flagsmith's `/identities/`.

use prometheus::{IntCounter, IntGauge};

use super::registry::{counters, gauge};

pub struct IdentityMetrics {
    /// Answers, by where their traits came from.
    pub from_flagsmith: IntCounter,
    pub from_memory: IntCounter,
    pub from_request: IntCounter,
    pub guessed: IntCounter,
    pub checks_right: IntCounter,
    pub checks_wrong: IntCounter,
    pub checks_dropped: IntCounter,
    pub checks_waiting: IntGauge,
    pub traits_sent: IntCounter,
    pub traits_dropped: IntCounter,
    pub with_unsent_traits: IntGauge,
    pub remembered: IntGauge,
    pub bytes: IntGauge,
}

impl IdentityMetrics {
    pub fn new() -> Self {
        let [from_flagsmith, from_memory, from_request, guessed] = counters(
            "identity_answers_total",
            "Answers from /identities/, by where their traits came from.",
            ("traits", ["flagsmith", "remembered", "request", "guessed"]),
        );
        let [checks_right, checks_wrong, checks_dropped] = counters(
            "identity_checks_total",
            "Answers that were not sure, by what a later look-up showed.",
            ("outcome", ["right", "wrong", "dropped"]),
        );
        let [traits_sent, traits_dropped] = counters(
            "identity_late_traits_total",
            "Traits that Flagsmith did not get with their own request.",
            ("outcome", ["sent", "dropped"]),
        );
        Self {
            from_flagsmith,
            from_memory,
            from_request,
            guessed,
            checks_right,
            checks_wrong,
            checks_dropped,
            checks_waiting: gauge("identity_checks_waiting", "Answers that wait for a look-up."),
            traits_sent,
            traits_dropped,
            with_unsent_traits: gauge(
                "identities_with_unsent_traits",
                "Identities with a trait that Flagsmith has not got yet.",
            ),
            remembered: gauge("identities_remembered", "Identities in this node's memory."),
            bytes: gauge("identity_memory_bytes", "What they take of FLAGCAST_IDENTITY_MEMORY."),
        }
    }
}
