//! Turns a fuzzer's bytes into choices. Most are ones that a client might make, so that input gets past
//! the first checks, and the rest lie on edges.

const NAMES: [&[u8]; 12] =
    [b"f", b"d", b"a", b"b", b"f", b"d", b"l", b".", b"..", b".snapshots", b"user.x", &[b'n'; 255]];

/// Once its bytes are spent, every choice is the first.
pub struct Dice<'a>(pub &'a [u8]);

impl<'a> Dice<'a> {
    pub fn is_spent(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        let high = if bound > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % bound
    }

    pub fn one_in(&mut self, cases: usize) -> bool {
        self.below(cases) == cases - 1
    }

    pub fn pick<'b, T>(&mut self, from: &'b [T]) -> &'b T {
        &from[self.below(from.len())]
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.byte())
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let length = self.below(64).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..96 => u64::from(small % 4),
            96..144 => u16::from_le_bytes(self.array()).into(),
            near @ 144..240 => {
                let power = 1_u64.checked_shl(self.below(65) as u32).unwrap_or(0);
                power.wrapping_add(u64::from(near % 3)).wrapping_sub(1)
            }
            240..248 => !u64::from(self.byte()),
            248.. => u64::from_le_bytes(self.array()),
        }
    }

    pub fn name(&mut self) -> &'a [u8] {
        if self.one_in(16) { self.bytes() } else { NAMES[self.below(NAMES.len())] }
    }

    /// Now and then, many blocks of it.
    pub fn data(&mut self) -> Vec<u8> {
        if self.one_in(4) { vec![self.byte(); self.below(1 << 15)] } else { self.bytes().to_vec() }
    }

    /// Overwrites a few bytes, and may change the length.
    pub fn mangle(&mut self, bytes: &mut Vec<u8>) {
        for _ in 0..self.below(4) {
            let at = self.below(bytes.len().max(1));
            bytes
                .iter_mut()
                .skip(at)
                .zip(self.array::<4>())
                .take(1 + self.below(4))
                .for_each(|(old, new)| *old = new);
        }
        if self.one_in(2) {
            bytes.truncate(self.below(bytes.len() + 1));
            bytes.extend(self.bytes());
        }
    }
}
