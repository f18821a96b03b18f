//! Tokens, handles and the other text that names a capability.

use helixfs_wire::{GrantId, Handle, Name, Seal, Token, TransactionId, VolumeId};

use crate::dice::Dice;

pub fn run(input: &[u8]) -> usize {
    if let Some(handle) = Handle::from_bytes(input) {
        assert_eq!(handle.to_bytes(), input);
    }
    if let Ok(path) = Name::split_path(input) {
        assert!(path.iter().all(|name| !name.to_string().contains(|c: char| c == '/' || c.is_control())));
    }
    if let Ok(id) = String::from_utf8_lossy(input).parse::<TransactionId>() {
        assert_eq!(id.to_string().parse(), Ok(id));
    }

    // No fuzzer guesses a checksum, so it also starts from a token that has one.
    let mut dice = Dice(input);
    let token =
        Token { volume: VolumeId(dice.array()), grant: GrantId(dice.number()), seal: Seal(dice.array()) };
    assert_eq!(token.reveal().parse(), Ok(token));
    let mut mangled = token.reveal().into_bytes();
    dice.mangle(&mut mangled);
    [input, &mangled].into_iter().filter(|text| is_token(&String::from_utf8_lossy(text))).count()
}

/// A token has one spelling, and text that holds one is never taken to be safe to show.
fn is_token(text: &str) -> bool {
    let may_hold_one = Token::may_be_in(text);
    let Ok(token) = text.parse::<Token>() else { return false };
    assert!(may_hold_one && text.to_ascii_lowercase().contains(&token.reveal()));
    true
}
