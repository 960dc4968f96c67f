//! Who asks: an environment's mirror, and a kind of key.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use crate::{
    flag_system::{
        UpstreamKind::Flagsmith,
        flagsmith::{IdentityRequest, KeyKind},
    },
    mirror::Mirror,
};

use super::memory::IdentityId;

#[derive(Clone)]
pub struct SdkCaller {
    pub mirror: Arc<Mirror>,
    pub key: KeyKind,
}

impl SdkCaller {
    /// A key of the caller's own kind, so that a client gains nothing by going through this node.
    /// `None` until the mirror knows its client-side key.
    pub fn key_header(&self) -> Option<HeaderMap> {
        if self.key == KeyKind::Server {
            return Some(self.mirror.key().upstream.key.headers());
        }
        let key = HeaderValue::try_from(self.mirror.environment()?.as_str()).ok()?;
        Some(HeaderMap::from_iter([(Flagsmith.key_header(), key)]))
    }

    /// `None` if no stored trait counts for this request.
    pub(super) fn identity_of(&self, request: &IdentityRequest) -> Option<IdentityId> {
        let environment = self.mirror.environment().filter(|_| request.uses_stored_traits())?;
        Some(IdentityId {
            environment: environment.clone(),
            identifier: Arc::clone(&request.identifier),
        })
    }
}
