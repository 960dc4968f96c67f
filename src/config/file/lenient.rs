//! Values in the forms that people write: a number or a boolean for text, and one item for a list.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{
        self, IntoDeserializer, MapAccess, SeqAccess, Visitor,
        value::{MapAccessDeserializer, SeqAccessDeserializer},
    },
};
use toml::Spanned;

pub type Field = Spanned<Text>;
pub type List<T> = Spanned<OneOrMany<T>>;

#[derive(Deserialize)]
#[serde(untagged)]
pub enum Text {
    Quoted(String),
    /// Its text is taken from the file, so that `1.50` keeps its zero.
    Number(#[expect(dead_code, reason = "it only selects this variant")] f64),
    Boolean(bool),
    Other(de::IgnoredAny),
}

pub enum OneOrMany<T> {
    One(T),
    Many(Vec<Spanned<T>>),
}

pub fn items<T>(list: List<T>) -> Vec<Spanned<T>> {
    let span = list.span();
    match list.into_inner() {
        OneOrMany::One(item) => vec![Spanned::new(span, item)],
        OneOrMany::Many(items) => items,
    }
}

/// Not `untagged`, which would lose the items' places in the file.
impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

macro_rules! visit_one {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<Self::Value, E> {
            T::deserialize(value.into_deserializer()).map(OneOrMany::One)
        }
    )+};
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<T> {
    type Value = OneOrMany<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    visit_one!(visit_str: &str, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_bool: bool);

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(table)).map(OneOrMany::One)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items)).map(OneOrMany::Many)
    }
}
