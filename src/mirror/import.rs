//! Reads the copies of the release that had one mirror for each server key, so that an upgrade works
//! also while the flag API is down. It changes nothing of them, since nodes of that release may run.
//!
//! Such a mirror is `<key's id>.record`, with the gzipped document in `<key's id>.<stamp>.<n>`.

use std::{cmp::Reverse, sync::Arc};

use futures_util::future::try_join_all;
use serde::Deserialize;

use super::{
    key::MirrorKey,
    protocol::{Checks, Content, Import},
    storage::Storage,
};
use crate::{
    change::Time,
    store::StoreError,
    support::blocking,
    upstream::{Cause, Edition, Fault, History},
};

#[derive(Deserialize)]
struct Record {
    copy: RecordCopy,
    checks: RecordChecks,
}

#[derive(Deserialize)]
struct RecordCopy {
    stamp: u64,
    time: Time,
    pieces: usize,
}

#[derive(Deserialize)]
struct RecordChecks {
    history: History,
    checked_at: Option<Time>,
    fault: Option<Fault>,
}

/// Two keys of one environment each have a copy. The one that was checked last comes first.
pub async fn find(storage: &Storage, keys: &[Arc<MirrorKey>]) -> Result<Vec<Import>, StoreError> {
    let found = try_join_all(keys.iter().map(|key| copy_of(storage, key))).await?;
    let mut imports: Vec<_> = found.into_iter().flatten().collect();
    imports.sort_by_key(|import| Reverse(import.checks.checked_at));
    Ok(imports)
}

async fn copy_of(storage: &Storage, key: &MirrorKey) -> Result<Option<Import>, StoreError> {
    let entry = storage.store.get(&format!("{}.record", key.id)).await?;
    let record = entry.and_then(|entry| serde_json::from_slice(&entry.value).ok());
    let Some(Record { copy: RecordCopy { stamp, time, pieces }, checks }) = record else {
        return Ok(None);
    };
    let (text, kind) =
        (storage.read_pieces(&format!("{}.{stamp}", key.id), pieces).await?, key.upstream.key.kind);
    let Some(document) = blocking::compute(move || kind.parse(vec![text?]).ok()).await else {
        return Ok(None);
    };
    let RecordChecks { mut history, checked_at, fault } = checks;
    history.accept(Edition::of(&document, time));
    let is_refused = fault.as_ref().is_some_and(|fault| fault.cause == Cause::KeyRefused);
    Ok(Some(Import {
        key: key.settings().digest,
        content: Content { document: document.into(), history },
        checks: Checks {
            checked_at,
            refreshed_at: None,
            failures: fault.is_some().into(),
            fault,
            is_refused,
        },
        stamp,
        time,
    }))
}
