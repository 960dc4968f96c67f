use super::*;

const CLIENT: ClientId = ClientId(7);

type Records = DeliveryRecords<u64>;

fn at(epoch: u64, sequence: u64) -> Position {
    Position { epoch: Epoch(epoch), sequence }
}

fn creating_after(after: Position) -> (Records, Creation) {
    let (mut records, key) = (Records::new(), EnvironmentKey::new("a").unwrap());
    records.begin_session(Epoch(1));
    records.record(DeliveryEvent::Opened { client: CLIENT, key, after });
    let creation = records.next_creation().unwrap();
    (records, creation)
}

fn live_after(sequence: u64) -> (Records, ConsumerId) {
    let (mut records, creation) = creating_after(at(1, sequence));
    assert_eq!(creation.after_sequence, sequence);
    records.created(creation.id);
    (records, creation.id)
}

fn write(records: &mut Records, sequence: u64) {
    records.record(DeliveryEvent::Written { client: CLIENT, through: at(1, sequence) });
}

fn ticks_until_pull(records: &mut Records) -> usize {
    let mut ticks = 0;
    while records.next_pull(64).is_none() {
        records.tick();
        ticks += 1;
    }
    ticks
}

#[test]
fn one_pull_and_one_ack_settle_a_burst() {
    let (mut records, id) = live_after(4);
    assert_eq!(records.next_pull(64), None);
    (5..=9).for_each(|sequence| write(&mut records, sequence));
    assert_eq!(records.next_pull(64), Some(Pull { id, batch: 5 }));
    (5..=9).for_each(|sequence| records.copy_arrived(id, sequence, sequence));
    assert_eq!((records.next_pull(64), records.pulls_in_flight()), (None, 0));
    assert_eq!(records.ready_acks, [9]);
}

#[test]
fn a_copy_is_acknowledged_only_after_a_write_that_covers_it() {
    let (mut records, id) = live_after(0);
    write(&mut records, 5);
    records.next_pull(64);
    [5, 7, 8].into_iter().for_each(|sequence| records.copy_arrived(id, sequence, sequence));
    records.pull_ended(id);
    write(&mut records, 7);
    records.record(DeliveryEvent::Written { client: CLIENT, through: at(2, 9) });
    assert_eq!(records.ready_acks, [5]);
    write(&mut records, 8);
    assert_eq!(records.next_pull(64), None);
    assert_eq!(records.ready_acks, [5, 8]);
}

#[test]
fn a_write_during_a_pull_gets_another_at_once_and_a_missing_copy_ever_fewer() {
    let (mut records, id) = live_after(0);
    write(&mut records, 5);
    records.next_pull(64);
    write(&mut records, 6);
    let pauses = [(); 4].map(|()| {
        records.pull_ended(id);
        ticks_until_pull(&mut records)
    });
    assert_eq!(pauses, [0, 1, 2, 3]);
}

#[test]
fn an_idle_consumer_is_kept_alive_and_a_silent_one_is_replaced() {
    let (mut records, first) = live_after(4);
    for _ in 0..3 {
        assert!((18..=28).contains(&ticks_until_pull(&mut records)));
        records.pull_ended(first);
    }
    write(&mut records, 5);
    records.next_pull(64);
    (0..100).for_each(|_| records.tick());
    assert_eq!((records.lost, records.pulls_in_flight(), records.counts()), (1, 0, (0, 1)));
    let second = records.next_creation().unwrap();
    assert_eq!((second.id == first, second.after_sequence), (false, 5));
    assert_eq!(records.to_delete, [first]);
}

#[test]
fn a_consumer_that_arrives_after_its_client_left_is_deleted() {
    let (mut records, creation) = creating_after(at(1, 4));
    records.record(DeliveryEvent::Closed { client: CLIENT });
    records.created(creation.id);
    assert_eq!(records.to_delete, [creation.id]);
    assert_eq!(records.counts(), (0, 0));
}

#[test]
fn a_consumer_outlives_its_connection() {
    let (mut records, id) = live_after(4);
    records.begin_session(Epoch(1));
    assert!(records.next_creation().is_none());
    assert_eq!(records.next_pull(64), Some(Pull { id, batch: 1 }));
}

#[test]
fn after_a_restore_no_sequence_counts_as_written_and_the_consumer_goes_back_too() {
    let (mut records, _) = creating_after(at(1, 4));
    write(&mut records, 30);
    records.begin_session(Epoch(1));
    let ahead = records.next_creation().unwrap();
    assert_eq!(ahead.after_sequence, 30);
    records.created(ahead.id);

    write(&mut records, 10);
    assert_eq!(records.next_creation().unwrap().after_sequence, 10);
    assert_eq!(records.to_delete[0], ahead.id);
}

#[test]
fn in_a_new_epoch_consumers_start_from_the_beginning() {
    let (mut records, _) = live_after(400);
    records.begin_session(Epoch(2));
    assert_eq!(records.next_creation().unwrap().after_sequence, 0);
}

#[test]
fn a_consumer_that_is_behind_its_client_is_replaced_on_a_new_connection() {
    let (mut records, id) = live_after(25);
    write(&mut records, 30);
    records.begin_session(Epoch(1));
    records.copy_arrived(id, 26, 26);
    assert_eq!((records.next_creation().unwrap().after_sequence, records.ready_acks), (30, vec![]));
}

#[test]
fn a_burst_whose_ack_was_lost_is_pulled_again_in_one_batch() {
    let (mut records, id) = live_after(20);
    ticks_until_pull(&mut records);
    records.copy_arrived(id, 1, 1);
    assert_eq!(records.next_pull(64), Some(Pull { id, batch: 19 }));
}

#[test]
fn writes_that_need_no_pull_do_not_put_the_keep_alive_off() {
    let (mut records, _) = live_after(4);
    for _ in 0..28 {
        write(&mut records, 4);
        records.tick();
    }
    assert!(records.next_pull(64).is_some());
}
