//! One condition of a segment. Where Python would raise an error, it does not match.

use std::{cmp::Ordering, collections::HashSet};

use semver::Version;
use serde_json::Value;

use super::{
    document,
    pattern::Pattern,
    property::Property,
    scalar::{self, Scalar},
};

pub struct Condition {
    pub property: Property,
    pub test: Test,
}

pub enum Test {
    Compare(fn(Option<Ordering>) -> bool, Box<Operand>),
    Contains(String),
    Lacks(String),
    Matches(Pattern),
    In(HashSet<String>),
    Modulo {
        divisor: f64,
        remainder: f64,
    },
    Split {
        salt: String,
        percentage: f64,
    },
    IsSet(bool),
    Never,
    /// This engine can't evaluate it.
    Unknown,
}

/// The condition's value, cast to each type that a trait can have.
pub struct Operand {
    text: String,
    int: Option<i128>,
    float: Option<f64>,
    /// `Some` if the text ends in `:semver`.
    version: Option<Result<Version, semver::Error>>,
}

impl Condition {
    pub fn new(condition: document::Condition, segment: i64) -> Self {
        let test = Test::new(&condition.operator, &condition.value, segment);
        Self { property: Property::new(condition.property), test: test.unwrap_or(Test::Never) }
    }
}

impl Test {
    fn new(operator: &str, value: &Value, segment: i64) -> Option<Self> {
        let text = scalar::print(value);
        let compare = |holds| Self::Compare(holds, Box::new(Operand::new(&text)));
        Some(match operator {
            "EQUAL" => compare(|order| order.is_some_and(Ordering::is_eq)),
            "NOT_EQUAL" => compare(|order| order.is_none_or(Ordering::is_ne)),
            "GREATER_THAN" => compare(|order| order.is_some_and(Ordering::is_gt)),
            "GREATER_THAN_INCLUSIVE" => compare(|order| order.is_some_and(Ordering::is_ge)),
            "LESS_THAN" => compare(|order| order.is_some_and(Ordering::is_lt)),
            "LESS_THAN_INCLUSIVE" => compare(|order| order.is_some_and(Ordering::is_le)),
            "CONTAINS" if !text.ends_with(":semver") => Self::Contains(text),
            "NOT_CONTAINS" => Self::Lacks(text),
            "REGEX" => Pattern::new(&text).map_or(Self::Unknown, Self::Matches),
            "IN" if !value.is_null() => {
                let list =
                    text.starts_with('[').then(|| serde_json::from_str::<Vec<Value>>(&text).ok());
                Self::In(match list.flatten() {
                    Some(list) => list.iter().map(scalar::print).collect(),
                    None => text.split(',').map(String::from).collect(),
                })
            }
            "MODULO" => {
                let (divisor, remainder) = text.split_once('|')?;
                Self::Modulo {
                    divisor: scalar::parse(divisor)?,
                    remainder: scalar::parse(remainder)?,
                }
            }
            "PERCENTAGE_SPLIT" => {
                Self::Split { salt: segment.to_string(), percentage: scalar::parse(&text)? }
            }
            "IS_SET" => Self::IsSet(true),
            "IS_NOT_SET" => Self::IsSet(false),
            "CONTAINS" | "IN" => Self::Never,
            _ => Self::Unknown,
        })
    }

    /// `None` if a pattern took too long on this value.
    pub fn passes(&self, value: Option<Scalar>) -> Option<bool> {
        let Some(value) = value else { return Some(matches!(self, Self::IsSet(false))) };
        Some(match self {
            Self::Compare(holds, operand) => operand.order_of(value).is_some_and(holds),
            Self::Contains(part) => matches!(value, Scalar::Text(text) if text.contains(part)),
            Self::Lacks(part) => matches!(value, Scalar::Text(text) if !text.contains(part)),
            Self::Matches(pattern) => pattern.matches(&value.printed())?,
            Self::In(members) => value.as_member().is_some_and(|member| members.contains(&*member)),
            Self::Modulo { divisor, remainder } => {
                value.number().is_some_and(|number| modulo(number, *divisor) == *remainder)
            }
            Self::Split { salt, percentage } => {
                scalar::percentage(salt, &value.printed()) <= *percentage
            }
            Self::IsSet(wanted) => *wanted,
            Self::Never | Self::Unknown => false,
        })
    }
}

impl Operand {
    fn new(text: &str) -> Self {
        Self {
            text: text.to_owned(),
            int: scalar::parse(text),
            float: scalar::parse(text),
            version: text.strip_suffix(":semver").map(Version::parse),
        }
    }

    /// `None` if there is no such cast. `Some(None)` if either is not a number.
    fn order_of(&self, value: Scalar) -> Option<Option<Ordering>> {
        Some(match (value, &self.version) {
            (Scalar::Bool(value), _) => {
                value.partial_cmp(&!matches!(&*self.text, "False" | "false"))
            }
            (Scalar::Int(value), _) => value.partial_cmp(&self.int?),
            (Scalar::Float(value), _) => value.partial_cmp(&self.float?),
            (Scalar::Text(text), None) => text.partial_cmp(self.text.as_str()),
            (Scalar::Text(text), Some(version)) => {
                Some(Version::parse(text).ok()?.cmp_precedence(version.as_ref().ok()?))
            }
        })
    }
}

/// It has the divisor's sign.
fn modulo(dividend: f64, divisor: f64) -> f64 {
    let rest = dividend % divisor;
    if rest != 0.0 && (rest < 0.0) != (divisor < 0.0) { rest + divisor } else { rest }
}
