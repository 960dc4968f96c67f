use proptest::prelude::*;
use serde_json::json;

use super::*;

fn time(micros: u64) -> Time {
    Time::from_micros(micros)
}

fn plan(value: impl Into<Value>) -> TraitValues {
    [("plan".into(), value.into())].into()
}

/// A request was made, and if it was `sent`, Flagsmith had it between those two times.
fn written(value: impl Into<Value>, made: u64, sent: Option<(u64, u64)>) -> Record {
    let mut write = TraitWrite::new(value.into(), time(made), KeyKind::Client);
    (write.sent, write.ended) = sent.map(|(sent, ended)| (time(sent), time(ended))).unzip();
    Record { writes: [("plan".into(), write)].into(), ..Record::default() }
}

fn read(value: impl Into<Value>, at: u64) -> Record {
    let mut record = Record::default();
    record.read(time(at), plan(value), [].into_iter());
    record
}

fn merged(records: impl IntoIterator<Item = Record>) -> Record {
    let mut all = Record::default();
    records.into_iter().for_each(|record| all.merge(record, time(0)));
    all
}

fn stored(records: impl IntoIterator<Item = Record>) -> TraitValues {
    merged(records).stored_traits(|_| true)
}

#[test]
fn a_write_counts_until_a_reading_began_after_it_was_stored() {
    assert_eq!(stored([written("ours", 1, None), read("theirs", 9)]), plan("ours"));
    assert_eq!(stored([written("ours", 1, Some((2, 5))), read("theirs", 4)]), plan("ours"));
    assert_eq!(stored([written("ours", 1, Some((2, 5))), read("theirs", 6)]), plan("theirs"));
    assert_eq!(stored([read("theirs", 1), written(Value::Null, 2, None)]), TraitValues::new());
}

#[test]
fn a_write_that_flagsmith_ignored_or_no_longer_takes_does_not_count() {
    assert_eq!(stored([written("ours", 1, Some((2, 5))), read("theirs", 2)]), plan("theirs"));
    let waiting = merged([read("theirs", 1), written("ours", 2, None)]);
    assert_eq!(waiting.stored_traits(|key| key == KeyKind::Server), plan("theirs"));
}

#[test]
fn a_write_is_sent_again_if_an_older_value_may_have_overtaken_it() {
    let unsent = |older| merged([written("new", 2, Some((5, 6))), older]).unsent().count();
    assert_eq!(unsent(written("old", 1, Some((1, 7)))), 1);
    assert_eq!(unsent(written("old", 1, Some((1, 4)))), 0);
    assert_eq!(unsent(written("new", 1, Some((1, 7)))), 0);
    assert_eq!(unsent(written("old", 1, None)), 0);
}

#[test]
fn a_transient_trait_is_not_remembered_and_leaves_the_stored_one_as_it_was_known() {
    let (mut known, mut unknown) = (read("free", 1), Record::default());
    for record in [&mut known, &mut unknown] {
        record.read(time(2), plan("trial"), ["plan"].into_iter());
    }
    assert_eq!(known.stored_traits(|_| true), plan("free"));
    assert_eq!(known.known_at(|_| false), Some(time(2)));
    assert_eq!(unknown.stored_traits(|_| true), TraitValues::new());
    assert_eq!([false, true].map(|given| unknown.known_at(|_| given)), [None, Some(time(2))]);
}

#[test]
fn a_dropped_write_stays_dropped_on_every_node() {
    let mut record = merged([read("theirs", 1), written("ours", 2, None)]);
    assert_eq!([1, 2, 3].map(|until| record.drop_unsent_made_until(time(until))), [0, 1, 0]);
    assert_eq!(stored([written("ours", 2, None), record]), plan("theirs"));
}

#[test]
fn this_form_is_what_nodes_send_and_read() {
    let text = json!({
        "reading": { "at": 4, "traits": { "plan": "theirs" } },
        "writes": { "plan": { "value": 7, "made": 1, "key": "client", "sent": 2, "ended": 3 } },
    });
    let record = merged([read("theirs", 4), written(7, 1, Some((2, 3)))]);
    assert_eq!(serde_json::to_value(&record).unwrap(), text);
    assert_eq!(serde_json::from_value::<Record>(text).unwrap(), record);
}

fn any_record() -> impl Strategy<Value = Record> {
    let sent = prop::option::of((0..5_u64, 1..5_u64));
    prop_oneof![
        (0..20_u64).prop_map(|at| read(at, at)),
        (0..10_u64, 0..2_u64, sent).prop_map(|(made, node, sent)| {
            let sent = sent.map(|(wait, took)| (made + wait, made + wait + took));
            written(made * 2 + node, made, sent)
        }),
    ]
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn nodes_agree_in_whatever_order_and_however_often_they_hear(
        (records, shuffled) in prop::collection::vec(any_record(), 1..8)
            .prop_flat_map(|records| (Just(records.clone()), Just(records).prop_shuffle())),
    ) {
        let [one, other] = [records, shuffled].map(merged);
        prop_assert_eq!(&one, &other);
        prop_assert_eq!(merged([one.clone(), other]), one);
    }
}
