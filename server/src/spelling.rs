//! Finds what someone probably meant to type.

/// The valid word that is closest, if any is close.
pub fn nearest<'a>(typed: &str, valid: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.trim().to_lowercase().replace('-', "_");
    let distances = valid.into_iter().map(|word| {
        let lower = word.to_lowercase();
        let distance = strsim::damerau_levenshtein(&typed, &lower);
        // As in `warning` for `warn`, or `data_dir` for `data`.
        let is_extended =
            lower.len().min(typed.len()) > 2 && (typed.starts_with(&lower) || lower.starts_with(&typed));
        (distance, distance <= typed.chars().count().div_ceil(3) || is_extended, word)
    });
    let close = distances.filter(|(_, is_close, _)| *is_close);
    close.min_by_key(|(distance, ..)| *distance).map(|(.., word)| word)
}

/// The end of a message about a wrong value.
pub fn suggest(meant: Option<impl std::fmt::Display>) -> String {
    meant.map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default()
}

/// The end of a message about a word that is none of these.
pub fn choices(typed: &str, valid: &[&str]) -> String {
    match nearest(typed, valid.iter().copied()) {
        None => format!("; the choices are {}", valid.join(", ")),
        meant => suggest(meant),
    }
}

/// A quantity with each of its words made the nearest unit, and a decimal comma a point.
pub fn respell(typed: &str, units: &[&str]) -> Option<String> {
    let characters = Vec::from_iter(typed.trim().chars());
    let runs =
        characters.chunk_by(|one, other| one.is_alphabetic() == other.is_alphabetic()).map(String::from_iter);
    runs.map(|run| match run.split_once(',') {
        _ if run.starts_with(char::is_alphabetic) => nearest(&run, units.iter().copied()).map(str::to_owned),
        Some((whole, rest)) if rest.trim().len() % 3 == 0 => Some(format!("{whole}{rest}")),
        _ => Some(run.replace(',', ".")),
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_word_that_is_close_is_suggested() {
        let keys = ["data", "listen", "log", "log_format", "trusted_gateways"];
        let meant = ["lisen", "LOG-FORMAT", "data_dir", "trust_gateway", "colour", "ｌｉｓｔｅｎ", ""]
            .map(|typed| nearest(typed, keys));
        assert_eq!(
            meant,
            [Some("listen"), Some("log_format"), Some("data"), Some("trusted_gateways"), None, None, None]
        );
    }
}
