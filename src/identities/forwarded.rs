//! With `identities` set to `forward`, Flagsmith's answer is passed on. Only its time is ours.

use std::sync::Arc;

use super::caller::SdkCaller;
use crate::{
    flag_system::flagsmith::{IdentityAnswer, IdentityFlags, IdentityRequest},
    mirror::Answers,
    telemetry::METRICS,
};

/// The copy whose time `body` should carry. `None` if it differs from the copy: it then keeps
/// Flagsmith's earlier time, so that the SDK refetches at the next event. `earlier` is the copy from
/// before the request was sent.
pub async fn time_of_forwarded(
    caller: &SdkCaller,
    request: Option<&IdentityRequest>,
    body: &[u8],
    earlier: &Arc<Answers>,
) -> Option<Arc<Answers>> {
    METRICS.identities.from_flagsmith.inc();
    let answers = caller.mirror.answers_after_wait(earlier).await;
    let snapshot = answers.document.flagsmith()?;
    let (agrees, is_checked) = match request.zip(IdentityAnswer::parse(body).ok()) {
        None => (true, false),
        Some((request, answer)) => {
            let mut flags =
                IdentityFlags::evaluate(snapshot, request, caller.key, answer.trait_values());
            flags.defer_to(&flags.decided_in(&answer));
            (flags.digest() == answer.digest(), !flags.need_flagsmith())
        }
    };
    if agrees && is_checked {
        return Some(answers);
    }
    caller.mirror.note_unchecked_answer(&answers);
    let has_missed_event = snapshot.fingerprint != earlier.document.fingerprint;
    if has_missed_event {
        caller.mirror.note_wrong_answer();
    }
    (agrees && !has_missed_event).then_some(answers)
}
