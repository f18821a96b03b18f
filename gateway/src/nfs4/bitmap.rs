//! A set of attribute numbers.

use crate::rpc::xdr::{Decoder, Encoder, Garbage};

const WORDS: u32 = 8;

/// The highest bit stands for all numbers from there on, none of which is supported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bitmap(u128);

impl Bitmap {
    pub const fn of(mut numbers: &[u32]) -> Self {
        let mut bits = 0;
        while let [number, rest @ ..] = numbers {
            (bits, numbers) = (bits | 1 << *number, rest);
        }
        Self(bits)
    }

    pub fn decode(arguments: &mut Decoder) -> Result<Self, Garbage> {
        (0..arguments.count(WORDS)?).try_fold(Self(0), |Self(bits), index| {
            let word = u128::from(arguments.get::<u32>()?);
            Ok(Self(bits | word.checked_shl(32 * index).unwrap_or(u128::from(word != 0) << 127)))
        })
    }

    pub fn put(self, results: &mut Encoder) -> &mut Encoder {
        let words = (u128::BITS - self.0.leading_zeros()).div_ceil(32);
        (0..words).fold(results.put(words), |results, index| results.put((self.0 >> (32 * index)) as u32))
    }

    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn has(self, number: u32) -> bool {
        self.meets(Self::of(&[number]))
    }

    /// In rising order.
    pub fn numbers(mut self) -> impl Iterator<Item = u32> {
        std::iter::from_fn(move || {
            let lowest = (self.0 != 0).then(|| self.0.trailing_zeros())?;
            self.0 &= self.0 - 1;
            Some(lowest)
        })
    }
}
