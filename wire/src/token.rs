//! The text form of a capability.

use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::{GrantId, Seal, VolumeId};

const PREFIX: &str = "hx1";
/// Set in the grant number of a ticket.
const TICKET: u64 = 1 << 63;
const BODY_LENGTH: usize = 16 + 8 + 16;
const TEXT_LENGTH: usize = PREFIX.len() + ((BODY_LENGTH + 4) * 8).div_ceil(5);

/// Proof of holding a grant.
///
/// A token has no `Display` and its `Debug` hides the seal, so it cannot reach a log by accident.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub volume: VolumeId,
    pub grant: GrantId,
    pub seal: Seal,
}

/// Why some text is not a token. No message repeats the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    #[error("this is not a token: a token starts with `{PREFIX}`")]
    NotAToken,
    #[error("the token has {0} characters where it should have {TEXT_LENGTH}; copy it again, whole")]
    Length(usize),
    #[error("the token has a typing error; copy it again")]
    Mistyped,
}

impl Token {
    /// The secret text that a user passes on.
    pub fn reveal(&self) -> String {
        let mut bytes = [&self.volume.0[..], &self.grant.0.to_le_bytes(), &self.seal.0].concat();
        bytes.extend(checksum(&bytes));
        format!("{PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }

    /// Whether `text` may hold a token, whole or damaged, and so must not be repeated in a message.
    pub fn may_be_in(text: &str) -> bool {
        text.split(|c: char| !c.is_ascii_alphanumeric())
            .any(|word| word.len() > TEXT_LENGTH / 2 && word.to_ascii_lowercase().contains(PREFIX))
    }

    /// A name for the grant that mounts once, and does nothing else. The token cannot be worked out from it, so it may
    /// stand in the table of mounts, which every user can read.
    #[doc(hidden)]
    pub fn ticket(&self) -> Self {
        let digest = digest(&SHA256, &[&b"helixfs ticket"[..], &self.seal.0].concat());
        let seal = Seal(std::array::from_fn(|index| digest.as_ref()[index]));
        Self { volume: self.volume, grant: GrantId(self.grant.0 | TICKET), seal }
    }

    /// The grant that this is the ticket of, unless it is an ordinary token.
    #[doc(hidden)]
    pub fn ticket_of(&self) -> Option<GrantId> {
        (self.grant.0 & TICKET != 0).then_some(GrantId(self.grant.0 & !TICKET))
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (body, sum) = bytes.split_last_chunk::<4>()?;
        let (volume, rest) = body.split_first_chunk()?;
        let (grant, seal) = rest.split_first_chunk()?;
        (checksum(body) == *sum).then_some(Self {
            volume: VolumeId(*volume),
            grant: GrantId(u64::from_le_bytes(*grant)),
            seal: Seal(seal.try_into().ok()?),
        })
    }
}

impl FromStr for Token {
    type Err = TokenError;

    /// Forgives what copying does to a token: capitals, and space or quotes around it.
    fn from_str(text: &str) -> Result<Self, TokenError> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || "\"'`“”‘’\u{feff}".contains(c));
        let digits = match text.split_at_checked(PREFIX.len()) {
            Some((prefix, digits)) if prefix.eq_ignore_ascii_case(PREFIX) => digits,
            _ => return Err(TokenError::NotAToken),
        };
        let length = text.chars().count();
        if length != TEXT_LENGTH {
            return Err(TokenError::Length(length));
        }
        let bytes = BASE32_NOPAD.decode(digits.to_ascii_uppercase().as_bytes());
        bytes.ok().and_then(|bytes| Self::from_bytes(&bytes)).ok_or(TokenError::Mistyped)
    }
}

fn checksum(body: &[u8]) -> [u8; 4] {
    crc_fast::crc32_iscsi(body).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SAMPLE: Token = Token { volume: VolumeId([7; 16]), grant: GrantId(3), seal: Seal([0xab; 16]) };

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn text_reads_back_and_fits_a_mount_line(volume: [u8; 16], grant: u64, seal: [u8; 16]) {
            let token = Token { volume: VolumeId(volume), grant: GrantId(grant), seal: Seal(seal) };
            let text = token.reveal();
            prop_assert!(text.len() <= 100);
            prop_assert!(text.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit()));
            prop_assert_eq!(text.parse(), Ok(token));
        }

        #[test]
        fn other_text_is_an_error(text in "(hx1)?.{0,80}") {
            prop_assert!(text.parse::<Token>().is_err());
        }
    }

    #[test]
    fn every_single_wrong_character_is_a_typing_error() {
        let text = SAMPLE.reveal();
        for position in PREFIX.len()..text.len() {
            for wrong in ('a'..='z').chain('0'..='9') {
                let mut typed = text.clone();
                typed.replace_range(position..=position, &wrong.to_string());
                if typed != text {
                    assert_eq!(typed.parse::<Token>(), Err(TokenError::Mistyped));
                }
            }
        }
    }

    #[test]
    fn copying_accidents_are_forgiven_or_named() {
        let text = SAMPLE.reveal();
        assert_eq!(format!(" \"{}\"\r\n", text.to_uppercase()).parse(), Ok(SAMPLE));
        assert_eq!(text[..50].parse::<Token>(), Err(TokenError::Length(50)));
        assert_eq!("main".parse::<Token>(), Err(TokenError::NotAToken));
    }

    #[test]
    fn debug_output_hides_the_seal() {
        let shown = format!("{SAMPLE:?}");
        assert!(shown.contains("<secret>") && !shown.contains("171"), "{shown}");
    }

    #[test]
    fn a_token_is_noticed_inside_other_text() {
        assert!(Token::may_be_in(&format!("host:/{}/dir", SAMPLE.reveal())));
        assert!(!Token::may_be_in("main:/hx1/notes"));
    }
}
