//! The body of `/identities/`, from the copy.
//!
//! Identities differ in few of their flags. So the list is cut into groups of features, and each
//! form of a group is encoded and compressed once.

use std::{collections::HashSet, sync::Arc};

use serde::Serialize;
use serde_json::Value;

use super::{
    answers::{FlagBody, encode},
    engine::{OutcomeIndex, find},
    identity_flags::IdentityFlags,
    identity_request::IdentityRequest,
};
use crate::support::pieces::{Piece, Pieces};

/// A larger group compresses better, and has more forms.
const FEATURES_IN_GROUP: usize = 16;
/// Stands before the outcomes of a group that needs a comma before it.
const AFTER_ANOTHER: OutcomeIndex = OutcomeIndex::MAX;

const HEAD_CAPACITY: usize = 1000;

#[derive(Serialize)]
struct Start<'a> {
    identifier: &'a str,
    traits: Vec<TraitBody<'a>>,
}

#[derive(Serialize)]
struct TraitBody<'a> {
    id: (),
    trait_key: &'a str,
    trait_value: &'a Value,
    transient: bool,
}

impl IdentityFlags<'_> {
    /// `None` if the request asks for one feature, and there is none of that name.
    pub fn body(&self, request: &IdentityRequest) -> Option<Pieces> {
        let engine = &self.snapshot.engine;
        if let Some(name) = &request.feature {
            let index = find(&engine.features, name).filter(|it| self.is_shown(*it))?;
            return Some(Pieces { head: encode(&self.flag(index)), ..Pieces::default() });
        }
        let mut middle = Vec::with_capacity(engine.features.len().div_ceil(FEATURES_IN_GROUP));
        let mut outcomes = Vec::with_capacity(FEATURES_IN_GROUP + 1);
        for group in engine.in_id_order.chunks(FEATURES_IN_GROUP) {
            let shown = || group.iter().copied().filter(|index| self.is_shown(*index));
            let is_first = middle.is_empty();
            outcomes.clear();
            outcomes.extend((!is_first).then_some(AFTER_ANOTHER));
            outcomes.extend(shown().map(|index| self.picks[index]));
            let make = || Arc::new(Piece::new(self.encode_group(shown(), is_first)));
            if group.iter().any(|index| self.decided.contains_key(index)) {
                middle.extend(shown().next().map(|_| make()));
            } else if shown().next().is_some() {
                middle.push(self.snapshot.encoded_groups.get_or_insert(&outcomes, make));
            }
        }
        Some(Pieces { head: self.head(request), middle, tail: b"]}" })
    }

    fn head(&self, request: &IdentityRequest) -> Vec<u8> {
        let transient: HashSet<_> =
            request.traits.iter().filter(|it| it.is_transient).map(|it| it.key.as_str()).collect();
        let shown = self.traits.scalars().filter(|_| !self.snapshot.engine.hides_sensitive_data);
        let traits = shown.map(|(trait_key, trait_value)| TraitBody {
            id: (),
            trait_key,
            trait_value,
            transient: transient.contains(trait_key),
        });
        let mut head = Vec::with_capacity(HEAD_CAPACITY);
        let start = Start { identifier: &self.identifier, traits: traits.collect() };
        serde_json::to_writer(&mut head, &start).expect("writing to memory does not fail");
        // The object goes on, in place of its closing brace.
        head.pop();
        head.extend(br#","flags":["#);
        head
    }

    fn encode_group(&self, features: impl Iterator<Item = usize>, is_first: bool) -> Vec<u8> {
        let first = (!is_first).then(Vec::new);
        let entries = features.map(|index| encode(&self.flag(index)));
        first.into_iter().chain(entries).collect::<Vec<_>>().join(&b',')
    }

    fn flag(&self, index: usize) -> FlagBody<'_> {
        let engine = &self.snapshot.engine;
        let pick = self.picks[index];
        let own = engine.flag(&engine.features[index], pick);
        match self.decided.get(&index) {
            None => {
                FlagBody { variant: Some(engine.results[pick as usize].variant.as_deref()), ..own }
            }
            Some(flag) => FlagBody {
                enabled: flag.enabled,
                feature_state_value: &flag.value,
                variant: Some(flag.variant.as_deref()),
                ..own
            },
        }
    }
}
