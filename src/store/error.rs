//! Why the store could not do something.

/// What went wrong, and what to do about it. It holds no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(String);

impl StoreError {
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}
