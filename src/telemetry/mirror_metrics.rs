//! The gauges of each mirror. They leave `/metrics` with it, so that no alert outlives a mirror.

use prometheus::{Gauge, GaugeVec, Opts};

use super::registry::register;

const GAUGES: [(&str, &str); 5] = [
    ("age_seconds", "Since the copy was last found equal to the flag API."),
    ("poll_seconds", "The pause between polls that applies now."),
    ("has_copy", "1 once the node has a copy to answer from."),
    ("polling", "1 while this node asks the flag API."),
    ("without_store", "1 while the node can't share the copy, and polls for itself."),
];

pub struct MirrorFamilies {
    gauges: [GaugeVec; GAUGES.len()],
    faults: GaugeVec,
}

pub struct MirrorMetrics {
    pub age_seconds: Gauge,
    pub poll_seconds: Gauge,
    pub has_copy: Gauge,
    pub polling: Gauge,
    pub without_store: Gauge,
    /// One for each cause.
    pub faults: Vec<Gauge>,
    id: String,
    causes: Vec<&'static str>,
    families: &'static MirrorFamilies,
}

impl MirrorFamilies {
    pub fn new() -> Self {
        let family = |name, help, labels: &[&str]| {
            register(GaugeVec::new(Opts::new(format!("flagcast_mirror_{name}"), help), labels))
        };
        Self {
            gauges: GAUGES.map(|(name, help)| family(name, help, &["mirror"])),
            faults: family(
                "fault",
                "1 for the cause of the last failed check.",
                &["mirror", "cause"],
            ),
        }
    }

    pub fn of(&'static self, id: &str, causes: &[&'static str]) -> MirrorMetrics {
        let [age_seconds, poll_seconds, has_copy, polling, without_store] =
            self.gauges.each_ref().map(|family| family.with_label_values(&[id]));
        MirrorMetrics {
            age_seconds,
            poll_seconds,
            has_copy,
            polling,
            without_store,
            faults: causes
                .iter()
                .map(|cause| self.faults.with_label_values(&[id, cause]))
                .collect(),
            id: id.into(),
            causes: causes.into(),
            families: self,
        }
    }
}

impl Drop for MirrorMetrics {
    fn drop(&mut self) {
        for family in &self.families.gauges {
            family.remove_label_values(&[&self.id]).ok();
        }
        for cause in &self.causes {
            self.families.faults.remove_label_values(&[&*self.id, cause]).ok();
        }
    }
}
