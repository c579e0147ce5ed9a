//! Writes values as rmp-serde does, in a third of the code.
//!
//! rmp-serde writes each single value here. Its arrays, though, come with a buffer and a large error, which every field
//! of every message would have to handle.

use serde::ser::{self, Impossible, Serialize, Serializer};

use super::reader::Broken;

/// Appends a value, which has to be of the kinds that the reader knows.
pub(super) fn write(bytes: &mut Vec<u8>, value: &impl Serialize) {
    let outcome = value.serialize(&mut Writer(bytes));
    debug_assert!(outcome.is_ok(), "frames hold no maps, enums or lists of unknown length");
}

struct Writer<'a>(&'a mut Vec<u8>);

impl ser::Error for Broken {
    fn custom<T: std::fmt::Display>(_: T) -> Self {
        Self
    }
}

macro_rules! singles {
    ($($method:ident($($value:ident: $type:ty)?))*) => {$(
        fn $method(self, $($value: $type)?) -> Result<(), Broken> {
            // Writing to a vector fails only for lengths beyond 32 bits.
            let _ = rmp_serde::Serializer::new(&mut *self.0).$method($($value)?);
            Ok(())
        }
    )*};
}

macro_rules! refused {
    ($($method:ident($($type:ty),*) -> $result:ty;)*) => {$(
        fn $method(self, $(_: $type),*) -> Result<$result, Broken> {
            Err(Broken)
        }
    )*};
}

impl Serializer for &mut Writer<'_> {
    type Ok = ();
    type Error = Broken;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeStruct = Self;
    type SerializeTupleStruct = Impossible<(), Broken>;
    type SerializeTupleVariant = Impossible<(), Broken>;
    type SerializeMap = Impossible<(), Broken>;
    type SerializeStructVariant = Impossible<(), Broken>;

    singles! {
        serialize_bool(it: bool) serialize_bytes(it: &[u8]) serialize_str(it: &str) serialize_char(it: char)
        serialize_u8(it: u8) serialize_u16(it: u16) serialize_u32(it: u32) serialize_u64(it: u64)
        serialize_i8(it: i8) serialize_i16(it: i16) serialize_i32(it: i32) serialize_i64(it: i64)
        serialize_f32(it: f32) serialize_f64(it: f64) serialize_none() serialize_unit()
        serialize_unit_struct(name: &'static str)
    }

    refused! {
        serialize_unit_variant(&str, u32, &str) -> ();
        serialize_tuple_struct(&str, usize) -> Self::SerializeTupleStruct;
        serialize_tuple_variant(&str, u32, &str, usize) -> Self::SerializeTupleVariant;
        serialize_map(Option<usize>) -> Self::SerializeMap;
        serialize_struct_variant(&str, u32, &str, usize) -> Self::SerializeStructVariant;
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: &str, _: u32, _: &str, _: &T) -> Result<(), Broken> {
        Err(Broken)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Broken> {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result<(), Broken> {
        value.serialize(self)
    }

    fn serialize_seq(self, length: Option<usize>) -> Result<Self, Broken> {
        self.serialize_tuple(length.ok_or(Broken)?)
    }

    fn serialize_tuple(self, length: usize) -> Result<Self, Broken> {
        let _ = rmp::encode::write_array_len(self.0, length as u32);
        Ok(self)
    }

    fn serialize_struct(self, _: &str, length: usize) -> Result<Self, Broken> {
        self.serialize_tuple(length)
    }
}

macro_rules! arrays {
    ($($kind:ident::$method:ident($($name:ty)?))*) => {$(
        impl ser::$kind for &mut Writer<'_> {
            type Ok = ();
            type Error = Broken;

            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), Broken> {
                value.serialize(&mut **self)
            }

            fn end(self) -> Result<(), Broken> {
                Ok(())
            }
        }
    )*};
}

arrays!(SerializeSeq::serialize_element() SerializeTuple::serialize_element() SerializeStruct::serialize_field(&str));
