//! The stored form of a change, the same in every store.
//!
//! Later releases must read every record that this one writes. Fields may be added, and readers
//! ignore those that they don't know.

use std::{
    borrow::Cow,
    sync::atomic::{AtomicU64, Ordering},
};

use serde::{Deserialize, Serialize};

use crate::{
    change::{Change, Details, Position, Stored, Time},
    telemetry::METRICS,
};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Record<'a> {
    v: u32,
    updated_at_us: Time,
    greatest_us: Time,
    accepted_at_us: Time,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    urgent: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    repeat: bool,
    #[serde(default)]
    previous: u64,
    #[serde(default, skip_serializing_if = "Details::is_empty")]
    details: Cow<'a, Details>,
    stamp: Option<u64>,
}

/// The position is left out: the store knows it.
pub fn encode(stored: &Stored) -> Vec<u8> {
    let &Stored { ref change, greatest, previous, stamp, .. } = stored;
    let record = Record {
        v: FORMAT,
        updated_at_us: change.updated_at,
        greatest_us: greatest,
        accepted_at_us: change.accepted_at,
        urgent: change.urgent,
        repeat: change.is_repeat,
        previous,
        details: Cow::Borrowed(&change.details),
        stamp: Some(stamp),
    };
    serde_json::to_vec(&record).expect("a record is plain data")
}

/// `None` for a message that can't be read, which is counted and logged.
///
/// A later format is read as far as its fields are known: during an upgrade, an old node that
/// refused it would leave its streams silent.
pub fn decode(bytes: &[u8], position: Position) -> Option<Stored> {
    let record: Record =
        serde_json::from_slice(bytes).map_err(|_| report_unreadable(position)).ok()?;
    let change = Change {
        updated_at: record.updated_at_us,
        accepted_at: record.accepted_at_us,
        urgent: record.urgent,
        is_repeat: record.repeat,
        details: record.details.into_owned().shared(),
    };
    let greatest = record.greatest_us.max(record.updated_at_us);
    let stamp = record.stamp.unwrap_or(position.epoch.0);
    Some(Stored { position, stamp, previous: record.previous, change, greatest })
}

/// Every consumer and lookup meets the same bad message; it is reported once.
fn report_unreadable(position: Position) {
    static REPORTED: [AtomicU64; 256] = [const { AtomicU64::new(0) }; 256];
    let mark = position.epoch.0.rotate_left(24) ^ position.sequence;
    if REPORTED[mark as usize % REPORTED.len()].swap(mark, Ordering::Relaxed) != mark {
        METRICS.store_unreadable.inc();
        tracing::warn!(
            sequence = position.sequence,
            "passing over a stored message that can't be read"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &str = concat!(
        r#"{"v":1,"updated_at_us":5,"greatest_us":7,"accepted_at_us":9,"urgent":true,"previous":3,"#,
        r#""details":{"flag_key":"k","flag_id":"i","action":"a","reason":"r","org_id":"o"}}"#
    );

    #[test]
    fn format_1_is_what_we_write_and_read() {
        let [updated_at, greatest, accepted_at] = [5, 7, 9].map(Time::from_micros);
        let [flag_key, flag_id, action, reason, org_id] =
            ["k", "i", "a", "r", "o"].map(|text| Some(text.into()));
        let details = Details { flag_key, flag_id, action, reason, org_id }.shared();
        let change = Change { updated_at, accepted_at, urgent: true, is_repeat: false, details };
        let position = Position { epoch: crate::change::Epoch(11), sequence: 4 };
        let stored = Stored { position, stamp: 11, previous: 3, change, greatest };
        let stamped = Stored { stamp: 13, ..stored.clone() };
        assert_eq!(encode(&stamped), FORMAT_1.replace("}}", r#"},"stamp":13}"#).as_bytes());
        assert_eq!(decode(&encode(&stamped), position), Some(stamped));

        let later = FORMAT_1.replace(r#""v":1"#, r#""v":2,"novel":[{}]"#);
        for record in [FORMAT_1, &later] {
            assert_eq!(decode(record.as_bytes(), stored.position).as_ref(), Some(&stored));
        }
    }
}
