//! What the log says when a document can't tell every identity's flags.

use super::{blind_spot::BlindSpot, engine::Engine};
use crate::flag_system::options::IdentityMode;

const SLOW_PATTERN: &str = "a segment's pattern takes too long on some identity's trait";

impl Engine {
    pub fn warning(&self, mode: IdentityMode) -> Option<String> {
        let (counts, effect): (fn(&BlindSpot) -> bool, _) = match mode {
            IdentityMode::Auto => (
                |_| true,
                "so Flagsmith decides the flags that depend on that, and identities may have to wait \
                 for it after an edit. If they are many, set FLAGCAST_SPREAD",
            ),
            IdentityMode::Local => (
                |spot| spot.affects_any_context(),
                "so an identity that is evaluated here can get other values than from its API. \
                 Change that, or use an upstream with identities = \"auto\"",
            ),
            IdentityMode::Forward => (|_| false, "so a WebSocket client may be left out of it"),
        };
        let spots = self.blind_spots.iter().filter(|spot| counts(spot)).map(|spot| spot.describe());
        let causes: Vec<_> = spots.chain(self.has_given_up().then_some(SLOW_PATTERN)).collect();
        (!causes.is_empty()).then(|| format!("{}, {effect}", causes.join(", and ")))
    }
}
