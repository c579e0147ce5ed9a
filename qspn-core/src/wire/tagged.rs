//! How the format stays open to later versions: unknown kinds and trailing fields are skipped.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{IgnoredAny, SeqAccess, Visitor, value::SeqAccessDeserializer},
};

/// Reads a struct from an array that may hold more fields than we know.
pub(super) struct Open<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Open<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Fields(PhantomData)).map(Self)
    }
}

struct Fields<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Fields<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of fields")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<T, A::Error> {
        let known = T::deserialize(SeqAccessDeserializer::new(&mut fields))?;
        while fields.next_element::<IgnoredAny>()?.is_some() {}
        Ok(known)
    }
}

/// For `deserialize_with`: a list of open structs.
pub(super) fn open_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    Ok(Vec::<Open<T>>::deserialize(deserializer)?.into_iter().map(|open| open.0).collect())
}

/// Defines an enum that travels as `[kind, [fields...]]`.
macro_rules! tagged {
    ($(#[$about:meta])* pub enum $name:ident { $($(#[$doc:meta])* $kind:literal => $variant:ident($body:ty),)* }) => {
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* $variant($body),)*
            /// From a later version.
            Unknown,
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                match self {
                    $(Self::$variant(body) => ($kind as u32, body).serialize(serializer),)*
                    Self::Unknown => (0u32, ()).serialize(serializer),
                }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                use serde::de::{Error, IgnoredAny, SeqAccess, Visitor};
                use $crate::wire::tagged::Open;
                struct Pair;
                impl<'de> Visitor<'de> for Pair {
                    type Value = $name;

                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str("a kind and its fields")
                    }

                    fn visit_seq<A: SeqAccess<'de>>(self, mut pair: A) -> Result<$name, A::Error> {
                        let value = match pair.next_element::<u32>()? {
                            $(Some($kind) => pair.next_element::<Open<$body>>()?.map(|body| $name::$variant(body.0)),)*
                            other => other.map(|_| $name::Unknown),
                        };
                        while pair.next_element::<IgnoredAny>()?.is_some() {}
                        value.ok_or_else(|| A::Error::invalid_length(0, &self))
                    }
                }
                deserializer.deserialize_seq(Pair)
            }
        }
    };
}
