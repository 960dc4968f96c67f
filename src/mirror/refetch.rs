//! What a request for flags gets. It never fails on a node that has a copy: SDKs don't retry, and one
//! error can make them ignore every later event. An answer that may be wrong is announced again.

use std::sync::Arc;

use tokio::time::Instant;

use super::{answers::Answers, handle::Mirror, incidents::Incident};
use crate::change::Time;

impl Mirror {
    /// Waits while the node may be behind, and then takes what it has. `None` if there is no copy.
    pub async fn answers_for_refetch(&self) -> Option<Arc<Answers>> {
        if let Some(answers) = self.answers().await {
            return Some(answers);
        }
        let answers = self.newest_answers();
        if answers.is_some() {
            self.report(Incident::Behind, 1);
            self.note_wrong_answer();
        } else if !self.are_keys_refused() {
            self.report(Incident::Failure, 1);
        }
        answers
    }

    /// For a request that had `earlier`, and has waited since. Its SDK dropped every event meanwhile.
    pub async fn answers_after_wait(&self, earlier: &Arc<Answers>) -> Arc<Answers> {
        // Without the store, it would wait for a second fetch.
        let is_alone = self.view.borrow().gate.is_alone();
        let newest =
            if is_alone { self.newest_answers() } else { self.answers_for_refetch().await };
        newest.unwrap_or_else(|| Arc::clone(earlier))
    }

    pub fn report(&self, incident: Incident, count: u64) {
        self.incidents.add(incident, count, self.key().short_id());
    }

    /// Has every client refetch soon.
    pub fn note_wrong_answer(&self) {
        self.repeats.lock().note_wrong_answer();
    }

    /// The flag API decided flags that the copy can't confirm. If that was soon after an edit, every
    /// client refetches once the API's caches have expired.
    pub fn note_unchecked_answer(&self, answers: &Answers) {
        let left = answers.caches_expire_at().since(Time::now());
        if !left.is_zero() {
            self.repeats.lock().note_unchecked_answer(Instant::now() + left);
        }
    }

    /// Whether the last poll worked.
    pub fn is_checked(&self) -> bool {
        self.key().report.lock().as_ref().is_some_and(|report| report.fault.is_none())
    }

    pub fn wants_repeat(&self) -> bool {
        self.repeats.lock().is_wanted()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        flag_system::UpstreamKind::Unleash,
        mirror::{
            config::{ServerKey, Upstream},
            key::MirrorKey,
            protocol::{Gate, MirrorId, Shown},
        },
        outbound::Trust,
    };

    fn mirror() -> Mirror {
        let key = MirrorKey::new(Upstream {
            environment: None,
            url: "http://127.0.0.1:1".parse().unwrap(),
            key: ServerKey::new(Unleash, "*:production.abc").unwrap(),
            poll: None,
            options: Default::default(),
            trust: Trust::new(None).unwrap(),
        });
        Mirror::new(MirrorId(1), None, key.into(), Default::default())
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_that_cannot_catch_up_answers_from_its_copy_and_wants_it_announced_again() {
        let document = Unleash.parse(vec![r#"{"version":2,"features":[]}"#.into()]).unwrap().into();
        let (behind, empty, time) = (mirror(), mirror(), Time::default());
        let (document, gate) = (Some(&document), Gate::Closed);
        let shown = Shown { document, time, found_at: time, stamp: 1, upstream_time: time, gate };
        behind.show(&shown, false, false);

        assert!(behind.answers().await.is_none());
        assert!(behind.answers_for_refetch().await.is_some());
        assert!(behind.wants_repeat() && behind.incidents.counts().behind == 1);
        assert!(empty.answers_for_refetch().await.is_none());
        assert_eq!(empty.incidents.counts().failed, 1);
    }
}
