//! Registers metrics under flagcast's prefix.

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, core::Collector};

pub fn gauge(name: &str, help: &str) -> IntGauge {
    register(IntGauge::new(format!("flagcast_{name}"), help))
}

pub fn gauges(name: &str, help: &str, label: &str) -> IntGaugeVec {
    register(IntGaugeVec::new(Opts::new(format!("flagcast_{name}"), help), &[label]))
}

pub fn counter(name: &str, help: &str) -> IntCounter {
    register(IntCounter::new(format!("flagcast_{name}"), help))
}

/// One counter for each value of a label, so that each is there from the start.
pub fn counters<const N: usize>(
    name: &str,
    help: &str,
    (label, values): (&str, [&str; N]),
) -> [IntCounter; N] {
    let family =
        register(IntCounterVec::new(Opts::new(format!("flagcast_{name}"), help), &[label]));
    values.map(|value| family.with_label_values(&[value]))
}

pub fn register<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("metric names are valid");
    prometheus::register(Box::new(metric.clone())).expect("metric names are unique");
    metric
}
