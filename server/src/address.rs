//! The addresses of other machines as people type them, and the names of machines.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, bail};

use crate::endpoint::{Endpoint, LINK_PORT, NATIVE_PORT};

pub const DEFAULT_SERVER: &str = "127.0.0.1:7420";

/// A server as `HOST:PORT`. A host alone has the usual port, and a port alone is on loopback. A name
/// is looked up each time that it is used.
pub fn server(text: &str) -> Result<String> {
    host_and_port(text, NATIVE_PORT)
}

/// As [`server`], for the netagent at the other end of a link.
pub fn netagent(text: &str) -> Result<String> {
    host_and_port(text, LINK_PORT)
}

fn host_and_port(text: &str, usual: u16) -> Result<String> {
    let text = text.trim();
    if let Ok(address) = text.parse::<SocketAddr>() {
        return Ok(address.to_string());
    }
    if let Ok(host) = text.trim_matches(['[', ']']).parse() {
        return Ok(SocketAddr::new(host, usual).to_string());
    }
    let is_port = text.bytes().all(|byte| byte.is_ascii_digit());
    let (host, port) = match text.split_once(':') {
        Some((host, port)) => (host, port.parse().ok()),
        None if is_port => ("127.0.0.1", text.parse().ok()),
        None => (text, Some(usual)),
    };
    let port = port.filter(|_| is_host(host)).with_context(|| {
        format!("expected a server such as files.example, 10.0.0.5:{usual} or [::1]:{usual}")
    })?;
    Ok(format!("{}:{port}", host.to_ascii_lowercase()))
}

fn is_host(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

pub fn host_name(text: &str) -> Result<String> {
    let name = Some(text.trim().trim_end_matches('.')).filter(|name| is_host(name));
    name.map(str::to_owned).context("expected a host name such as files.example, with no port")
}

/// Whether a `HOST:PORT` is on this machine's loopback.
pub fn is_loopback(server: &str) -> bool {
    server.starts_with("localhost:") || server.parse::<SocketAddr>().is_ok_and(|at| at.ip().is_loopback())
}

/// The name of a server's machine, which goes before a volume's name when the keyring already has that.
pub fn machine_of(server: &str) -> String {
    match server.parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => this_machine(),
        Ok(address) => address.ip().to_string().replace(':', "-"),
        Err(_) => server.split(':').next().unwrap_or_default().to_owned(),
    }
}

pub fn this_machine() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// An IP address, or a host name, which is looked up now.
pub fn ip(text: &str) -> Result<IpAddr> {
    match text.parse() {
        Ok(Endpoint::Tcp { host: Some(host), port: None }) => Ok(host),
        _ => bail!(
            "expected an address such as 192.0.2.10, or a host name that can be looked up, with no port"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_gets_the_part_that_was_left_out() {
        let typed =
            ["7", "Files.Example", "h:1", "::1", "[::1]:9", " 10.0.0.5\n"].map(|text| server(text).unwrap());
        assert_eq!(
            typed,
            ["127.0.0.1:7", "files.example:7420", "h:1", "[::1]:7420", "[::1]:9", "10.0.0.5:7420"]
        );
        for bad in ["", "70000", "h:", ":1", "tcp://h:1", "a b"] {
            assert!(server(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_address_to_advertise_is_a_host_in_any_form() {
        assert_eq!(
            ["localhost", "[::1]", " ::1"].map(|text| ip(text).unwrap().to_string()),
            ["127.0.0.1", "::1", "::1"]
        );
        assert!(ip("127.0.0.1:7420").is_err() && ip("7420").is_err());
    }
}
