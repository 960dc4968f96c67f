//! A record as JSON text. That is its smallest form in memory, and the one that other nodes get.

use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};

use super::record::Record;

pub struct EncodedRecord {
    pub whole: Arc<RawValue>,
    /// Without the writes that Flagsmith has since shown, if there are any. Those are most of the
    /// text, and an answer does not need them.
    short: Option<Arc<RawValue>>,
}

impl EncodedRecord {
    pub fn new(record: &Record) -> Self {
        let encode = |record: &Record| to_raw_value(record).expect("a record is plain data").into();
        let short = Some(record.without_settled_writes())
            .filter(|it| it.writes.len() < record.writes.len());
        Self { whole: encode(record), short: short.as_ref().map(encode) }
    }

    pub fn for_answer(&self) -> &Arc<RawValue> {
        self.short.as_ref().unwrap_or(&self.whole)
    }

    pub fn bytes(&self) -> usize {
        self.whole.get().len() + self.short.as_ref().map_or(0, |short| short.get().len())
    }
}

/// Empty if there is none, or it can't be read.
pub fn parse(text: Option<Arc<RawValue>>) -> Record {
    text.and_then(|text| serde_json::from_str(text.get()).ok()).unwrap_or_default()
}
