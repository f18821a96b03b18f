//! Lets a message or a record gain a field at its end. An earlier reader ignores the extra bytes.

use serde::{Deserialize, Deserializer};

/// For serde's `deserialize_with`: the default value, where an earlier writer has left the field out.
pub fn or_default<'a, D: Deserializer<'a>, T: Deserialize<'a> + Default>(from: D) -> Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}
