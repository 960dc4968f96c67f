//! The flags of one context.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use ring::digest::{SHA256, digest};

use super::{
    condition::{Condition, Test},
    document::Quantifier,
    engine::{Engine, Feature, FlagState, KeyKind, OutcomeIndex, Override, Rule, find},
    property::{FlagPart, Path, Property},
    scalar::{self, Scalar},
};
use crate::{
    flag_system::{context::Context, flag_values::Values},
    support::text,
};

/// A flag may depend on others. Past these, a dependency counts as a cycle.
const DEEPEST_DEPENDENCY: usize = 32;
const MAX_CYCLES_CUT: u32 = 10_000;
const UNDECIDED: OutcomeIndex = OutcomeIndex::MAX;

struct Evaluation<'a> {
    engine: &'a Engine,
    context: &'a Context,
    identifier: &'a str,
    identity_key: &'a str,
    own_overrides: &'a [(usize, FlagState)],
    /// By segment, once it is known.
    matches: Vec<Option<bool>>,
    /// The flags that a condition has read, is reading, or has found to depend on themselves.
    read: BTreeMap<usize, OutcomeIndex>,
    reading: Vec<usize>,
    cyclic: Vec<usize>,
    cycles_cut: u32,
    gave_up: bool,
}

/// Whom the engine evaluates for.
pub struct Subject<'a> {
    pub identifier: &'a str,
    pub traits: &'a Context,
    pub gets_overrides: bool,
}

impl Engine {
    /// For a WebSocket client, which has a client key.
    pub fn evaluate(&self, context: &Context) -> Values {
        let no_traits = Context::default();
        let traits = if self.allows_client_traits { context } else { &no_traits };
        let given = context.user_id.as_deref().map(str::trim).filter(|id| !id.is_empty());
        let made_up = given.is_none().then(|| made_up_identifier(traits)).flatten();
        let mut picks = match given.or(made_up.as_deref()) {
            Some(identifier) => {
                self.picks_for(&Subject { identifier, traits, gets_overrides: true }).0
            }
            None => self.default_picks.clone(),
        };
        if self.hides_disabled || self.has_server_only {
            picks = self.visible(picks, KeyKind::Client).map(|(_, pick)| pick).collect();
        }
        Values::new(Arc::clone(&self.table), picks)
    }

    /// What [`evaluate`](Self::evaluate) would give, if `earlier` is from an engine with the same targeting.
    pub fn with_same_picks(&self, earlier: &Values) -> Values {
        earlier.in_table(Arc::clone(&self.table))
    }

    /// Leaves out what the API hides from this kind of key.
    pub(super) fn visible(
        &self,
        picks: Vec<OutcomeIndex>,
        key: KeyKind,
    ) -> impl Iterator<Item = (&Feature, OutcomeIndex)> {
        let all = self.features.iter().zip(picks);
        all.filter(move |(feature, pick)| self.shows(feature, || self.is_enabled(*pick), key))
    }

    /// One outcome for each feature, and whether a pattern took too long, and so did not match.
    pub(super) fn picks_for(&self, subject: &Subject) -> (Vec<OutcomeIndex>, bool) {
        let Subject { identifier, traits, gets_overrides } = *subject;
        let own_overrides = self.identities.get(identifier).filter(|_| gets_overrides);
        let mut evaluation = Evaluation {
            engine: self,
            context: traits,
            identifier,
            identity_key: &[&self.api_key, "_", identifier].concat(),
            own_overrides: own_overrides.map_or(&[], Vec::as_slice),
            matches: vec![None; self.segments.len()],
            read: BTreeMap::new(),
            reading: Vec::new(),
            cyclic: Vec::new(),
            cycles_cut: 0,
            gave_up: false,
        };
        // In the document's order, because that decides where a cycle is cut.
        let matched: Vec<_> =
            (0..self.segments.len()).map(|index| evaluation.is_in(index)).collect();
        // Most features come out as their default, so only the others are looked at.
        let in_segments = self.overridden_by.iter().zip(&matched).filter(|(_, is_in)| **is_in);
        let own = evaluation.own_overrides.iter().map(|(feature, _)| feature);
        let mut picks = self.default_picks.clone();
        for &feature in
            in_segments.flat_map(|(features, _)| features).chain(own).chain(&self.multivariate)
        {
            picks[feature] = UNDECIDED;
        }
        for (feature, pick) in picks.iter_mut().enumerate().filter(|(_, it)| **it == UNDECIDED) {
            *pick = evaluation.pick(feature, |segment| matched[segment]);
        }
        evaluation.read.iter().for_each(|(feature, pick)| picks[*feature] = *pick);
        if evaluation.gave_up {
            self.has_given_up.store(true, Relaxed);
        }
        (picks, evaluation.gave_up)
    }
}

impl<'a> Evaluation<'a> {
    fn pick(&self, feature: usize, is_in: impl Fn(usize) -> bool) -> OutcomeIndex {
        if let Some((_, state)) = self.own_overrides.iter().find(|(own, _)| *own == feature) {
            return self.variant(state);
        }
        let feature = &self.engine.features[feature];
        let matching = feature.overrides.iter().filter(|candidate| is_in(candidate.segment));
        let winner = matching.min_by_key(|candidate| candidate.priority);
        self.variant(winner.map_or(&feature.default, |winner| &winner.state))
    }

    fn variant(&self, state: &FlagState) -> OutcomeIndex {
        if state.variants.is_empty() {
            return state.control;
        }
        let (place, mut start) = (scalar::percentage(&state.salt, self.identity_key), 0.0);
        for (share, pick) in &state.variants {
            if (start..start + share).contains(&place) {
                return *pick;
            }
            start += share;
        }
        state.control
    }

    /// A verdict that rests on a cut cycle is no match, and is not kept.
    fn is_in(&mut self, segment: usize) -> bool {
        if let Some(verdict) = self.matches[segment] {
            return verdict;
        }
        let (rules, cycles_cut) = (&self.engine.segments[segment], self.cycles_cut);
        let verdict = !rules.is_empty() && rules.iter().all(|rule| self.follows(rule));
        self.matches[segment] = Some(verdict).filter(|_| self.cycles_cut == cycles_cut);
        self.matches[segment] == Some(true)
    }

    fn follows(&mut self, rule: &'a Rule) -> bool {
        // Not `&&`: Python looks at both, and looking can cut a cycle.
        holds(rule.quantifier, &rule.conditions, |condition| self.meets(condition))
            & holds(rule.quantifier, &rule.rules, |rule| self.follows(rule))
    }

    fn meets(&mut self, Condition { property, test }: &'a Condition) -> bool {
        let value = match test {
            Test::Split { .. } if property.name.is_empty() => Some(Scalar::Text(self.identity_key)),
            _ => self.value_of(property),
        };
        let verdict = test.passes(value);
        self.gave_up |= verdict.is_none();
        verdict == Some(true)
    }

    fn value_of(&mut self, property: &'a Property) -> Option<Scalar<'a>> {
        let (context, engine) = (self.context, self.engine);
        let of_trait = |name| Scalar::of(context.scalar(name)?);
        of_trait(&property.name).or_else(|| match property.path.as_ref()? {
            Path::Identifier => Some(Scalar::from_text(self.identifier)),
            Path::IdentityKey => Some(Scalar::from_text(self.identity_key)),
            Path::Trait(name) => of_trait(name),
            Path::EnvironmentKey => Some(Scalar::from_text(&engine.api_key)),
            Path::EnvironmentName => Some(Scalar::from_text(&engine.name)),
            Path::Flag(name, part) => {
                let pick = self.read_flag(find(&engine.features, name)?)? as usize;
                match part {
                    FlagPart::Enabled => engine.table[pick].flag.map(Scalar::Bool),
                    FlagPart::Value => Scalar::of(&engine.results[pick].value),
                    FlagPart::Variant => {
                        engine.results[pick].variant.as_deref().map(Scalar::from_text)
                    }
                }
            }
        })
    }

    /// `None` for a flag that depends on itself.
    fn read_flag(&mut self, feature: usize) -> Option<OutcomeIndex> {
        if let Some(pick) = self.read.get(&feature) {
            return Some(*pick);
        }
        let cycle = self.reading.iter().position(|open| *open == feature);
        if cycle.is_some()
            || self.reading.len() == DEEPEST_DEPENDENCY
            || self.cycles_cut > MAX_CYCLES_CUT
        {
            for open in &self.reading[cycle.unwrap_or(0)..] {
                if !self.cyclic.contains(open) {
                    self.cyclic.push(*open);
                }
            }
            self.cycles_cut += 1;
            return None;
        }
        self.reading.push(feature);
        let segments =
            self.engine.features[feature].overrides.iter().map(|Override { segment, .. }| *segment);
        let matched: Vec<_> = segments.filter(|segment| self.is_in(*segment)).collect();
        self.reading.pop();
        if self.cyclic.contains(&feature) {
            return None;
        }
        let pick = self.pick(feature, |segment| matched.contains(&segment));
        self.read.insert(feature, pick);
        Some(pick)
    }
}

/// What the API calls an identity that has traits and no identifier. `None` without traits.
pub fn made_up_identifier(traits: &Context) -> Option<String> {
    let text: String =
        traits.scalars().map(|(name, value)| name.to_owned() + &scalar::print(value)).collect();
    (!text.is_empty()).then(|| text::hex(digest(&SHA256, text.as_bytes()).as_ref()))
}

/// Any quantifier holds of no items.
fn holds<'a, T>(quantifier: Quantifier, items: &'a [T], test: impl FnMut(&'a T) -> bool) -> bool {
    items.is_empty()
        || match quantifier {
            Quantifier::All => items.iter().all(test),
            Quantifier::Any => items.iter().any(test),
            Quantifier::None => !items.iter().any(test),
        }
}
