//! Runs three nodes' protocols in virtual time, under random faults, and holds them to the promises:
//!
//! 1. No value goes back at one node. The exceptions are a flag API that was restored, and one that
//!    twice gave a node an older document which that node had never served.
//! 2. A node that shares the stored copy never serves an older one than was announced, or than another
//!    such node has served. The exception is a copy that a restored store has lost.
//! 3. Once the faults end, every node and every client has the last edit, even if one node's way to the
//!    flag API stays broken. The exception is a client whose last answer came from a node that has
//!    died, and that either polled for itself or gave a time which the other clocks have not reached.
//!
//! `SIMULATION_SEEDS=0..100000` picks other seeds, and `SIMULATION_LOG=1` prints what happens.

mod faults;
mod flag_api;
mod promises;
mod store;
mod world;

use std::{ops::Range, time::Duration};

use flag_api::Path;
use world::World;

fn for_each_seed(usual: Range<u64>, share: u64, run: fn(&mut World)) {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(usual, |seeds| {
        let (first, end) = seeds.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    });
    for seed in seeds.filter(|seed| seed % share == 0) {
        let mut world = World::new(seed);
        run(&mut world);
        world.assert_all_have_the_last_edit();
    }
}

const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[test]
fn the_promises_hold_under_random_faults() {
    for_each_seed(0..200, 1, |world| {
        world.run_with_edits(seconds(2));
        for _ in 0..world.rng.usize(1..12) {
            world.inject_fault();
            let calm = world.millis(0..3000);
            world.run_with_edits(calm);
        }
        world.end_faults();
        world.run(seconds(12));
    });
}

#[test]
fn a_poller_that_gets_only_a_replaced_document_leaves_the_polling_to_another() {
    for_each_seed(0..300, 50, |world| {
        world.api.time_moves = true;
        world.run_with_edits(seconds(3));
        let (poller, replaced) = world.poller_and_edit();
        world.api.edit();
        world.run(seconds(3));
        world.nodes[poller].path = Path::Serves(replaced);
        world.run(seconds(130));
        world.api.edit();
        world.run(seconds(3));
    });
}

#[test]
fn a_fresh_poller_waits_for_a_reader_that_is_cut_off() {
    for_each_seed(0..300, 10, |world| {
        world.run_with_edits(seconds(3));
        let (poller, _) = world.poller_and_edit();
        for reader in (0..3).filter(|index| *index != poller) {
            world.cut_off(reader, world.now + seconds(3));
        }
        world.stop(poller);
        world.run_with_edits(seconds(4));
        world.run(seconds(8));
    });
}

#[test]
fn an_edit_with_an_older_time_is_found_within_one_retry_after_an_outage() {
    for_each_seed(0..300, 10, |world| {
        (0..3).for_each(|node| world.configure(node, &world::KEYS[..1]));
        world.run_with_edits(seconds(3));
        world.nodes.iter_mut().for_each(|node| node.path = Path::Down);
        let outage = world.millis(6000..30_000);
        world.run(outage);
        world.api.edit();
        world.api.backdated = Some(world.api.current);
        world.nodes.iter_mut().for_each(|node| node.path = Path::Well);
        world.run(seconds(4));
    });
}

#[test]
fn a_restored_flag_api_is_followed_after_two_minutes() {
    for_each_seed(0..300, 100, |world| {
        world.api.time_moves = true;
        world.run_with_edits(seconds(3));
        let (_, backup) = world.poller_and_edit();
        world.api.edit();
        world.run(seconds(3));
        world.api.current = backup;
        world.api.revoked = Some(world::KEYS[1]);
        world.run(seconds(115));
        world.promises.allow_going_back_to(backup);
        world.run(seconds(35));
    });
}
