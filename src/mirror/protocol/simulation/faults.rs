//! What can go wrong. Faults overlap, and most last until another ends them.

use Fault::*;

use super::{
    flag_api::Path,
    world::{KEYS, World},
};
use crate::mirror::protocol::Input;

#[derive(Clone, Copy, Debug)]
enum Fault {
    CutOffNode,
    CutOffAll,
    FreezeNode,
    KillNode,
    StopNode,
    BackUpStore,
    RestoreStore,
    LoseMessages,
    BreakOnePath,
    BreakAllPaths,
    RevokeKey,
    ChangeServerKeys,
    ChangeClientKey,
    SlowStore,
}

const FAULTS: [Fault; 16] = [
    CutOffNode,
    CutOffNode,
    CutOffAll,
    FreezeNode,
    KillNode,
    StopNode,
    BackUpStore,
    RestoreStore,
    LoseMessages,
    BreakOnePath,
    BreakOnePath,
    BreakAllPaths,
    RevokeKey,
    ChangeServerKeys,
    ChangeClientKey,
    SlowStore,
];

impl World {
    pub fn inject_fault(&mut self) {
        let (index, span) = (self.rng.usize(..self.nodes.len()), self.millis(200..8000));
        let (fault, until) = (self.rng.choice(FAULTS).unwrap(), self.now + span);
        self.log(|| format!("fault {fault:?} at node {index} for {span:?}"));
        match fault {
            CutOffNode => self.cut_off(index, until),
            CutOffAll => (0..self.nodes.len()).for_each(|index| self.cut_off(index, until)),
            FreezeNode => self.nodes[index].frozen_until = until,
            KillNode => self.restart(index),
            StopNode => self.stop(index),
            BackUpStore => self.backup = self.store.clone(),
            RestoreStore => {
                let until = self.now + self.millis(2000..4000);
                (0..self.nodes.len()).for_each(|index| self.cut_off(index, until));
                // No store is restored within a read lease.
                self.run_with_edits(super::seconds(3) / 2);
                self.restore_store();
            }
            LoseMessages => self.bus_loss = [0.0, 0.5, 1.0][self.rng.usize(..3)],
            BreakOnePath => self.nodes[index].path = self.broken_path(),
            BreakAllPaths => {
                let path = self.broken_path();
                self.nodes.iter_mut().for_each(|node| node.path = path);
            }
            RevokeKey => {
                self.api.revoked = Some(KEYS[self.rng.usize(..2)]).filter(|_| self.rng.bool())
            }
            ChangeServerKeys => {
                let keys = [&KEYS[..1], &KEYS[1..], &KEYS][self.rng.usize(..3)];
                self.configure(index, keys);
            }
            ChangeClientKey if !self.has_tables && self.api.rekeyed_at.is_none() => {
                self.api.edit();
                self.api.rekeyed_at = Some(self.api.current);
                self.restart_clients();
            }
            ChangeClientKey | SlowStore => self.slow_store_until = until,
        }
    }

    /// All but the way of one node to the flag API, now and then.
    pub fn end_faults(&mut self) {
        (self.bus_loss, self.api.revoked) = (0.0, None);
        let last = self.nodes.iter().map(|it| it.frozen_until.max(it.cut_off_until)).max();
        self.run_with_edits(last.unwrap().max(self.slow_store_until) - self.now);
        self.nodes.iter_mut().for_each(|node| node.path = Path::Well);
        // A key that only that node has must have worked, or it could not tell the key's environment.
        if self.has_tables && self.rng.bool() {
            self.nodes[0].path = Path::Down;
        }
        self.run_with_edits(super::seconds(3));
    }

    /// A new node takes its place once it has left.
    pub fn stop(&mut self, index: usize) {
        self.nodes[index].inputs.push(Input::Stop);
        self.step(index);
    }

    fn broken_path(&mut self) -> Path {
        let replaced = Path::Serves(self.api.current.saturating_sub(self.rng.u64(1..4)));
        let paths = [Path::Well, Path::Slow, Path::Down, Path::Lags, replaced];
        paths[self.rng.usize(..if self.api.time_moves { 5 } else { 3 })]
    }
}
