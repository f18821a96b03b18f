//! The last guard before a terminal. It catches what a library has put into a message, and what JSON leaves unescaped.

use helixfs_protocol::Defused;

pub fn lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(|line| Defused(line).to_string())).join("\n")
}

/// One line of JSON that means the same. JSON itself need not escape DEL, the 8-bit controls or marks that reorder text.
pub fn json(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match Defused::is_unsafe(character) {
            true => shown += &format!("\\u{:04x}", u32::from(character)),
            false => shown.push(character),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_control_character_is_left_and_json_keeps_its_meaning() {
        let text = "é\\\n\x1b[2J\u{9b}\x7f\u{202e}";
        assert_eq!(lines(text), "é\\\n".to_owned() + r"\x1b[2J\xc2\x9b\x7f\xe2\x80\xae");
        let shown = json(&serde_json::to_string(text).unwrap());
        assert_eq!(shown, r#""é\\\n\u001b[2J\u009b\u007f\u202e""#);
        assert_eq!(serde_json::from_str::<String>(&shown).unwrap(), text);
    }
}
