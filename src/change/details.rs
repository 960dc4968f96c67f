//! What a change may say besides its time.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

/// Each is the publisher's text, and none is empty. This is their stored form too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flag_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flag_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org_id: Option<String>,
}

impl Details {
    pub const MAX_BYTES: usize = 256;

    /// Most changes have no details, and share one allocation.
    pub fn shared(self) -> Arc<Self> {
        static NONE: LazyLock<Arc<Details>> = LazyLock::new(Arc::default);
        if self.is_empty() { Arc::clone(&NONE) } else { Arc::new(self) }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn action(&self) -> &str {
        self.action.as_deref().unwrap_or("upsert")
    }

    /// The key stands in for a missing id. It is empty for an environment-wide change.
    pub fn flag_id_or_key(&self) -> &str {
        self.flag_id.as_deref().or(self.flag_key.as_deref()).unwrap_or_default()
    }
}
