//! Tests through the real binary, with real peers. Run them with `scripts/test`.

#![expect(clippy::unwrap_used, reason = "in a fixture, a failure is the test's failure")]

/// Runs each named `async fn(Backend)` as a test on each named backend.
macro_rules! on_each {
    ($($module:ident: $backend:ident),+; $tests:tt) => {
        $(mod $module { on_each!(@tests $backend $tests); })+
    };
    (@tests $backend:ident [$($test:ident),+ $(,)?]) => {
        $(#[tokio::test]
        async fn $test() {
            super::$test(crate::support::Backend::$backend).await;
        })+
    };
}

mod acks;
mod admin;
mod check;
mod clocks;
mod commands;
mod config_file;
mod conformance;
mod console;
mod cors;
mod dialects;
mod embedded;
mod evaluators;
mod heavy;
mod identities;
mod keys;
mod lagging_api;
mod layers;
mod limits;
mod mirror;
mod mistakes;
mod nats_limits;
mod nats_setup;
mod nats_topologies;
mod outbound;
mod partitions;
mod postgres;
mod proxies;
mod publishing;
mod reach;
mod released;
mod restores;
mod sdk_quirks;
mod sdks;
mod shutdown;
mod sources;
mod starting;
mod store_faults;
mod support;
mod surroundings;
mod tail;
mod unleash;
mod values;
mod webhooks;
