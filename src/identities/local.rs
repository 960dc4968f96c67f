//! Answers without asking Flagsmith, as `local` does.

use super::{
    answer::Body,
    caller::SdkCaller,
    evaluation::{Source, own_flags},
    record::Record,
    state::Identities,
};
use crate::{
    change::Time,
    flag_system::flagsmith::{IdentityRequest, Snapshot},
};

impl Identities {
    /// Under `hide_sensitive_data` an SDK adopts the empty `traits`, and so sends its own only once.
    pub(super) fn answer_alone(
        &self,
        caller: &SdkCaller,
        request: &IdentityRequest,
        snapshot: &Snapshot,
    ) -> (Body, Source) {
        let (engine, now) = (&snapshot.engine, Time::now());
        let id = caller
            .identity_of(request)
            .filter(|_| engine.hides_sensitive_data && request.fits_database());
        let mut record = self.recall_for_answer(id.as_ref(), now);
        let source = if record.writes.is_empty() { Source::Request } else { Source::Remembered };
        let changed = request
            .traits_to_store(engine, caller.key)
            .filter(|it| id.is_some() && !record.has(&it.key, &it.value));
        let (made, mut written) = (record.next_time(now), Record::default());
        written.write_all(changed, made, caller.key);
        if !written.writes.is_empty() {
            written.mark_stored(made, made);
            record.merge(written, now);
            self.learn(id.as_ref(), &mut record);
        }
        (Body::from_copy(&own_flags(snapshot, request, caller.key, &record), request), source)
    }
}
