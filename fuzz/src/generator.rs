//! Makes up a value of any type that serde can decode, so that new requests need no generator.
//!
//! Nobody can guess a seal or a signature. So it remembers each struct that it has observed, and mostly repeats one of
//! those where a struct with the same fields is wanted.

use std::collections::HashMap;

use serde::de::value::U32Deserializer;
use serde::de::{DeserializeSeed, EnumAccess, SeqAccess, VariantAccess, Visitor};
use serde::{Deserializer, Serialize, forward_to_deserialize_any};
use serde_json::{Error, Result, Value};

use crate::dice::Dice;

const REMEMBERED: usize = 64;
const SEALED: [&str; 7] = ["Handle", "Token", "Revoker", "Node", "TransactionId", "Decision", "Signature"];
const TEXTS: [&str; 4] = ["a", "b", "secret", "127.0.0.1:1"];

pub struct Generator<'a> {
    pub dice: Dice<'a>,
    observed: HashMap<String, Vec<Value>>,
}

impl<'a> Generator<'a> {
    pub fn new(dice: Dice<'a>) -> Self {
        Self { dice, observed: HashMap::new() }
    }

    pub fn observe(&mut self, value: &impl Serialize) {
        self.remember(&serde_json::to_value(value).unwrap());
    }

    fn remember(&mut self, value: &Value) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| self.remember(item)),
            Value::Object(fields) => {
                fields.values().for_each(|field| self.remember(field));
                let alike = self.observed.entry(fields.keys().map(String::as_str).collect()).or_default();
                if alike.len() < REMEMBERED && !alike.contains(value) {
                    alike.push(value.clone());
                }
            }
            _ => {}
        }
    }
}

macro_rules! numbers {
    ($($method:ident $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            visitor.$visit(self.dice.number() as _)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Generator<'_> {
    type Error = Error;

    numbers!(deserialize_u8 visit_u8, deserialize_u16 visit_u16, deserialize_u32 visit_u32);
    numbers!(deserialize_u64 visit_u64, deserialize_i64 visit_i64);
    forward_to_deserialize_any!(i8 i16 i32 f32 f64 char unit unit_struct tuple_struct map identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_bool(self.dice.one_in(2))
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.dice.one_in(8) {
            true => visitor.visit_str(&String::from_utf8_lossy(self.dice.bytes())),
            false => visitor.visit_str(self.dice.pick::<&str>(&TEXTS)),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_byte_buf(self.dice.data())
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.dice.one_in(4) { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &str, visitor: V) -> Result<V::Value> {
        match name {
            "OpenId" | "GrantId" | "LockId" if !self.dice.one_in(16) => {
                visitor.visit_newtype_struct(Value::from(self.dice.below(8)))
            }
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        // Only its type tells a name from any other list.
        if std::any::type_name::<V::Value>().contains("SmallVec<[u8") {
            let name = if self.dice.one_in(16) { b"/" } else { self.dice.name() };
            return Value::from(name).deserialize_seq(visitor);
        }
        let length = *self.dice.pick(&[0, 0, 1, 1, 1, 1, 2, 3]);
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(Items(self, length))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let repeats = !self.dice.one_in(if SEALED.contains(&name) { 64 } else { 2 });
        match self.observed.get(&fields.concat()).filter(|_| repeats) {
            Some(alike) => self.dice.pick(alike).clone().deserialize_struct(name, fields, visitor),
            None => self.deserialize_tuple(fields.len(), visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, variants: &[&str], visitor: V) -> Result<V::Value> {
        visitor.visit_enum(Items(self, variants.len()))
    }
}

/// So many items of a list, or variants of an enum.
struct Items<'a, 'b>(&'a mut Generator<'b>, usize);

impl<'de> SeqAccess<'de> for Items<'_, '_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let Some(left) = self.1.checked_sub(1) else { return Ok(None) };
        self.1 = left;
        seed.deserialize(&mut *self.0).map(Some)
    }
}

impl<'de> EnumAccess<'de> for Items<'_, '_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self)> {
        Ok((seed.deserialize(U32Deserializer::<Error>::new(self.0.dice.below(self.1) as u32))?, self))
    }
}

impl<'de> VariantAccess<'de> for Items<'_, '_> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        seed.deserialize(self.0)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        self.0.deserialize_tuple(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: &[&str], visitor: V) -> Result<V::Value> {
        self.0.deserialize_tuple(fields.len(), visitor)
    }
}
