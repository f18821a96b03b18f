//! Parts of the command lines that messages suggest.

/// Quotes text for a POSIX shell, if it needs that.
pub fn word(text: &str) -> String {
    // It refuses only a NUL, which no path or address has.
    shlex::try_quote(text).unwrap_or_default().into()
}

/// How to run this program from another shell, where it may not be on the path.
pub fn own_command() -> String {
    let (own, path) = (std::env::current_exe().ok(), std::env::var_os("PATH").unwrap_or_default());
    let found = std::env::split_paths(&path).find_map(|folder| folder.join("helixfs").canonicalize().ok());
    own.filter(|own| Some(own) != found.as_ref()).map_or("helixfs".into(), |own| word(&own.to_string_lossy()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_back_what_was_quoted() {
        let text = "/tmp/it's a $(path) \\ [x]";
        let script = format!("printf %s {}", word(text));
        let output = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
        assert_eq!(output.stdout, text.as_bytes());
        assert_eq!(["10.0.0.5:/hx1a", "[::1]:/hx1a"].map(word), ["10.0.0.5:/hx1a", "'[::1]:/hx1a'"]);
    }
}
