//! Why a client gets no values.

use std::sync::Arc;

use crate::{flag_system::Values, hub::Version};

pub type Evaluated = Result<Arc<Values>, NoValues>;

/// Why a client gets no values.
#[derive(Clone, PartialEq)]
pub enum NoValues {
    NoEvaluator,
    FlagApiFailed,
    /// The flag API works, but not for this context, as of this version. It may have said why.
    ContextRefused(Version, Option<Arc<str>>),
}
