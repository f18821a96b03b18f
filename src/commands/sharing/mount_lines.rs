//! Commands that mount a token on Linux, ready to paste.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use helixfs_server::endpoint::{self, NFS_PORT, NINEP_PORT};
use helixfs_server::home::KeyringEntry;
use helixfs_server::shell;
use helixfs_wire::Token;

const ALWAYS: &str = "nosuid,nodev";
pub const NINEP: &str = "version=9p2000.L,access=client,cache=mmap";
/// An address that is reserved for documentation, and so lies beyond the default route.
const ELSEWHERE: (Ipv4Addr, u16) = (Ipv4Addr::new(192, 0, 2, 1), 9);

pub fn mount_lines(entry: &KeyringEntry, token: &Token, with_nfs3: bool) -> Vec<String> {
    let nfs = entry.nfs.map(|address| match reachable(address.ip()) {
        IpAddr::V4(host) => nfs_lines("tcp", &host.to_string(), address.port(), token, with_nfs3),
        IpAddr::V6(host) => nfs_lines("proto=tcp6", &format!("[{host}]"), address.port(), token, with_nfs3),
    });
    let ninep = entry.ninep.iter().map(|endpoint| match endpoint.parse::<SocketAddr>() {
        Ok(address) => {
            ninep_line(&format!("tcp,port={}", address.port()), &reachable(address.ip()).to_string(), token)
        }
        Err(_) => ninep_line("unix", &shell::word(endpoint), token),
    });
    nfs.into_iter().flatten().chain(ninep).collect()
}

/// For a gateway on the usual ports, whose address the reader fills in.
pub fn gateway_lines(token: &Token, with_nfs3: bool) -> Vec<String> {
    let mut lines = nfs_lines("tcp", "GATEWAY", NFS_PORT, token, with_nfs3);
    lines.push(ninep_line(&format!("tcp,port={NINEP_PORT}"), "GATEWAY", token));
    lines
}

/// For version 4, which Linux tries first, and perhaps for version 3.
fn nfs_lines(transport: &str, host: &str, port: u16, token: &Token, with_nfs3: bool) -> Vec<String> {
    let source = shell::word(&format!("{host}:/{}", token.reveal()));
    let unusual_port = if port == NFS_PORT { String::new() } else { format!(",port={port}") };
    let version_3 = with_nfs3.then(|| format!(",vers=3,{transport},port={port},mountport={port},nolock"));
    let line = |options| format!("mount -t nfs -o {ALWAYS}{options} {source} /mnt");
    [unusual_port].into_iter().chain(version_3).map(line).collect()
}

fn ninep_line(transport: &str, source: &str, token: &Token) -> String {
    format!("mount -t 9p -o {ALWAYS},trans={transport},{NINEP},aname={} {source} /mnt", token.reveal())
}

/// For a server that listens everywhere, the address by which this machine reaches other networks.
fn reachable(listening: IpAddr) -> IpAddr {
    if listening.is_unspecified() {
        endpoint::own_address_towards(ELSEWHERE.into()).unwrap_or(Ipv4Addr::LOCALHOST.into())
    } else {
        listening
    }
}
