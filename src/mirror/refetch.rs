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
        } else if !self.is_key_refused() {
            self.report(Incident::Failure, 1);
        }
        answers
    }

    /// For a request that had `earlier`, and has waited since. Its SDK dropped every event meanwhile.
    pub async fn answers_after_wait(&self, earlier: &Arc<Answers>) -> Arc<Answers> {
        // Without the store, it would wait for a second fetch.
        let is_alone = self.view.borrow().is_alone();
        let newest =
            if is_alone { self.newest_answers() } else { self.answers_for_refetch().await };
        newest.unwrap_or_else(|| Arc::clone(earlier))
    }

    pub fn report(&self, incident: Incident, count: u64) {
        self.incidents.add(incident, count, self.short_id());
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

    pub fn wants_repeat(&self) -> bool {
        self.repeats.lock().is_wanted()
    }
}
