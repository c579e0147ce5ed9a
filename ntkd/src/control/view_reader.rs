//! Reads the daemon's views from JSON.
//!
//! serde derives two readers for each struct: one takes the fields by name, the other in order. This one hands over
//! an object's fields in the struct's order, so the first, which is three times as large, stays out of the binary.

use std::fmt;

use serde::{
    Deserializer,
    de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, SeqAccess, Visitor},
};
use serde_json::Value;

/// It has no details, since a daemon of another version is the only likely cause.
#[derive(Debug, thiserror::Error)]
#[error("a field is missing, or of another kind")]
pub struct Mismatch;

impl de::Error for Mismatch {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self
    }
}

pub fn read_view<T: DeserializeOwned>(view: &Value) -> Result<T, Mismatch> {
    T::deserialize(Reader(view))
}

#[derive(Clone, Copy)]
struct Reader<'a>(&'a Value);

/// `None` stands for a field that the object lacks.
struct Items<'a>(std::vec::IntoIter<Option<&'a Value>>);

impl<'a> Reader<'a> {
    fn elements(self) -> Result<Items<'a>, Mismatch> {
        Ok(Items(Vec::from_iter(self.0.as_array().ok_or(Mismatch)?.iter().map(Some)).into_iter()))
    }

    fn fields(self, names: &[&str]) -> Result<Items<'a>, Mismatch> {
        let object = self.0.as_object().ok_or(Mismatch)?;
        Ok(Items(Vec::from_iter(names.iter().map(|&name| object.get(name))).into_iter()))
    }
}

impl<'a> SeqAccess<'a> for Items<'a> {
    type Error = Mismatch;

    /// A missing field is read as null. If its type refuses that, serde takes its default, or fails for want of one.
    fn next_element_seed<T: DeserializeSeed<'a>>(&mut self, seed: T) -> Result<Option<T::Value>, Mismatch> {
        let Some(item) = self.0.next() else { return Ok(None) };
        match seed.deserialize(Reader(item.unwrap_or(&Value::Null))) {
            Err(Mismatch) if item.is_none() => Ok(None),
            value => value.map(Some),
        }
    }
}

macro_rules! singles {
    ($($get:ident, $visit:ident: $($method:ident)*;)*) => {$($(
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Mismatch> {
            visitor.$visit(self.0.$get().ok_or(Mismatch)?)
        }
    )*)*};
}

impl<'a> Deserializer<'a> for Reader<'a> {
    type Error = Mismatch;

    singles! {
        as_bool, visit_bool: deserialize_bool;
        as_u64, visit_u64: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64;
        as_i64, visit_i64: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64;
        as_f64, visit_f64: deserialize_f32 deserialize_f64;
        as_str, visit_str: deserialize_str deserialize_string deserialize_char;
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_seq(self.elements()?)
    }

    fn deserialize_struct<V: Visitor<'a>>(self, _: &str, names: &[&str], visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_seq(self.fields(names)?)
    }

    /// Only for variants without fields.
    fn deserialize_enum<V: Visitor<'a>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_enum(self.0.as_str().ok_or(Mismatch)?.into_deserializer())
    }

    /// The kinds that no view has.
    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.0.deserialize_any(visitor).map_err(|_| Mismatch)
    }

    serde::forward_to_deserialize_any! {
        <W: Visitor<'a>>
        bytes byte_buf unit unit_struct newtype_struct tuple tuple_struct map identifier ignored_any
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;
    use serde_json::json;

    use super::*;

    #[derive(Debug, PartialEq, Deserialize)]
    enum Kind {
        Known,
        #[serde(other)]
        Newer,
    }

    #[derive(Debug, PartialEq, Deserialize)]
    struct View {
        #[serde(default)]
        added: Vec<View>,
        optional: Option<std::net::IpAddr>,
        #[serde(default)]
        share: f64,
        kind: Kind,
        count: u8,
    }

    #[test]
    fn it_takes_and_refuses_what_serde_json_does() {
        let least = json!({"count": 1, "kind": "Known"});
        for (is_sound, view) in [
            (true, least.clone()),
            (
                true,
                json!({"kind": "Later", "unknown": [], "count": 2, "share": 1, "optional": "::1", "added": [least]}),
            ),
            (true, json!({"count": 1, "kind": "Known", "optional": null, "share": 0.5})),
            (false, json!({"kind": "Known"})),
            (false, json!({"count": 256, "kind": "Known"})),
            (false, json!({"count": 1, "kind": "Known", "added": null})),
            (false, json!({"count": 1, "kind": "Known", "added": [least, {}]})),
            (false, json!({"count": 1, "kind": "Known", "optional": "nowhere"})),
            (false, json!("text")),
        ] {
            let expected = View::deserialize(&view).ok();
            assert_eq!(expected.is_some(), is_sound, "{view}");
            assert_eq!(read_view(&view).ok(), expected, "{view}");
        }
    }
}
