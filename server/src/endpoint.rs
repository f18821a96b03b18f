//! Where a service listens.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail};
use helixfs_wire::Escaped;
use tokio::net::{TcpListener, UnixListener};

use crate::{parse, spelling};

pub const NATIVE_PORT: u16 = 7420;
pub const HTTP_PORT: u16 = 7421;
pub const LINK_PORT: u16 = 7422;
pub const NFS_PORT: u16 = 2049;
pub const NINEP_PORT: u16 = 5640;
pub const PORTMAPPER_PORT: u16 = 111;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Off,
    /// What is left out is the service's default: loopback, and its usual port.
    Tcp {
        host: Option<IpAddr>,
        port: Option<u16>,
    },
    Unix(PathBuf),
}

impl Default for Endpoint {
    fn default() -> Self {
        Self::Tcp { host: None, port: None }
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const EXPECTED: &str = "expected an address such as 127.0.0.1:2049, 0.0.0.0 or [::]:2049, or a host name that can be looked up";
        let text = text.trim();
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        if let Some(path) = text.strip_prefix("unix:").or(text.starts_with(['/', '.']).then_some(text)) {
            return parse::local_path(path).map(Self::Unix);
        }
        if let Ok(port) = text.parse() {
            return Ok(Self::Tcp { host: None, port: Some(port) });
        }
        if let Ok(host) = text.trim_matches(['[', ']']).parse() {
            return Ok(Self::Tcp { host: Some(host), port: None });
        }
        let has_port = text.contains(':');
        // The resolver would take `70000` or `10.0.5` for an address, and would look up `of`, a mistyped `off`, as a host.
        let host = text.rsplit_once(':').map_or(text, |(host, _)| host);
        let is_number = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        let found = match text.parse::<SocketAddr>() {
            Err(_) if is_number || spelling::nearest(text, ["off"]).is_some_and(|_| text.len() < 5) => None,
            _ if has_port => text.to_socket_addrs().ok(),
            _ => (text, 0).to_socket_addrs().ok(),
        };
        let address = found.and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let address = address.with_context(|| {
            let is_negative = spelling::nearest(text, ["off", "no", "none", "false", "disabled"]).is_some();
            let meant = if is_negative { Some("off") } else { spelling::nearest(text, ["localhost"]) };
            format!("{EXPECTED}{}", spelling::suggest(meant))
        })?;
        Ok(Self::Tcp { host: Some(address.ip()), port: has_port.then_some(address.port()) })
    }
}

impl Endpoint {
    /// `flag` is the setting that chose this endpoint, for messages.
    pub async fn bind_tcp(&self, flag: &str, default_port: u16) -> Result<Option<TcpListener>> {
        let Some(address) = self.address(flag, default_port)? else { return Ok(None) };
        TcpListener::bind(address).await.map(Some).map_err(|error| unbound(address, flag, &error))
    }

    pub fn bind_udp(&self, flag: &str, default_port: u16) -> Result<UdpSocket> {
        let address = self.address(flag, default_port)?.with_context(|| format!("--{flag} cannot be off"))?;
        UdpSocket::bind(address).map_err(|error| unbound(address, flag, &error))
    }

    pub fn address(&self, flag: &str, default_port: u16) -> Result<Option<SocketAddr>> {
        match *self {
            Self::Off => Ok(None),
            Self::Unix(_) => bail!("--{flag} needs a network address; only 9P can use a Unix socket"),
            Self::Tcp { host, port } => {
                Ok(Some((host.unwrap_or(Ipv4Addr::LOCALHOST.into()), port.unwrap_or(default_port)).into()))
            }
        }
    }

    /// Only ports that are written out are compared.
    pub fn clashes_with(&self, other: &Self) -> bool {
        let [Some(one), Some(other)] = [self, other].map(|it| it.address("", 0).ok().flatten()) else {
            return false;
        };
        let is_everywhere =
            one.is_ipv4() == other.is_ipv4() && (one.ip().is_unspecified() || other.ip().is_unspecified());
        one.port() != 0 && one.port() == other.port() && (one.ip() == other.ip() || is_everywhere)
    }
}

fn unbound(address: SocketAddr, flag: &str, error: &std::io::Error) -> Error {
    anyhow::anyhow!("cannot listen on {address}: {error}; choose another address with --{flag}")
}

/// Takes the place of a socket that a killed server left, but not of a live one or any other file.
pub fn bind_unix(path: &Path) -> Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket());
    let refused = |error: std::io::Error| error.kind() == std::io::ErrorKind::ConnectionRefused;
    let bind = || {
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(refused) {
            std::fs::remove_file(path)?;
        }
        UnixListener::bind(path)
    };
    bind().with_context(|| format!("cannot listen on {}", Escaped::path(path)))
}

/// The address at which this machine reaches a listener of its own.
pub fn local(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}

/// Connecting a UDP socket looks up the route, and sends nothing.
pub fn own_address_towards(other: SocketAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind(if other.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    socket.connect(other)?;
    Ok(socket.local_addr()?.ip())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_alone_stays_on_loopback() {
        let parsed = |text: &str| text.parse::<Endpoint>().unwrap();
        assert_eq!(parsed("12049"), Endpoint::Tcp { host: None, port: Some(12049) });
        assert_eq!(parsed("[::]"), Endpoint::Tcp { host: Some(Ipv6Addr::UNSPECIFIED.into()), port: None });
        assert_eq!(parsed("10.0.0.1:7"), Endpoint::Tcp { host: Some([10, 0, 0, 1].into()), port: Some(7) });
        assert_eq!(parsed("localhost"), Endpoint::Tcp { host: Some(Ipv4Addr::LOCALHOST.into()), port: None });
        assert_eq!(parsed(" OFF "), Endpoint::Off);
        assert_eq!(parsed("/run/9p"), Endpoint::Unix("/run/9p".into()));
        assert!(["70000", "10.0.5", "10.0.5:1", ":1"].iter().all(|text| text.parse::<Endpoint>().is_err()));
    }
}
