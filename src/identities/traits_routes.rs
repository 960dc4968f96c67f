//! What the routes that only store traits add to memory.

use super::{caller::SdkCaller, record::Record, state::Identities};
use crate::{
    change::Time,
    flag_system::{
        IdentityMode,
        flagsmith::{IdentityRequest, Trait},
    },
};

impl Identities {
    /// Flagsmith has accepted them, from a request that came at `sent_at`. That is `None` for sums: they are
    /// in the order of their answers, and one that was sent again would undo an increment.
    pub fn note_stored(
        &self,
        caller: &SdkCaller,
        traits: Vec<(String, Trait)>,
        sent_at: Option<Time>,
    ) {
        let document = caller.mirror.document();
        let Some(snapshot) = document.as_ref().and_then(|it| it.flagsmith()) else { return };
        let is_remembered = match caller.mirror.key().upstream.options.identities {
            IdentityMode::Auto => true,
            IdentityMode::Local => snapshot.engine.hides_sensitive_data,
            IdentityMode::Forward => false,
        };
        if !is_remembered || !snapshot.engine.stores_traits_of(caller.key) {
            return;
        }
        for of_identity in traits.chunk_by(|a, b| a.0 == b.0) {
            let id = caller
                .identity_of(&IdentityRequest::without_traits(of_identity[0].0.as_str().into()));
            let (now, mut written) = (Time::now(), Record::default());
            // Another node's clock may be ahead, and its earlier write must still lose.
            let after_all = self.recall(id.as_ref()).next_time(now);
            let made = sent_at.filter(|_| after_all == now).unwrap_or(after_all);
            written.write_all(of_identity.iter().map(|(_, it)| it), made, caller.key);
            written.mark_stored(made, after_all.next());
            self.learn(id.as_ref(), &mut written);
        }
    }
}
