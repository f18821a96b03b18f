//! The ways by which this machine can mount a volume, best first.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use helixfs_server::endpoint::{self, Endpoint, NFS_PORT, NINEP_PORT};
use helixfs_server::home::KeyringEntry;
use helixfs_wire::{Escaped, Token};
use tokio::net::{TcpStream, UnixStream};

use super::kernel::Attempt;
use crate::cli::{MountOptions, MountProtocol};
use crate::commands::sharing::mount_lines::NINEP;

const CONNECT_TIME: Duration = Duration::from_secs(5);

pub enum Route {
    Nfs { version: &'static str, gateway: SocketAddr },
    NineP(SocketAddr),
    NinePSocket(PathBuf),
}

/// Returns only the routes whose gateway answers, as the kernel would wait minutes for one that does not.
pub async fn open(entry: &KeyringEntry, options: &MountOptions) -> Result<Vec<Route>> {
    let (nfs, ninep) = match (&options.nfs, &options.ninep) {
        (None, None) => own_gateway(entry, is_here(&entry.server).await)?,
        (nfs, ninep) => {
            let nfs = nfs.as_ref().map(|nfs| nfs.address("nfs", NFS_PORT)).transpose()?;
            (nfs.flatten(), Vec::from_iter(ninep.clone()))
        }
    };
    // NFSv4 outlives a restart of the gateway, which 9P does not.
    let versions: &[_] = match options.protocol {
        None => &["4.2", "4.1", "3"],
        Some(MountProtocol::Nfs4) => &["4.2", "4.1"],
        Some(MountProtocol::Nfs3) => &["3"],
        Some(MountProtocol::NineP) => &[],
    };
    let (mut routes, mut failures) = (Vec::new(), Vec::new());
    let mut note = |gateway: String, outcome: Result<()>| {
        outcome.map_err(|cause| failures.push(format!("{gateway}: {cause}"))).is_ok()
    };
    if let Some(gateway) = nfs.map(endpoint::local).filter(|_| !versions.is_empty())
        && note(gateway.to_string(), answers(TcpStream::connect(gateway)).await)
    {
        routes.extend(versions.iter().map(|version| Route::Nfs { version, gateway }));
    }
    for ninep in ninep.into_iter().filter(|_| matches!(options.protocol, None | Some(MountProtocol::NineP))) {
        if let Endpoint::Unix(path) = ninep {
            let answered = answers(UnixStream::connect(&path)).await.or_else(root_may_pass);
            let is_open = note(Escaped::path(&path).to_string(), answered);
            routes.extend(is_open.then_some(Route::NinePSocket(path)));
        } else if let Some(gateway) = ninep.address("9p", NINEP_PORT)?.map(endpoint::local) {
            let is_open = note(gateway.to_string(), answers(TcpStream::connect(gateway)).await);
            routes.extend(is_open.then_some(Route::NineP(gateway)));
        }
    }
    // Only its locks do not hold among clients.
    routes.sort_by_key(|route| matches!(route, Route::Nfs { version: "3", .. }));
    let cause = match &failures[..] {
        [] => "its server has no such gateway for this machine".into(),
        failures => format!("no gateway answers ({})", failures.join("; ")),
    };
    ensure!(!routes.is_empty(), "{cause}; name a `helixfs gateway` with --nfs or --9p");
    Ok(routes)
}

/// Another machine's loopback and sockets mean something else here, where any user could be listening for the token.
fn own_gateway(entry: &KeyringEntry, is_here: bool) -> Result<(Option<SocketAddr>, Vec<Endpoint>)> {
    let is_usable = |host: IpAddr| is_here || !(host.to_canonical().is_loopback() || host.is_unspecified());
    let mut ninep = entry.ninep.iter().map(|text| text.parse()).collect::<Result<Vec<Endpoint>>>()?;
    ninep.retain(|it| is_here || matches!(it, Endpoint::Tcp { host: Some(host), .. } if is_usable(*host)));
    Ok((entry.nfs.filter(|nfs| is_usable(nfs.ip())), ninep))
}

async fn is_here(server: &str) -> bool {
    let is_own = |at: SocketAddr| {
        at.ip().is_loopback() || endpoint::own_address_towards(at).is_ok_and(|own| own == at.ip())
    };
    tokio::net::lookup_host(server).await.is_ok_and(|mut found| found.any(is_own))
}

async fn answers<T>(connect: impl Future<Output = std::io::Result<T>>) -> Result<()> {
    Ok(tokio::time::timeout(CONNECT_TIME, connect).await?.map(drop)?)
}

/// The kernel connects as root, so a socket that refuses this user may still work.
fn root_may_pass(error: anyhow::Error) -> Result<()> {
    let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    if kind == Some(std::io::ErrorKind::PermissionDenied) { Ok(()) } else { Err(error) }
}

impl Route {
    pub fn attempt(&self, token: &Token) -> Attempt {
        let ninep = |source: String, transport: &str| Attempt {
            name: "9P".into(),
            file_system: "9p".into(),
            source,
            options: format!("trans={transport},{NINEP},aname={}", token.reveal()),
        };
        match self {
            Self::NineP(gateway) => ninep(gateway.ip().to_string(), &format!("tcp,port={}", gateway.port())),
            Self::NinePSocket(path) => ninep(path.to_string_lossy().into(), "unix"),
            Self::Nfs { version, gateway } => {
                let (ip, port) = (gateway.ip(), gateway.port());
                let (host, tcp) =
                    if ip.is_ipv4() { (ip.to_string(), "tcp") } else { (format!("[{ip}]"), "tcp6") };
                let only_3 = format!(",mountproto={tcp},mountport={port},nolock");
                let only_3 = if *version == "3" { &only_3 } else { "" };
                Attempt {
                    name: format!("NFSv{version}"),
                    file_system: "nfs".into(),
                    source: format!("{host}:/{}", token.reveal()),
                    options: format!("vers={version},proto={tcp},addr={ip},port={port}{only_3}"),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use helixfs_wire::{GrantId, Mounts, Seal, VolumeId};

    use super::*;

    #[test]
    fn another_machines_loopback_and_sockets_are_no_routes() {
        let token = Token { volume: VolumeId([7; 16]), grant: GrantId(1), seal: Seal([1; 16]) };
        let mut entry = KeyringEntry::new(
            token,
            "store:7420",
            &Mounts { nfs: "127.0.0.1:2049".parse().ok(), ninep: vec![], non_exhaustive: () },
        );
        entry.ninep = ["[::1]:5640", "/run/9p", "192.0.2.1:5640"].map(String::from).into();
        assert_eq!(own_gateway(&entry, false).unwrap(), (None, vec!["192.0.2.1:5640".parse().unwrap()]));
        assert!(matches!(own_gateway(&entry, true).unwrap(), (Some(_), ninep) if ninep.len() == 3));
    }
}
