//! Shows text that someone else chose so that it cannot drive a terminal or forge a line.

use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Shows bytes safely.
///
/// Backslashes are doubled. Control characters, marks that reorder text and bytes that are not
/// UTF-8 become `\xNN`, so the bytes can always be told from what is shown.
pub struct Escaped<'a>(pub &'a [u8]);

impl<'a> Escaped<'a> {
    pub fn path(path: &'a Path) -> Self {
        Self(path.as_os_str().as_bytes())
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.utf8_chunks().try_for_each(|chunk| {
            Sanitized(&chunk.valid().replace('\\', r"\\")).fmt(f)?;
            write_hex(f, chunk.invalid())
        })
    }
}

/// As [`Escaped`], for a message whose parts should have been escaped already. Backslashes stay as they are.
pub struct Sanitized<'a>(pub &'a str);

impl Sanitized<'_> {
    /// Keeps the line breaks.
    pub fn lines(&self) -> String {
        Vec::from_iter(self.0.split('\n').map(|line| Sanitized(line).to_string())).join("\n")
    }

    /// Escapes one line of JSON and keeps its meaning. JSON itself allows DEL, 8-bit controls and reordering marks.
    pub fn json(&self) -> String {
        let mut shown = String::with_capacity(self.0.len());
        for character in self.0.chars() {
            match Self::is_unsafe(character) {
                true => shown += &format!("\\u{:04x}", u32::from(character)),
                false => shown.push(character),
            }
        }
        shown
    }

    pub fn is_unsafe(character: char) -> bool {
        let moves_text = matches!(character, '\u{061c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        character.is_control() || moves_text
    }
}

impl fmt::Display for Sanitized<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match Self::is_unsafe(character) {
            true => write_hex(f, character.encode_utf8(&mut [0; 4]).as_bytes()),
            false => f.write_char(character),
        })
    }
}

fn write_hex(f: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    #[test]
    fn shown_names_hold_no_control_characters() {
        let shown = Escaped(b"caf\xc3\xa9\n\x1b[2J\\\xff\xe2\x80\xae").to_string();
        assert_eq!(shown, r"café\x0a\x1b[2J\\\xff\xe2\x80\xae");
        assert_eq!(Sanitized(&shown).to_string(), shown);
    }

    #[test]
    fn only_line_breaks_stay_in_lines_and_nothing_in_json() {
        assert_eq!(Sanitized("é\\\n\x1b\u{9b}").lines(), "é\\\n".to_owned() + r"\x1b\xc2\x9b");
        assert_eq!(Sanitized("\"é\\n\u{9b}\x7f\u{202e}\"").json(), r#""é\n\u009b\u007f\u202e""#);
    }

    #[test]
    fn an_error_in_another_servers_words_stays_on_its_line() {
        let words = || "a\nb\x1b".to_owned();
        let step = Error::StepFailed { volume: crate::VolumeId([0; 16]), path: words(), cause: words() };
        let kinds = [
            Error::Invalid,
            Error::TooMany,
            Error::Damaged,
            Error::Disk,
            Error::Unreachable,
            Error::Undecided,
            Error::Inconsistent,
        ];
        for shown in kinds.map(|kind| kind(words())).into_iter().chain([step]).map(|error| error.to_string())
        {
            assert!(shown.ends_with(r"a\x0ab\x1b") && !shown.contains('\n'), "{shown}");
        }
    }
}
