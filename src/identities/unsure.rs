//! The answers that wait to be checked with Flagsmith, within a number of bytes. No I/O.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
};

use crate::{
    change::EnvironmentKey,
    flag_system::flagsmith::{IdentityRequest, KeyKind},
    telemetry::METRICS,
};

/// Of an answer or a trait, beside its texts.
const ITEM_BYTES: usize = 128;

#[derive(PartialEq, Eq, Hash)]
pub struct UnsureAnswer {
    pub request: IdentityRequest,
    pub key: KeyKind,
    /// Of the copy that it came from, and of its flags.
    pub fingerprint: u64,
    pub digest: u64,
}

pub struct UnsureAnswers {
    max_bytes: usize,
    bytes: usize,
    environments: HashMap<EnvironmentKey, OfEnvironment>,
}

/// It is there until the round that emptied it has ended.
#[derive(Default)]
struct OfEnvironment {
    /// Those that rested on old traits, and the guesses.
    queues: [VecDeque<Arc<UnsureAnswer>>; 2],
    queued: HashSet<Arc<UnsureAnswer>>,
    has_guessed: bool,
    /// There was a guess that can't be checked, so it counts as wrong.
    has_lost_guess: bool,
}

impl UnsureAnswers {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, bytes: 0, environments: HashMap::new() }
    }

    pub fn add(
        &mut self,
        environment: &EnvironmentKey,
        answer: impl Into<Arc<UnsureAnswer>>,
        is_guess: bool,
    ) {
        let (answer, own) =
            (answer.into(), self.environments.entry(environment.clone()).or_default());
        own.has_guessed |= is_guess;
        // The others must not crowd out the guesses.
        let max_bytes = if is_guess { self.max_bytes } else { self.max_bytes / 2 };
        if own.queued.contains(&answer) {
            return;
        }
        if self.bytes + answer.size() > max_bytes {
            own.has_lost_guess |= is_guess;
            return METRICS.identities.checks_dropped.inc();
        }
        self.bytes += answer.size();
        own.queued.insert(Arc::clone(&answer));
        own.queues[usize::from(is_guess)].push_back(answer);
    }

    /// Another node has left, with guesses that it had not checked.
    pub fn add_lost_guess(&mut self, environment: EnvironmentKey) {
        let own = self.environments.entry(environment).or_default();
        (own.has_guessed, own.has_lost_guess) = (true, true);
    }

    pub fn environments(&self) -> impl Iterator<Item = &EnvironmentKey> {
        self.environments.keys()
    }

    pub fn has_guessed(&self, environment: &EnvironmentKey) -> bool {
        self.environments.get(environment).is_some_and(|own| own.has_guessed)
    }

    pub fn total(&self) -> usize {
        self.environments.values().map(|own| own.queued.len()).sum()
    }

    pub fn count(&self, environment: &EnvironmentKey, of_guesses: bool) -> usize {
        self.environments
            .get(environment)
            .map_or(0, |own| own.queues[usize::from(of_guesses)].len())
    }

    pub fn take(
        &mut self,
        environment: &EnvironmentKey,
        of_guesses: bool,
        most: usize,
    ) -> Vec<Arc<UnsureAnswer>> {
        let Some(own) = self.environments.get_mut(environment) else { return Vec::new() };
        let queue = &mut own.queues[usize::from(of_guesses)];
        let taken: Vec<_> = queue.drain(..most.min(queue.len())).collect();
        for answer in &taken {
            own.queued.remove(answer);
            self.bytes -= answer.size();
        }
        taken
    }

    /// Returns whether a guess was lost. That is told only if a refetch could do better now.
    pub fn end_round(&mut self, environment: &EnvironmentKey, is_flagsmith_up: bool) -> bool {
        let Some(own) = self.environments.get_mut(environment) else { return false };
        let has_lost_guess = is_flagsmith_up && std::mem::take(&mut own.has_lost_guess);
        own.has_guessed = own.has_lost_guess || !own.queues[1].is_empty();
        if own.queued.is_empty() && !own.has_guessed {
            self.environments.remove(environment);
        }
        has_lost_guess
    }

    /// It is no longer mirrored.
    pub fn forget(&mut self, environment: &EnvironmentKey) {
        let answers = self.environments.remove(environment).into_iter().flat_map(|own| own.queued);
        self.bytes -= answers.map(|answer| answer.size()).sum::<usize>();
    }
}

impl UnsureAnswer {
    fn size(&self) -> usize {
        let IdentityRequest { identifier, traits, feature, .. } = &self.request;
        let traits = traits
            .iter()
            .map(|it| ITEM_BYTES + it.key.len() + it.value.as_str().map_or(0, str::len));
        2 * ITEM_BYTES
            + identifier.len()
            + feature.as_ref().map_or(0, String::len)
            + traits.sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guess_without_room_counts_as_wrong_once_flagsmith_is_back() {
        let (mut unsure, environment) =
            (UnsureAnswers::new(2000), EnvironmentKey::new("e").unwrap());
        for is_guess in [false, true] {
            for user in (0..20).chain(0..20) {
                let request = IdentityRequest::without_traits(format!("{is_guess}{user}").into());
                let answer =
                    UnsureAnswer { request, key: KeyKind::Client, fingerprint: 1, digest: 1 };
                unsure.add(&environment, answer, is_guess);
            }
        }
        assert_eq!([false, true].map(|it| unsure.take(&environment, it, 99).len()), [3, 4]);
        assert_eq!(
            [false, true, true].map(|up| unsure.end_round(&environment, up)),
            [false, true, false]
        );
        assert_eq!((unsure.bytes, unsure.environments().count()), (0, 0));
    }
}
