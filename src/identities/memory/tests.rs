use super::*;
use crate::flag_system::flagsmith::KeyKind;

const MAX_BYTES: usize = 64 << 10;

fn id(name: impl ToString) -> IdentityId {
    IdentityId {
        environment: EnvironmentKey::new("e").unwrap(),
        identifier: name.to_string().into(),
    }
}

/// Flagsmith shows an identity's traits to the first of its requests.
fn visit(memory: &mut Memory, name: impl ToString, times: u64, at: u64) {
    let (id, mut record, now) = (id(name), Record::default(), Time::from_micros(at));
    record.read(now, [("plan".into(), "pro".into())].into(), [].into_iter());
    assert!(memory.learn(&id, &mut record, now).is_ok());
    memory.text_for_answer(&id, Time::from_micros(at + times - 1));
}

fn write(memory: &mut Memory, name: impl ToString, value: &str) -> bool {
    let mut record = Record::default();
    record.write("plan", TraitWrite::new(value.into(), Time::default(), KeyKind::Client));
    memory.learn(&id(name), &mut record, Time::default()).is_ok()
}

/// Of 120 users, which take most of the memory.
fn users_left_after_a_flood(requests_each: u64) -> usize {
    let mut memory = Memory::new(MAX_BYTES, true);
    (0..120).for_each(|user| visit(&mut memory, user, 2, user));
    for made_up in 1000..5000 {
        visit(&mut memory, made_up, requests_each, made_up);
        assert!(memory.bytes <= MAX_BYTES);
    }
    assert!(memory.to_share.as_ref().unwrap().len() <= memory.entries.len());
    (0..120).filter(|user| memory.text(&id(user)).is_some()).count()
}

#[test]
fn made_up_identifiers_push_out_each_other_and_never_all_who_are_in_use() {
    assert_eq!(users_left_after_a_flood(1), 120);
    assert!(users_left_after_a_flood(2) >= 55);
}

#[test]
fn unsent_traits_take_a_quarter_at_most_outlast_a_flood_and_expire() {
    let mut memory = Memory::new(MAX_BYTES, false);
    let kept = (0..500).filter(|user| write(&mut memory, user, "pro")).count();
    assert!(kept > 30 && memory.bytes <= MAX_BYTES / 4);
    (1000..2000).for_each(|made_up| visit(&mut memory, made_up, 2, made_up));
    assert_eq!(memory.due(Time::default().after(OTHERS_SEND_AFTER)).count(), kept);

    assert!(memory.drop_overdue(Time::default().after(UNSENT_FOR / 2)).is_empty());
    let dropped = memory.drop_overdue(Time::default().after(UNSENT_FOR));
    assert_eq!(dropped.iter().map(|(_, count)| count).sum::<u64>(), kept as u64);
    assert_eq!((memory.unsent.len(), memory.unsent_bytes), (0, 0));
}

#[test]
fn a_record_that_outgrows_its_limit_is_forgotten_and_not_kept_in_its_old_form() {
    let mut memory = Memory::new(64 << 20, false);
    visit(&mut memory, "ann", 1, 1);
    assert!(!write(&mut memory, "ann", &"x".repeat(MAX_RECORD_BYTES)));
    assert_eq!(memory.counts(), [0; 3]);
}
