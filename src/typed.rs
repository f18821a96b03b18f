//! Reads values that people type.

use std::net::IpAddr;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use helixfs_protocol::Timestamp;
use ipnet::IpNet;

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

/// A duration from now, or a date with perhaps a time, in UTC.
pub fn expiry(text: &str) -> Result<Timestamp> {
    let text = text.trim();
    let from_now =
        humantime::parse_duration(text).ok().and_then(|duration| SystemTime::now().checked_add(duration));
    let at = |text: &str| humantime::parse_rfc3339_weak(text).ok();
    let time = from_now.or_else(|| at(text)).or_else(|| at(&format!("{text}T00:00:00Z")));
    Ok(time
        .context("expected a duration such as 2h or 7d, or a UTC time such as 2030-01-31T12:00:00Z")?
        .into())
}

/// Text as any editor or shell may have saved it: UTF-8 or UTF-16, with or without a byte order mark.
pub fn text(bytes: &[u8]) -> Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd_byte) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| odd_byte.is_empty()).context("it is not valid UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => bail!("it is not UTF-8 text; save it as UTF-8"),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).context("it is not UTF-8 text; save it as UTF-8")?,
    };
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
    fn an_expiry_is_a_duration_a_date_or_a_time() {
        assert_eq!(expiry("2030-01-01").unwrap().seconds, 1_893_456_000);
        assert_eq!(expiry("2030-01-01 00:00:07").unwrap().seconds, 1_893_456_007);
        assert!(expiry("2h").unwrap().seconds >= Timestamp::now().seconds + 7000);
        for bad in ["", "7", "soon", "2030-01-01T00:00:00+02:00"] {
            assert!(expiry(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn text_from_windows_reads_the_same() {
        let utf16: Vec<u8> = "\u{feff}a = 'é'\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(text(&utf16).unwrap(), "a = 'é'\n");
        assert_eq!(text("\u{feff}a = 'é'\r\n".as_bytes()).unwrap(), "a = 'é'\n");
        assert!(text(b"a = '\xe9'").is_err());
    }
}
