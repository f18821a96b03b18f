//! Parses the values of flags and settings, and decodes text files.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use helixfs_wire::{Rights, Timestamp};
use ipnet::IpNet;

use crate::spelling;

const TIME_UNITS: [&str; 17] = [
    "ms", "s", "m", "h", "d", "w", "sec", "min", "seconds", "minutes", "hours", "days", "weeks", "months",
    "years", "hr", "y",
];
const SIZE_UNITS: [&str; 14] =
    ["KiB", "MiB", "GiB", "TiB", "KB", "MB", "GB", "TB", "K", "M", "G", "T", "B", "none"];

/// A path from a file or a variable, where no shell has expanded `~`.
pub fn local_path(text: &str) -> Result<PathBuf> {
    ensure!(!text.trim().is_empty(), "the path is empty");
    ensure!(!text.starts_with('~'), "`~` means nothing here; write the whole path");
    let starts_variable =
        |rest: &str| rest.starts_with(|next: char| next.is_ascii_alphabetic() || next == '{');
    ensure!(
        !text.split('$').skip(1).any(starts_variable),
        "variables are not expanded here; write the whole path"
    );
    let trimmed = text.trim();
    ensure!(trimmed == text, "the path starts or ends with a space{}", spelling::suggest(Some(trimmed)));
    Ok(text.into())
}

/// Letters, or one of three words. No word gives `a`, which therefore comes last among letters.
pub fn rights(text: &str) -> Result<Rights> {
    let typed = text.trim().to_lowercase();
    let letters = match &*typed {
        "read" => "r",
        "write" | "all" => "rwlu",
        letters => letters,
    };
    let rights: Rights = letters.parse().map_err(|cause| {
        let word = spelling::nearest(text, ["ro", "read", "read_only", "write", "read_write", "rwx", "all"]);
        let meant = word.map(|word| if ["ro", "read", "read_only"].contains(&word) { "r" } else { "rwlu" });
        anyhow::anyhow!("{cause}, each once; or read, write or all{}", spelling::suggest(meant))
    })?;
    let is_word = letters == "url" || letters.trim_end_matches('a').contains('a');
    ensure!(!is_word, "that reads as a word; write read, write or all, or letters in the order rwlua");
    Ok(rights)
}

/// Parses a quantity. The error is `expected`, with the nearest valid spelling.
fn quantity<T>(text: &str, units: &[&str], parse: impl Fn(&str) -> Option<T>, expected: &str) -> Result<T> {
    let meant = || spelling::respell(text, units).filter(|meant| parse(meant).is_some());
    parse(text).with_context(|| format!("{expected}{}", spelling::suggest(meant())))
}

/// Units may be in capitals, except for `M`, which other programs take for months.
fn with_units(text: &str) -> Option<Duration> {
    let has_capital_m = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
    let typed = Vec::from_iter(text.trim().to_lowercase().chars());
    let runs = typed.chunk_by(|one, next| one.is_alphabetic() == next.is_alphabetic()).map(String::from_iter);
    let spelt = String::from_iter(
        runs.map(|run| if ["mo", "mon", "mos"].contains(&&*run) { "months".into() } else { run }),
    );
    humantime::parse_duration(&spelt).ok().filter(|_| !has_capital_m)
}

/// A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration> {
    let seconds = |text: &str| Duration::try_from_secs_f64(text.trim().parse().ok()?).ok();
    let parse = |text: &str| seconds(text).or_else(|| with_units(text));
    quantity(text, &TIME_UNITS, parse, "expected a duration such as 500ms, 30s or 1h30m")
}

pub fn lease(text: &str) -> Result<Duration> {
    let lease = duration(text)?;
    ensure!((1..=86_400).contains(&lease.as_secs()), "a lease is from a second to a day");
    Ok(lease)
}

/// A quota's bound, or that there is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit(pub Option<u64>);

fn limit(text: &str, number: impl FnOnce(&str) -> Option<u64>) -> Option<Limit> {
    let text = text.trim().to_ascii_lowercase();
    if text == "none" { Some(Limit(None)) } else { number(&text).map(Some).map(Limit) }
}

/// As in coreutils, `G` and `GiB` are powers of 1024, and `GB` is one of 1000.
pub fn size(text: &str) -> Result<Limit> {
    let bytes = |text: &str| {
        let unit = if text.ends_with(['k', 'm', 'g', 't', 'p', 'e']) { "ib" } else { "" };
        let bytes = format!("{text}{unit}").parse::<bytesize::ByteSize>().ok()?.0;
        // A size that is too large is parsed as the maximum.
        (bytes < u64::MAX).then_some(bytes)
    };
    let expected = "expected a size such as 500M, 10G or 1.5TB, or none";
    quantity(text, &SIZE_UNITS, |text| limit(text, bytes), expected)
}

/// A size that cannot be `none`.
pub fn bytes(text: &str) -> Result<u64> {
    size(text).ok().and_then(|size| size.0).context("expected a number of bytes, such as 4096 or 10M")
}

/// Bytes in a second.
pub fn rate(text: &str) -> Result<Limit> {
    let rate = size(text.trim().trim_end_matches("/s"))?;
    ensure!(rate.0 != Some(0), "a rate cannot be 0; leave it out for no limit");
    Ok(rate)
}

pub fn count(text: &str) -> Result<Limit> {
    let parse = |text: &str| limit(text, |text| text.parse().ok());
    quantity(text, &["none"], parse, "expected a whole number, or none")
}

/// A network, or one address. An IPv4 one written as IPv6 becomes IPv4, as clients' addresses do.
pub fn network(text: &str) -> Result<IpNet> {
    let text = text.trim();
    let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok();
    let network = network.context("expected a network such as 10.0.0.0/24, or one address")?;
    let unmapped = match (network.addr().to_canonical(), network.prefix_len().checked_sub(96)) {
        (address @ IpAddr::V4(_), Some(prefix)) => IpNet::new(address, prefix)?,
        _ => network,
    };
    Ok(unmapped.trunc())
}

/// A duration from now, or a date with perhaps a time, which is in UTC unless it has an offset.
pub fn expiry(text: &str) -> Result<Timestamp> {
    let from_now = |text: &str| SystemTime::now().checked_add(with_units(text)?);
    let at = |text: &str| {
        let text = text.trim().to_uppercase();
        let with_offset = chrono::DateTime::parse_from_rfc3339(&text).map(SystemTime::from);
        with_offset.ok().or_else(|| humantime::parse_rfc3339_weak(&text).ok())
    };
    let parse = |text: &str| {
        from_now(text).or_else(|| at(text)).or_else(|| at(&format!("{}T00:00:00Z", text.trim())))
    };
    let expected = "expected a duration such as 2h or 7d, or a time such as 2030-01-31T12:00:00Z";
    quantity(text, &TIME_UNITS, parse, expected).map(Timestamp::from)
}

/// Decodes UTF-8, or UTF-16 that starts with a byte-order mark, and ends all lines with `\n`.
pub fn text(bytes: &[u8]) -> Result<String> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    // UTF-16 without the mark, and UTF-32, would otherwise pass as text that is full of NULs.
    ensure!(
        !is_malformed && !text.contains('\0'),
        "it is not UTF-8 text, nor UTF-16 with a byte-order mark; save it as UTF-8"
    );
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn networks_come_out_in_the_form_that_clients_are_compared_in() {
        for (typed, meant) in [
            ("10.1.2.3/8", "10.0.0.0/8"),
            (" 10.1.2.3", "10.1.2.3/32"),
            ("::ffff:10.1.2.0/120", "10.1.2.0/24"),
            ("fd00::1", "fd00::1/128"),
        ] {
            assert_eq!(network(typed).unwrap().to_string(), meant);
        }
        assert!(network("10.0.0.0/33").is_err());
    }

    #[test]
    fn sizes_read_as_in_coreutils() {
        let typed = ["4096", "10G", "10 GiB", "10gb", "1.5k", "None"].map(|text| size(text).unwrap().0);
        assert_eq!(
            typed,
            [Some(4096), Some(10 << 30), Some(10 << 30), Some(10_000_000_000), Some(1536), None]
        );
        for bad in ["", "G", "-1", "10 X", "1,5G", "99999999999P"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn durations_read_as_people_type_them_and_minutes_are_not_taken_for_months() {
        for typed in ["90m", "1h30m", "1h 30m", "1.5h", "90 Minutes", "1H30m", "5400", " 90min\n"] {
            assert_eq!(duration(typed).unwrap().as_secs(), 5400, "{typed}");
        }
        assert!(duration("90M").unwrap_err().to_string().ends_with("did you mean `90m`?"));
        assert!(expiry("1H30M").unwrap_err().to_string().ends_with("did you mean `1h30m`?"));
    }

    #[test]
    fn an_expiry_is_a_duration_a_date_or_a_time() {
        assert_eq!(expiry("2030-01-01").unwrap().seconds, 1_893_456_000);
        assert_eq!(expiry("2030-01-01 00:00:07").unwrap().seconds, 1_893_456_007);
        assert!(expiry("2h").unwrap().seconds >= Timestamp::now().seconds + 7000);
        assert_eq!(expiry("2030-01-01T02:00:00+02:00").unwrap().seconds, 1_893_456_000);
        assert_eq!(duration("1mo").unwrap().as_secs() / 86_400, 30);
        for bad in ["", "7", "soon", "2030-01-01T00:00:00+2"] {
            assert!(expiry(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn no_word_gives_the_right_to_administer() {
        let typed = ["read", "Write", "all", "wr", "rwa"].map(|text| rights(text).unwrap().to_string());
        assert_eq!(typed, ["r", "rwlu", "rwlu", "rw", "rwa"]);
        for bad in ["raw", "war", "law", "url", "wall", "rr", "full", ""] {
            assert!(rights(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_variable_is_no_part_of_a_path() {
        for bad in ["$HOME/helix", "/srv/${USER}"] {
            assert!(local_path(bad).unwrap_err().to_string().contains("not expanded"));
        }
        assert!(local_path("/mnt/share$/a").is_ok());
    }

    #[test]
    fn text_from_windows_reads_the_same() {
        let utf16: Vec<u8> = "\u{feff}a = 'é'\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(text(&utf16).unwrap(), "a = 'é'\n");
        assert_eq!(text("\u{feff}a = 'é'\r\n".as_bytes()).unwrap(), "a = 'é'\n");
        for bad in [b"a = '\xe9'", &utf16[2..], &utf16[..5], b"\0a\0=", b"\xff\xfe\0\0a\0\0\0"] {
            assert!(text(bad).unwrap_err().to_string().ends_with("save it as UTF-8"));
        }
    }
}
