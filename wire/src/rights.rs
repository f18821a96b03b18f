//! What a capability allows, and what mode bits allow beneath it.

use std::fmt::{self, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

bitflags::bitflags! {
    /// The rights of a grant, written as letters: `rwlua`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
    pub struct Rights: u8 {
        /// `r`: read, list and copy from.
        const READ = 1;
        /// `w`: change content and attributes.
        const WRITE = 1 << 1;
        /// `l`: add entries to directories.
        const LINK = 1 << 2;
        /// `u`: remove entries from directories.
        const UNLINK = 1 << 3;
        /// `a`: administer the volume.
        const ADMINISTER = 1 << 4;
    }

    /// One triple of mode bits.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
    pub struct Access: u8 {
        const EXECUTE = 1;
        const WRITE = 2;
        const READ = 4;
    }
}

const LETTERS: [(char, Rights); 5] = [
    ('r', Rights::READ),
    ('w', Rights::WRITE),
    ('l', Rights::LINK),
    ('u', Rights::UNLINK),
    ('a', Rights::ADMINISTER),
];

impl Rights {
    /// Whether nothing in the tree can be changed with these rights.
    pub fn is_read_only(self) -> bool {
        !self.intersects(Self::WRITE | Self::LINK | Self::UNLINK)
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut held = LETTERS.iter().filter(|(_, right)| self.contains(*right));
        held.try_for_each(|(letter, _)| f.write_char(*letter))
    }
}

/// Text that does not spell a set of rights.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("rights are one or more of r (read), w (write), l (add entries), u (remove entries), a (administer)")]
pub struct UnknownRight;

impl FromStr for Rights {
    type Err = UnknownRight;

    fn from_str(text: &str) -> Result<Self, UnknownRight> {
        let right = |typed: char| LETTERS.iter().find(|(letter, _)| letter.eq_ignore_ascii_case(&typed));
        let rights: Option<Self> = text.trim().chars().map(|typed| Some(right(typed)?.1)).collect();
        // A word such as `all` must not pass for letters.
        let has_each_once = |rights: &Self| !rights.is_empty() && rights.iter().count() == text.trim().len();
        rights.filter(has_each_once).ok_or(UnknownRight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letters_read_in_any_order_and_print_in_one() {
        assert_eq!("ULwr".parse::<Rights>().unwrap().to_string(), "rwlu");
        assert_eq!("rx".parse::<Rights>(), Err(UnknownRight));
        assert_eq!("all".parse::<Rights>(), Err(UnknownRight));
        assert_eq!("".parse::<Rights>(), Err(UnknownRight));
    }
}
